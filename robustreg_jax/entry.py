"""The one way in: every entry point reads its data and its terms through `read_inputs`.

That gives `Inputs`, which hold only numbers and instances of terms, and remember what those were
made from. The entry point then hands its work for one response to `Inputs.for_each_response`, which
runs it for each column of y and tells the result its `Source`.
"""

import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from . import losses, penalties
from .backend import in_trace
from .backend.arrays import AnyArray, is_traced, on_host, placement
from .backend.control_flow import take
from .backend.devices import runs_on_cpu
from .backend.host import one_call
from .data.data import Data, Shift, one_per_row, read_design, read_offset
from .data.design import Identity
from .data.formula import read_formula
from .data.frames import Frame, listed, numeric, row_labels
from .data.levels import Encoding, read_classes, read_matrix
from .data.operator import as_stored, is_operator
from .data.sparse import is_sparse
from .losses import HighBreakdownLoss, Loss, PolyhedralLoss
from .penalties import Grouped, Penalty, Regularizer
from .problem.linear import Status
from .results.base import with_source
from .results.migrations import Source
from .results.solution import Solution
from .terms import finite, naming_warnings, nonnegative, raise_unless, warn

R = TypeVar("R")
_MOST_DENSE = 2**26  # In entries, which is half a gigabyte in float64.


def is_auto(term: Any) -> bool:
    """Whether a loss or a penalty is left for `fit` to choose."""
    return isinstance(term, str) and term == "auto"


def term_named(role: str, given: Any) -> Any:
    """Return the loss or the penalty that a name such as "huber" stands for, in any case.

    Anything else is returned as it is, to be checked with the rest of the call.
    """
    if not isinstance(given, str) or given.lower() == "auto":
        return given.lower() if isinstance(given, str) else given
    module, base = (losses, Loss) if role == "loss" else (penalties, Penalty)
    kinds = [k for k in vars(module).values() if isinstance(k, type) and issubclass(k, base)]
    # Public classes belong to the package itself. `Grouped` cannot be made without arguments.
    public = [kind for kind in kinds if kind.__module__ == __package__ and kind is not Grouped]
    known = {kind.__name__.lower(): kind for kind in public if not inspect.isabstract(kind)}
    if given.lower() not in known:
        raise ValueError(f"{role} must be an instance or one of {list(known)}, not {given!r}")
    return known[given.lower()]()


def _for_levels(penalty: Any, encoding: Encoding | None) -> Any:
    """Repeat what a penalty has for each column of a frame for the levels of that column."""
    if encoding is None or not encoding.has_levels or not isinstance(penalty, Regularizer):
        return penalty
    if not isinstance(penalty, Penalty):
        raise ValueError(f"{type(penalty).__name__} takes no categorical columns: try L1()")
    sources, plain = encoding.sources, penalty.ungrouped
    penalty.check_width(len(encoding.columns))
    fields = plain.by_coefficient.items()
    plain = plain.replaced(**{name: values[sources] for name, values in fields if values.ndim})
    # The labels of groups are not among those fields, and have to be numbered anew.
    if isinstance(penalty, Grouped):
        return Grouped(plain, penalty.groups[sources], penalty.sparse)
    return plain


