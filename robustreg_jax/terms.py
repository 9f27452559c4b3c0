"""What losses, penalties and solvers share: hyperparameters as arrays, and the rules for them.

A rule that is broken gives an error outside a trace and a status inside one. Warnings start here
too.
"""

import contextlib
import contextvars
import dataclasses
import inspect
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.tree_util import KeyPath
from jaxtyping import Array, ArrayLike

from .backend.arrays import AnyArray, Flag, has_jax_arrays
from .backend.devices import TooLargeError
from .backend.export import exportable

_MOST_COUNT = 10**6
"""No call takes more values of λ, draws, starts or steps. The check precedes any allocation."""


def number(value: ArrayLike) -> Array:
    """Convert a hyperparameter to a float array, so that a new value causes no retrace.

    Plain numbers become NumPy arrays, which starts no JAX backend.
    """
    if value is None:
        raise TypeError("expected a number, but got None: only lam, k and sigma can be left unset")
    if has_jax_arrays(value):
        array = jnp.asarray(value)
        return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
    try:
        return np.asarray(value, np.float64)  # pyright: ignore[reportReturnType]
    except (TypeError, ValueError) as error:
        raise TypeError(f"expected a number or an array of numbers, but got {value!r}") from error


def number_or_unset(value: ArrayLike | None) -> Array:
    """Convert a hyperparameter as `number` does, but keep `None` for one yet to be chosen."""
    return None if value is None else number(value)  # pyright: ignore[reportReturnType]


def along(
    axis: Literal["rows", "columns", "gaps", "pairs", "any"], *, tunable: bool = False
) -> dict:
    """Return the metadata of a field whose last axis runs along the rows or the columns of X.

    "gaps" lie between neighbouring columns, "pairs" are two axes of columns, and "any" is an array
    of a shape of its own. Padding is cut off such fields. Any other array in a term must be a
    scalar, unless a loss `takes_arrays`, and `tune` can move it.
    """
    return {"axis": axis, "tunable": tunable}


def declared(tree: Any, path: KeyPath) -> Mapping[str, Any]:
    """Return the metadata of the field that holds the leaf at this path of a module."""
    for key in path:
        fields = dataclasses.fields(tree) if dataclasses.is_dataclass(tree) else ()
        name = getattr(key, "name", None)
        for field in fields:
            if field.name == name and "tunable" in field.metadata:
                return field.metadata
        tree = getattr(tree, name or "", None)
    return {}


def fields_of(record: Any, kind: Any = None) -> dict[str, Any]:
    """Return by their names the fields of a module, or those that it has from the class `kind`."""
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(kind or record)}


class Requirement(NamedTuple):
    """A condition on one argument: an error message outside a trace, a status inside one."""

    name: str
    values: AnyArray
    holds: AnyArray
    """It says for each of the values whether that one is allowed."""
    rule: str
    """It completes the sentence "`name` must be ..."."""
    bounds: tuple[float, float] = (0, np.inf)
    """`tune` stays between these ends of the range."""


def nonnegative(name: str, values: AnyArray) -> Requirement:
    """Require values that are finite and not negative."""
    return Requirement(name, values, (values >= 0) & (values < np.inf), "finite and nonnegative")


def above(name: str, values: AnyArray, bound: float) -> Requirement:
    """Require values that are finite and greater than `bound`."""
    holds = (values > bound) & (values < np.inf)
    return Requirement(name, values, holds, f"finite and greater than {bound:g}", (bound, np.inf))


def finite(name: str, values: AnyArray) -> Requirement:
    """Require values that are neither NaN nor infinite."""
    return Requirement(name, values, abs(values) < np.inf, "finite")


def probability(name: str, values: AnyArray) -> Requirement:
    """Require values strictly between 0 and 1."""
    holds = (values > 0) & (values < 1)
    return Requirement(name, values, holds, "strictly between 0 and 1", (0, 1))


def all_hold(requirements: list[Requirement]) -> Flag:
    """Whether every requirement holds, as a traced value."""
    return jnp.all(jnp.stack([jnp.all(requirement.holds) for requirement in requirements]))


def row_name(index: np.ndarray, position: Any) -> str:
    """Name a row by its label in the user's index."""
    return f"the row with the index {str(index[position])!r}"


