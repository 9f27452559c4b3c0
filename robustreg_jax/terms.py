"""What losses, penalties and solvers share: hyperparameters as arrays, and rules for them."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.tree_util import KeyPath
from jaxtyping import Array, ArrayLike

from .backend.arrays import AnyArray, Flag, has_jax_arrays


def number(value: ArrayLike) -> Array:
    """Field converter that makes a hyperparameter a float array, so a new value is no retrace.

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
    """`number`, or `None` for one that is yet to be chosen."""
    return None if value is None else number(value)  # pyright: ignore[reportReturnType]


def along(axis: Literal["rows", "columns", "gaps", "any"], *, tunable: bool = False) -> dict:
    """Return the metadata of a field whose last axis runs along the rows or the columns of X.

    "gaps" lie between neighbouring columns, and "any" is an array of a shape of its own. Padding is
    cut off such fields. Any other array in a term must be a scalar, and `tune` can move it.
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


class Requirement(NamedTuple):
    """A condition on one argument: an error message outside a trace, a status inside one."""

    name: str
    values: AnyArray
    holds: AnyArray
    """Elementwise, in the shape of `values`."""
    rule: str
    """Completes the sentence "`name` must be ..."."""
    bounds: tuple[float, float] = (0, np.inf)
    """The ends of the range, for `tune` to stay between."""


def nonnegative(name: str, values: AnyArray) -> Requirement:
    """The values are finite and not negative."""
    return Requirement(name, values, (values >= 0) & (values < np.inf), "finite and nonnegative")


def above(name: str, values: AnyArray, bound: float) -> Requirement:
    """The values are finite and greater than `bound`."""
    holds = (values > bound) & (values < np.inf)
    return Requirement(name, values, holds, f"finite and greater than {bound:g}", (bound, np.inf))


def finite(name: str, values: AnyArray) -> Requirement:
    """No NaN and no infinity."""
    return Requirement(name, values, abs(values) < np.inf, "finite")


def all_hold(requirements: list[Requirement]) -> Flag:
    """Whether every requirement holds, as a traced value."""
    return jnp.all(jnp.stack([jnp.all(requirement.holds) for requirement in requirements]))


def raise_unless(requirements: list[Requirement]) -> None:
    """Raise for the first requirement that fails, naming its first bad position."""
    for name, values, holds, rule, _ in requirements:
        if not np.all(holds):
            position = tuple(int(i) for i in np.unravel_index(np.argmin(holds), np.shape(holds)))
            entry = f"{name}[{', '.join(map(str, position))}]" if position else "it"
            raise ValueError(
                f"{name} must be {rule}, but {entry} is {np.asarray(values)[position]}"
            )


def positive_integer(name: str, value: Any, least: int = 1) -> int:
    """A count that sets a shape, and so cannot be traced."""
    if not isinstance(value, int | np.integer) or isinstance(value, bool) or value < least:
        kind = "positive" if least else "nonnegative"
        raise ValueError(f"{name} must be a {kind} integer, but it is {value!r}")
    return int(value)


def one_of(name: str, value: Any, *known: str) -> Any:
    """The value, if it is one of these words."""
    if not isinstance(value, str) or value not in known:
        listed = ", ".join(map(repr, known[:-1]))
        raise ValueError(f"{name} must be {listed} or {known[-1]!r}, not {value!r}")
    return value


def flag(name: str, value: Any) -> bool:
    """The value, if it is true or false. Text such as "no" would otherwise count as true."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def brief(value: Any) -> str:
    if isinstance(value, float) or (
        eqx.is_array(value) and not value.ndim and not isinstance(value, Tracer)
    ):
        return f"{float(value):.4g}"
    return eqx.tree_pformat(value).removesuffix("(numpy)") if eqx.is_array(value) else repr(value)


FORMAT = 3
"""Of what is pickled. Releases up to 0.2.0 wrote no number, and `fit/migrations` upgrades those."""


class Stored(eqx.Module):
    """A module that users may have pickled with an earlier release."""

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
        fields = dataclasses.fields(self)
        defaults = {f.name: f.default for f in fields if f.default is not dataclasses.MISSING}
        for name, value in (defaults | self._upgraded(state, number)).items():
            object.__setattr__(self, name, value)

    def _upgraded(self, state: dict[str, Any], number: int) -> dict[str, Any]:
        """Today's fields, from those of the format with this number."""
        return state


class Term(Stored):
    """A loss, a penalty or a solver."""

    def requirements(self) -> list[Requirement]:
        """The conditions on this term's hyperparameters. They must work on NumPy and JAX arrays."""
        return []

    def replaced(self, **fields: Any) -> Self:
        """A copy with these fields, which are neither converted nor checked."""
        copy = object.__new__(type(self))
        copy.__setstate__(self.__getstate__() | fields)
        return copy

    def __repr__(self) -> str:
        """The call that makes this term, with values rounded and default keywords left out."""
        shown = []
        for field in dataclasses.fields(self):
            text = brief(getattr(self, field.name))
            if field.repr and not (field.kw_only and text == brief(field.default)):
                shown.append(f"{field.name}={text}")
        return f"{type(self).__name__}({', '.join(shown)})"