class Inputs(NamedTuple):
    """The data and the terms of a call. Their shapes are checked, but not yet their values."""

    data: Data
    loss: Any
    penalty: Any
    source: Source
    row_labels: np.ndarray | None
    """The user's index has these labels for the rows, unless it only counts them."""
    init: Any = None
    """It is an earlier result or coefficients, which may have a leading axis for the responses."""
    validation: "Data | AnyArray | None" = None
    """It is a held-out set, or a mask of the rows to hold out."""
    centred_y: tuple[AnyArray, Shift] | None = None
    """A batch of responses brings `Data.centred_y` along, as its cast comes before `prepare`."""

    def grouping_levels(self, penalty: Any) -> Any:
        """Make the levels of each column one group, unless the penalty has groups already."""
        is_separable = isinstance(penalty, Penalty) and penalty.ungrouped is penalty
        if self.source.encoding is None or not is_separable:
            return penalty
        sources = self.source.encoding.sources
        return Grouped(penalty, sources) if len(set(sources)) < len(sources) else penalty

    def _by_response(self) -> dict[str, Any]:
        """Return the parts that differ between the fits, with those on a leading axis."""
        _, y, _, offset = self.data
        parts: dict[str, Any] = {"loss": self.loss} if y.ndim == 1 else {"y": y.T}
        if offset is not None and offset.ndim == 2:
            parts["offset"] = offset.T
        if isinstance(self.validation, Data) and y.ndim == 2:
            parts["held_out"] = self.validation.y.T
        coef = getattr(self.init, "coef", self.init)
        if eqx.is_array(coef) and coef.ndim == 2:
            if len(coef) != self._count:
                many = "y has {} columns" if y.ndim == 2 else "there are {} quantiles"
                raise ValueError(f"init has {len(coef)} rows, but {many.format(self._count)}")
            parts["init"] = self.init
        return parts

    @property
    def _count(self) -> int:
        """The number of fits in a batch."""
        return len(self.source.quantiles) if self.source.quantiles else self.data.y.shape[1]

    def _with_response(self, parts: dict[str, Any]) -> "Inputs":
        responses = {name: parts[name] for name in ("y", "offset") if name in parts}
        data = self.data._replace(**responses)
        validation = self.validation
        if "held_out" in parts and isinstance(validation, Data):
            validation = validation._replace(y=parts["held_out"])
        others = {name: parts[name] for name in ("loss", "init", "centred_y") if name in parts}
        return self._replace(data=data, validation=validation, **others)

    def _over_responses(self, run: Callable[["Inputs"], R], in_turn: bool) -> R:
        parts, count, quantiles = self._by_response(), self._count, self.source.quantiles

        def alone(column: int) -> R:
            """Run one response, and let its errors and warnings say which it is."""
            which = f"Quantile {quantiles[column]:g}" if quantiles else f"Column {column} of y"
            subject = f"{which}: "
            with naming_warnings(subject):
                try:
                    return run(self._with_response(take(on_host(parts), column)))
                except ValueError as error:
                    # The first call checks all else too.
                    if column or (str(error).startswith("y ") and not quantiles):
                        error.args = (f"{subject}{error}",)
                    raise

        traced = in_trace(self[:3], self.init, self.validation)
        if in_turn and not traced:
            return jax.tree.map(_stacked, *map(alone, range(count)))
        y, shift = self.data.centred_y()
        lanes = parts if quantiles else parts | {"centred_y": (y.T, shift)}
        with jax.transfer_guard("allow"):  # A single call moves the same data explicitly.
            result = jax.vmap(lambda lane: run(self._with_response(lane)))(lanes)
        if not traced:
            _report_batch(result, alone)
        return result

    def for_each_response(
        self, run: Callable[["Inputs"], R], mesh: Any = None, least_batch: float = math.inf
    ) -> R:
        """Return `run(self)` or, if y has m columns, their results on a leading axis of length m.

        Several quantiles count as such columns. That is `vmap` over them. But outside a trace a CPU
        takes them in turn, unless there are `least_batch` of them, as that compiles nothing new.
        """
        with one_call():
            if self.data.y.ndim == 1 and not self.source.quantiles:
                result = run(self)
            else:
                is_few = self._count < least_batch
                result = self._over_responses(run, is_few and runs_on_cpu(self.data, mesh))
        return with_source(result, self.source, self.row_labels)


def _stacked(*leaves: Array) -> Array:
    return jax.device_put(np.stack(on_host(leaves)), placement(leaves[0]))


def _report_batch(result: Any, alone: Callable[[int], Any]) -> None:
    """Raise or warn after a batch. A response with bad input is run alone, to name the cause."""
    status = getattr(getattr(result, "solution", result), "status", None)
    if status is None:  # Such a result is NaN for bad input.
        is_nan = np.isnan(on_host(jax.tree.leaves(result)[0]))
        status = np.where(is_nan, Status.invalid_input, Status.converged)
    status = on_host(status).reshape(len(status), -1).max(axis=1)
    for column in np.flatnonzero(status == Status.invalid_input)[:1]:
        alone(column)
    if len(failed := np.flatnonzero(status != Status.converged)):
        warn(
            f"The solves did not converge for {len(failed)} of the {len(status)} columns of y: "
            f"{listed(failed)}. See `status`, or pass one alone to learn the cause."
        )