def raise_unless(requirements: list[Requirement], index: np.ndarray | None = None) -> None:
    """Raise for the first requirement that fails, and name its first bad position.

    The `index` labels the rows, which y, the weights and the offset run along.
    """
    for name, values, holds, rule, _ in requirements:
        if not np.all(holds):
            position = tuple(int(i) for i in np.unravel_index(np.argmin(holds), np.shape(holds)))
            entry = f"{name}[{', '.join(map(str, position))}]" if position else "it"
            if index is not None and name in ("y", "weights", "offset"):
                entry += f", in {row_name(index, position[0])},"
            value = np.asarray(values)[position]
            raise ValueError(f"{name} must be {rule}, but {entry} is {value}")


def positive_integer(name: str, value: Any, least: int = 1) -> int:
    """Check a count that sets a shape, and so cannot be traced."""
    if not isinstance(value, int | np.integer) or isinstance(value, bool) or value < least:
        kind = "positive" if least else "nonnegative"
        raise ValueError(f"{name} must be a {kind} integer, but it is {value!r}")
    if value > _MOST_COUNT:
        raise TooLargeError(f"{name} must be at most {_MOST_COUNT:,}, but it is {value:,}")
    return int(value)


def one_of(name: str, value: Any, *known: str) -> Any:
    """Return the value, after checking that it is one of these words."""
    if not isinstance(value, str) or value not in known:
        listed = ", ".join(map(repr, known[:-1]))
        raise ValueError(f"{name} must be {listed} or {known[-1]!r}, not {value!r}")
    return value


def flag(name: str, value: Any) -> bool:
    """Return the value, after checking that it is a Boolean. The text "no" would count as true."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


class ConvergenceWarning(UserWarning):
    """A solve ended without its certificate, and so its result may not be a minimum.

    The message gives the cause and a remedy. Inside `jit`, `vmap` or `grad` nothing can warn, so
    check `converged` there. To make it an error, use
    `warnings.simplefilter("error", rr.ConvergenceWarning)`.
    """


_SUBJECT = contextvars.ContextVar("subject", default="")


@contextlib.contextmanager
def naming_warnings(subject: str) -> Iterator[None]:
    """Start each of the library's warnings with these words, until the block ends."""
    token = _SUBJECT.set(subject)
    try:
        yield
    finally:
        _SUBJECT.reset(token)


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn at the line that called the library."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(_SUBJECT.get() + message, category, stacklevel=level)


def brief(value: Any) -> str:
    """Return a short text for a hyperparameter."""
    is_known_scalar = eqx.is_array(value) and not value.ndim and not isinstance(value, Tracer)
    if isinstance(value, float) or is_known_scalar:
        return f"{float(value):.4g}"
    return eqx.tree_pformat(value).removesuffix("(numpy)") if eqx.is_array(value) else repr(value)


FORMAT = 3
"""The number of the format that is pickled. `results/migrations` upgrades the earlier ones."""


class Module(eqx.Module):
    """A module that the host handles in every call. Its methods are those of any Python object.

    Equinox wraps a method in a new module at each use, which takes a quarter of a small solve.
    """

    __getattribute__ = object.__getattribute__


class Stored(eqx.Module):
    """A module that users may have pickled with an earlier release, and may export."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        exportable(cls)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"format": FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Upgrade the state. Fields that it still lacks get their defaults."""
        state = dict(state)
        if (number := state.pop("format", 2)) > FORMAT:
            raise ValueError(
                f"this {type(self).__name__} was stored by a later release of robustreg_jax, in "
                f"format {number}: upgrade the library, which reads up to format {FORMAT}"
            )
        self._set_with_defaults(self._upgraded(state, number))

    def _set_with_defaults(self, values: dict[str, Any]) -> None:
        """Set these fields, and every other field that has a default to that default."""
        fields = dataclasses.fields(self)
        defaults = {f.name: f.default for f in fields if f.default is not dataclasses.MISSING}
        for name, value in (defaults | values).items():
            object.__setattr__(self, name, value)

    def replaced(self, **fields: Any) -> Self:
        """Return a copy with these fields, which are neither converted nor checked."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **fields)
        return copy

    def _upgraded(self, state: dict[str, Any], number: int) -> dict[str, Any]:
        """Today's fields, from those of the format with this number."""
        return state


class Term(Stored, Module):
    """A loss, a penalty or a solver."""

    def requirements(self) -> list[Requirement]:
        """The conditions on this term's hyperparameters. They must work on NumPy and JAX arrays."""
        return []

    def __repr__(self) -> str:
        """The call that makes this term, with values rounded and default keywords left out."""
        shown = []
        for field in dataclasses.fields(self):
            text = brief(getattr(self, field.name))
            if field.repr and not (field.kw_only and text == brief(field.default)):
                shown.append(f"{field.name}={text}")
        return f"{type(self).__name__}({', '.join(shown)})"
