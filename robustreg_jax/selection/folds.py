"""Turn each way of giving `folds` into weights, and score a solution on the held-out rows."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Shaped

from ..backend import EntryPoint
from ..backend.arrays import AnyArray, Count, RowIndex, Rows, Scalar, extended, host_array, on_host
from ..backend.devices import check_fits
from ..call import Call, random_key
from ..data.data import Data, is_data_set, numeric, read_data
from ..data.frames import CellError, Labels, check_rows, matched_columns
from ..linalg.arithmetic import divide
from ..linalg.random import stable_keys, stable_uniform
from ..linalg.sorting import argsort, unsort
from ..linalg.sums import running_count, segment_sums
from ..problem.linear import Problem, Status, weight_requirements
from ..results.solution import Solution
from ..terms import all_hold, finite, nonnegative, raise_unless

_FOLD_COUNT = 5
_LEAST_FOLDS = 16  # All fewer share one bucket.

Scorer: TypeAlias = Callable[[Rows, Rows, Rows], Array]
"""Maps y, the predictions and the held-out weights to an error: one number, or one for each row."""


class Splits(NamedTuple):
    """For each fold, the rows that are held out and how often each row is trained on."""

    held_out: Bool[AnyArray, "folds n"]
    training: Shaped[AnyArray, "folds n"] | None
    """`None` stands for all that are not held out."""
    size: Any
    """The number of folds. Those that only fill a bucket hold out no row."""

    @staticmethod
    def of(call: Call, held_out: AnyArray, training: AnyArray | None = None) -> "Splits":
        count = len(held_out)
        if call.padding.active:
            shape = _bucket(call, count), call.padding.shape[0]
            held_out, training = jax.tree.map(lambda a: extended(a, shape), (held_out, training))
        return Splits(held_out, training, np.int32(count))


def _bucket(call: Call, count: int) -> int:
    """A single fold stays one, as beside a validation set."""
    rows = len(call.problem.y)
    size = 2 * call.problem.y.dtype.itemsize * count * rows
    check_fits(size, f"{count:,} folds of {rows:,} rows", "Use fewer folds", call.problem.y)
    return count if count == 1 else call.padding.length(count, _LEAST_FOLDS)


@EntryPoint
def random_masks(
    weights: Rows, labels: Rows | None, key: PRNGKeyArray, numbers: Array, count: Count
) -> Array:
    """Folds of equal counts, in each class too. Weightless rows change nothing for the others."""
    present, n = weights > 0, weights.size
    draws = stable_uniform(stable_keys(key, n + 1), weights.dtype)[running_count(present)]
    if labels is not None:
        draws = jnp.where(labels > 0, draws, -draws)
    rank = unsort(lax.iota(jnp.int32, n), argsort(jnp.where(present, draws, 2)))
    return (rank % count)[None] == numbers[:, None]


@EntryPoint
def _masks_of_observations(
    observation: RowIndex,
    weights: Rows,
    labels: Rows | None,
    key: PRNGKeyArray,
    numbers: Array,
    count: Count,
) -> Array:
    """Like `random_masks`, with all rows of one observation in the same fold."""
    labels = None if labels is None else segment_sums(weights * labels, observation)
    masks = random_masks(segment_sums(weights, observation), labels, key, numbers, count)
    return masks[:, observation]


def _random(call: Call, count: Any, key: Any, observation: RowIndex | None) -> Splits:
    problem = call.problem
    rows = len(problem.y) if call.traced else int(np.count_nonzero(on_host(problem.weights)))
    count = min(_FOLD_COUNT, rows) if count is None else count
    if host_array(count).dtype.kind not in "iu" or not 2 <= count <= rows:
        raise ValueError(f"folds must be an integer from 2 to the {rows} rows, not {count!r}")
    labels, count = problem.y if problem.loss.classifies else None, np.int32(host_array(count))
    numbers = np.arange(_bucket(call, int(count)), dtype=np.int32)
    draw = random_masks if observation is None else partial(_masks_of_observations, observation)
    return Splits(draw(problem.weights, labels, random_key(key), numbers, count), None, count)


def _is_pair(split: Any) -> bool:
    return isinstance(split, tuple | list) and len(split) == 2 and all(map(np.ndim, split))


def _counts(rows: Any, n: int) -> np.ndarray:
    rows = host_array(rows)
    if rows.dtype == bool and rows.shape == (n,):
        return rows.astype(int)
    if rows.ndim != 1 or (
        rows.size and (rows.dtype.kind not in "iu" or not -n <= rows.min() <= rows.max() < n)
    ):
        raise ValueError(f"each side of a split in folds must list rows from 0 to {n - 1}")
    return np.bincount(rows.astype(int) % n, minlength=n)


def _listed(call: Call, pairs: Any, n: int) -> Splits:
    training, held_out = (
        np.array([_counts(rows, n) for rows in side]) for side in zip(*pairs, strict=True)
    )
    return Splits.of(call, held_out > 0, training)


def splits_of(call: Call, folds: Any, key: Any, observation: RowIndex | None = None) -> Splits:
    """For any `folds` that `cross_validate` takes."""
    y, n = call.problem.y, call.padding.given[0]
    if hasattr(folds, "get_n_splits"):
        folds = folds.split(np.zeros((n, 1)), None if isinstance(y, Tracer) else on_host(y)[:n])
    if isinstance(folds, Iterator):
        folds = list(folds)
    if isinstance(folds, tuple | list) and len(folds) and all(map(_is_pair, folds)):
        return _listed(call, folds, n)
    if isinstance(folds, Tracer) and (folds.ndim != 2 or folds.dtype != bool):
        raise TypeError(
            "folds is traced, so their number is not known: close over it, or pass the masks "
            "fold_numbers == jnp.arange(count)[:, None]"
        )
    if np.ndim(folds) == 0:
        return _random(call, folds, key, observation)
    folds = numeric("folds", folds)
    if folds.ndim == 2 and folds.dtype == bool and folds.shape[1] == n and len(folds):
        return Splits.of(call, folds)
    if folds.shape != (n,):
        raise ValueError(
            f"folds must be a count, {n} fold numbers, boolean masks of shape (folds, {n}) or "
            f"pairs of lists of rows, but has shape {folds.shape} and type {folds.dtype}"
        )
    folds = np.asarray(on_host(folds))
    if not np.all(folds % 1 == 0) or folds.max() < 0 or folds.min() == folds.max():
        raise ValueError("folds must hold whole numbers that differ, and not only negative ones")
    return Splits.of(call, folds == np.unique(folds[folds >= 0])[:, None])


class FoldOptions(NamedTuple):
    """As the user gave them."""

    folds: Any
    validation: Any
    score: Any
    key: Any
    labels: Labels | None = None
    """Of the columns of X, which those of a validation set are matched to."""
    observation: RowIndex | None = None
    """A number for each row. Random folds hold out together the rows that share one."""


class CellScore(NamedTuple):
    """One cell of a cross-validation."""

    value: Scalar
    objective: Scalar
    status: Count
    steps: Count


class Samples(eqx.Module):
    """Weights for each row of a table of solves, and what to keep of each solve."""

    training: Float[Array, "folds n"]
    count: Count
    """Of the samples. Outside a trace more may follow, to fill a bucket."""

    @property
    def size(self) -> int:
        """`count`, for the host."""
        return int(on_host(self.count))

    def cell(self, problem: Problem, solution: Solution, fold: Count) -> Any:
        """By default the solution."""
        return solution


class Folds(Samples):
    """Weights for each fold. A degenerate one gets harmless weights, to keep derivatives finite."""

    held_out: Float[Array, "folds m"]
    usable: Bool[Array, " folds"]
    """The fold has rows to score on, and enough to train on."""
    other: Data | None
    """A validation set. Without one, the held-out rows are the problem's own."""
    scorer: Scorer | None
    rows: int | None = eqx.field(static=True)
    """How many the user's scorer is shown, which leaves out the padding."""
    offset: Rows | None = None
    """That of the held-out rows. If the loss has units, their y is less it."""

    def cell(self, problem: Problem, solution: Solution, fold: Count) -> CellScore:
        """The held-out error. It is NaN, with the status `invalid_input`, in a degenerate fold."""
        X, y = (problem.X, problem.y) if self.other is None else self.other[:2]
        coef = solution.coef[: X.shape[1]]  # Only ours is padded.
        fitted = solution.intercept + X.times(coef)
        if self.offset is not None and (self.scorer or not problem.loss.has_units):
            y, fitted = y + self.offset * float(problem.loss.has_units), fitted + self.offset
        y, fitted, weights = (jnp.asarray(v)[: self.rows] for v in (y, fitted, self.held_out[fold]))
        y, prediction = (jnp.where(weights > 0, v, 0) for v in (y, fitted))
        value = jnp.asarray((self.scorer or problem.loss.held_out_error)(y, prediction, weights))
        if value.shape not in ((), y.shape):
            raise ValueError(f"score must return one number or one per row, not {value.shape}")
        if value.ndim:
            value = jnp.sum(jnp.where(weights > 0, weights * value, 0)) / jnp.sum(weights)
        usable = self.usable[fold]
        status = jnp.where(usable, solution.status, Status.invalid_input.value)
        value, objective = (
            jnp.where(usable, v.astype(y.dtype), jnp.nan) for v in (value, solution.objective)
        )
        return CellScore(value, objective, status, solution.steps)