def _is_matrix(X: Any) -> bool:
    return isinstance(X, str) or is_sparse(X) or is_operator(X) or bool(np.ndim(X))


def _read_validation(validation: Any, training: Inputs) -> Data | AnyArray:
    """Read a mask of held-out rows, or a held-out set as the training data were read."""
    (n, p), responses = training.data.X.shape, training.data.y.shape[1:]
    is_set = isinstance(validation, tuple | list) and len(validation) in (2, 3, 4)
    if not (is_set and _is_matrix(validation[0])):
        mask = numeric("validation", validation)
        if mask.dtype != bool or mask.shape != (n,):
            raise ValueError(
                f"validation must be (X, y), (X, y, weights) or a mask of {n} booleans"
            )
        return mask
    try:
        X, y, weights, offset = (*validation, None, None)[:4]
        if offset is None and training.source.has_offset:
            raise ValueError("the offset is missing: pass (X, y, weights, offset)")
        arguments = X, y, training.loss, None, weights, offset, training.source.has_intercept
        held_out = read_inputs(*arguments, like=training.source, matrix_free=True)
        if (data := held_out.data).X.shape[1] != p:
            raise ValueError(f"X has {data.X.shape[1]} columns, but the training data have {p}")
        if data.y.shape[1:] != responses:
            raise ValueError(f"y must have {math.prod(responses)} columns, not {data.y.shape}")
        if not is_traced((data, training.loss)):
            data.X.check_finite()
            y, weights, offset, loss = on_host((*data[1:], training.loss))
            weights = weights.reshape(-1, *[1] * len(responses))
            rules = loss.response_requirements(y, weights) if isinstance(loss, Loss) else []
            rules = [finite("y", y), *rules, nonnegative("weights", weights)]
            rules += [] if offset is None else [finite("offset", offset)]
            raise_unless(rules, held_out.row_labels)
    except (TypeError, ValueError) as error:
        error.args = (f"in validation, {error}",)
        raise
    return data


class Encoded(NamedTuple):
    """A matrix that an estimator has read from a frame already."""

    values: Any
    encoding: Encoding | None


def read_x(
    X: Any, intercept: bool, index: np.ndarray | None, like: Source | None = None
) -> Encoded:
    """Turn a frame into a matrix, by the levels of a fit or its own. Leave any other X as it is."""
    if isinstance(X, Encoded):
        return X
    if isinstance(X, str):
        raise TypeError("an estimator takes X and y, as a pipeline does: give a formula to rr.fit")
    encoding = None if like is None else like.encoding
    if (frame := Frame.of("X", X)) is None or not len(frame.table) * len(frame.labels):
        return Encoded(X, encoding)
    encoding = encoding or Encoding.of(frame, intercept)
    values = read_matrix(X, encoding)
    encoding.check_finite(values, index)
    return Encoded(values, encoding)


def _quantiles(loss: Any, y: AnyArray) -> tuple[float, ...] | None:
    """Return the levels of a loss that stands for several quantiles."""
    if not isinstance(loss, Loss) or (levels := loss.several_quantiles) is None:
        return None
    if levels.ndim > 1 or not levels.size:
        raise ValueError(f"q must be a number or a list of numbers, but has shape {levels.shape}")
    if y.ndim > 1:
        raise ValueError(f"several quantiles need a single response, but y has shape {y.shape}")
    return (math.nan,) * len(levels) if is_traced(levels) else tuple(on_host(levels).tolist())


def _from_formula(
    text: str, table: Any, weights: Any, offset: Any, intercept: bool, like: Source | None
) -> tuple[Encoded, Any, Any, Any]:
    """Return X, y, the weights and the offset. A row with a missing value gets no weight."""
    if (frame := Frame.of("X", table)) is None or np.ndim(table) == 1:
        raise TypeError(f"a formula must be followed by a frame, not a {type(table).__name__}")
    n = len(frame.table)
    weights = np.ones(n) if weights is None else one_per_row("weights", weights, n)
    offset = None if offset is None else read_offset(offset, n)
    known = [on_host(part) for part in (weights, offset) if not (part is None or is_traced(part))]
    fitted = like and (like.encoding or Encoding((), ()))
    values, y, encoding, complete = read_formula(text, frame, intercept, fitted, *known)
    encoding.check_finite(values, row_labels(X=table))

    def dropped(part: AnyArray) -> AnyArray:
        arrays, part = (jnp, part) if is_traced(part) else (np, on_host(part))
        return arrays.where(complete, part, 0)

    return Encoded(values, encoding), y, *jax.tree.map(dropped, (weights, offset))


def read_inputs(
    X: Any,
    y: Any,
    loss: Any,
    penalty: Any,
    weights: Any,
    offset: Any,
    intercept: Any = True,
    *,
    init: Any = None,
    validation: Any = None,
    like: Source | None = None,
    any_rows: bool = False,
    matrix_free: bool = False,
    **by_row: Any,
) -> Inputs:
    """Read what the user passed. `by_row` are further arguments whose rows must match.

    With `like`, the columns and the classes are those of an earlier fit. With `any_rows`, as for a
    model, a row of X may have any shape. An operator becomes a matrix, unless the caller works
    `matrix_free`.
    """
    index = row_labels(X=X, y=y, weights=weights, offset=offset, validation=validation, **by_row)
    loss, penalty = term_named("loss", loss), term_named("penalty", penalty)
    had: dict[str, Any] = {"has_weights": weights is not None, "has_offset": offset is not None}
    if isinstance(X, str):
        X, y, weights, offset = _from_formula(X, y, weights, offset, bool(intercept), like)
        intercept = X.encoding.formula.has_intercept  # pyright: ignore[reportOptionalMemberAccess]
    values, encoding = read_x(X, bool(intercept), index, like)
    # These losses are far slower on many sparse columns than on a copy that fits in memory.
    needs_copy = any_rows or isinstance(loss, PolyhedralLoss | HighBreakdownLoss)
    has_sparse_levels = encoding is not None and is_sparse(values)
    if needs_copy and has_sparse_levels and (any_rows or math.prod(values.shape) <= _MOST_DENSE):
        values = values.toarray(order="C")
    if X is not None or any_rows:
        design = read_design(values, any_rows)
        design = design if matrix_free else as_stored(design)
    elif np.ndim(y) and len(y):
        design = Identity(len(y))
    else:
        raise ValueError(f"y has no entries: its shape is {np.shape(y)}")
    n, classes = len(design), None
    frequencies = np.ones(n) if weights is None else one_per_row("weights", weights, n)
    if isinstance(loss, Loss) and loss.classifies:
        y, classes = read_classes(y, frequencies, like and like.classes)
    y = one_per_row("y", y, n, many=True)
    data = Data(design, y, frequencies, read_offset(offset, n, many=y.ndim == 2))
    if data.offset is not None and data.offset.shape not in ((n,), y.shape):
        raise ValueError(f"offset has shape {data.offset.shape}, but y has shape {y.shape}")
    source = Source(encoding, classes, bool(intercept), is_curve=design.identity, **had)
    if like is None or like.quantiles:  # Any other result has a level for each of its responses.
        source = source._replace(quantiles=_quantiles(loss, y))
    if design.identity and isinstance(penalty, Regularizer):
        source = source._replace(points=penalty.curve_points(n))
    is_pair = isinstance(init, tuple) and np.ndim(init[0])  # Subgroups take `(coef, mu)`.
    init = init if is_pair or isinstance(init, Solution | None) else numeric("init", init)
    inputs = Inputs(data, loss, _for_levels(penalty, encoding), source, index, init)
    if validation is None:
        return inputs
    return inputs._replace(validation=_read_validation(validation, inputs))