def _validation_set(call: Call, validation: tuple[Any, ...], labels: Labels | None) -> Data:
    p, dtype = call.padding.given[1], call.problem.y.dtype
    try:
        X, y, weights, offset = (*validation, None, None)[:4]
        check_rows(X=X, y=y, weights=weights, offset=offset)
        given = read_data(matched_columns(X, labels), y, weights, offset)
        if offset is None and call.offset is not None:
            raise ValueError("the offset is missing: pass (X, y, weights, offset)")
        if given.X.shape[1] != p:
            raise ValueError(f"X has {given.X.shape[1]} columns, but the training data have {p}")
        data = given.without_offset() if call.problem.loss.has_units else given
        data = data._replace(offset=given.offset).in_precision(dtype)
        if not call.traced:
            data.X.check_finite()
            y, weights = on_host((data.y, data.weights))
            rules = call.problem.loss.response_requirements(y, weights)
            offsets = [] if data.offset is None else [finite("offset", on_host(data.offset))]
            raise_unless([*offsets, finite("y", y), *rules, nonnegative("weights", weights)])
    except (TypeError, ValueError) as error:
        error = error.named(labels) if isinstance(error, CellError) else error
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"in validation, {error}") from None
    return data


@EntryPoint
def _weighted(weights: Rows, splits: Splits, other: Data | None) -> tuple[Array, Array, Array]:
    masks, counts, _ = splits
    training = (~masks if counts is None else counts).astype(weights.dtype) * weights[None]
    held_out = jnp.where(masks, weights, 0) if other is None else other.weights[None]
    trainable = jax.vmap(lambda own: all_hold(weight_requirements(own)))(training)
    usable = trainable & jnp.all(held_out >= 0, axis=1) & jnp.any(held_out > 0, axis=1)
    # Bad weights of the user's own are kept, to fail every solve.
    own = (usable & all_hold(weight_requirements(weights)))[:, None]
    spare = weights if other is None else 1
    return jnp.where(own, training, weights), jnp.where(usable[:, None], held_out, spare), usable


def _scorer(score: Any) -> Any:
    """The user's function as a pytree."""
    if score is not None and not callable(score):
        raise TypeError(f"score must be a function of y, prediction and weights, not {score!r}")
    plain = score is not None and jax.tree_util.all_leaves([score])
    return jax.tree_util.Partial(score) if plain else score


def make_folds(call: Call, options: FoldOptions) -> Folds:
    """Check the options and build the folds."""
    validation, n = options.validation, call.padding.given[0]
    other = None
    if validation is None:
        splits = splits_of(call, options.folds, options.key, options.observation)
    elif is_data_set(validation):
        other, splits = (
            _validation_set(call, tuple(validation), options.labels),
            Splits.of(call, np.zeros((1, n), bool)),
        )
    else:
        masks = numeric("validation", validation)[None]
        if masks.dtype != bool or masks.shape != (1, n):
            raise ValueError(
                f"validation must be (X, y), (X, y, weights) or a mask of {n} booleans"
            )
        splits = Splits.of(call, masks)
    if other is None and call.problem.X.identity and not call.problem.penalty.ordered:
        raise ValueError(
            f"with X=None, {type(call.problem.penalty).__name__} says nothing about a held-out "
            "row: give its number, or use a structure that ties neighbours together"
        )
    training, held_out, usable = _weighted(call.problem.weights, splits, other)
    if not call.traced and not on_host(usable).any():
        raise ValueError("no fold has both a held-out row and two training rows of positive weight")
    rows = n if options.score is not None and other is None else None
    return Folds(
        training,
        splits.size,
        held_out,
        usable,
        other,
        _scorer(options.score),
        rows,
        call.offset if other is None else other.offset,  # pyright: ignore[reportArgumentType]
    )


def mean_over_folds(values: Float[Array, "folds m"], usable: Array) -> Float[Array, " m"]:
    """The mean over the usable folds."""
    total = jnp.sum(jnp.where(usable[:, None], values, 0), axis=0)
    return divide(total, jnp.sum(usable, dtype=values.dtype), jnp.nan)
