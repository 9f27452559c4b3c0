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
from jaxtyping import Array, Bool, Float, Shaped

from ..backend import Compiled, StoredProgram
from ..backend.arrays import AnyArray, Count, RowIndex, Rows, Scalar, extended, host_array, on_host
from ..backend.devices import check_fits
from ..call import Call
from ..data.data import Data
from ..data.frames import numeric
from ..linalg.arithmetic import divide
from ..linalg.random import Key, branch, read_key, seed_of, uniform
from ..linalg.sorting import argsort, unsort
from ..linalg.sums import running_count, segment_sums
from ..problem.linear import Problem, Status, weight_requirements
from ..results.solution import Solution
from ..terms import all_hold

_FOLD_COUNT = 5
_SMALLEST_BUCKET = 16  # Any smaller number of folds is padded to this, and so shares one program.
_NO_NEIGHBOURS = (
    "with X=None, {} says nothing about a held-out row: set its lam or k yourself, or use a "
    "structure that ties neighbours together"
)

Scorer: TypeAlias = Callable[[Rows, Rows, Rows], Array]
"""It maps y, the predictions and the held-out weights to one error, or to one for each row."""


class Splits(NamedTuple):
    """The rows that each fold holds out, and how often it trains on each row."""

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
    """Return the size that a number of folds is padded to. A single fold stays one."""
    rows = len(call.problem.y)
    n_bytes = 2 * call.problem.y.dtype.itemsize * count * rows
    check_fits(n_bytes, f"{count:,} folds of {rows:,} rows", "Use fewer folds", call.problem.y)
    return count if count == 1 else call.padding.length(count, _SMALLEST_BUCKET)


@StoredProgram
def random_masks(
    weights: Rows, labels: Rows | None, key: Key, numbers: Array, count: Count
) -> Array:
    """Draw folds of equal counts, in each class too. Rows of weight zero change no other row."""
    present, n = weights > 0, weights.size
    # Only rows with weight are counted for the seeds, and the others sort last. Negating one
    # class's draws sorts the classes apart, so dealing the rows out in turn shares out each class.
    draws = uniform(branch(seed_of(key), running_count(present))).astype(weights.dtype)
    if labels is not None:
        draws = jnp.where(labels > 0, draws, -draws)
    rank = unsort(lax.iota(jnp.int32, n), argsort(jnp.where(present, draws, 2)))
    return (rank % count)[None] == numbers[:, None]


@StoredProgram
def _masks_of_observations(
    observation: RowIndex, weights: Rows, labels: Rows | None, *draw: Any
) -> Array:
    """Draw `random_masks` with all rows of one observation in the same fold."""
    labels = None if labels is None else segment_sums(weights * labels, observation)
    return random_masks(segment_sums(weights, observation), labels, *draw)[:, observation]


def _random(call: Call, count: Any, key: Any, observation: RowIndex | None) -> Splits:
    problem = call.problem
    rows = len(problem.y) if call.traced else int(np.count_nonzero(on_host(problem.weights)))
    count = min(_FOLD_COUNT, rows) if count is None else count
    if host_array(count).dtype.kind not in "iu" or not 2 <= count <= rows:
        raise ValueError(f"folds must be an integer from 2 to the {rows} rows, not {count!r}")
    labels, count = problem.y if problem.loss.classifies else None, np.int32(host_array(count))
    numbers = np.arange(_bucket(call, int(count)), dtype=np.int32)
    draw = random_masks if observation is None else partial(_masks_of_observations, observation)
    return Splits(draw(problem.weights, labels, read_key(key), numbers, count), None, count)


def _is_pair(split: Any) -> bool:
    return isinstance(split, tuple | list) and len(split) == 2 and all(map(np.ndim, split))


def _counts(rows: Any, n: int) -> np.ndarray:
    rows = host_array(rows)
    if rows.dtype == bool and rows.shape == (n,):
        return rows.astype(int)
    is_whole = rows.dtype.kind in "iu"
    are_positions = not rows.size or (is_whole and -n <= rows.min() <= rows.max() < n)
    if rows.ndim != 1 or not are_positions:
        raise ValueError(f"each side of a split in folds must list rows from 0 to {n - 1}")
    return np.bincount(rows.astype(int) % n, minlength=n)


def _listed(call: Call, pairs: Any, n: int) -> Splits:
    _bucket(call, len(pairs))  # This refuses too many folds before their masks are built.
    sides = zip(*pairs, strict=True)
    training, held_out = (np.array([_counts(rows, n) for rows in side]) for side in sides)
    return Splits.of(call, held_out > 0, training)


def splits_of(call: Call, folds: Any, key: Any, observation: RowIndex | None = None) -> Splits:
    """Read any `folds` that `cross_validate` takes."""
    y, n = call.problem.y, call.padding.given[0]
    if hasattr(folds, "get_n_splits"):
        labels = None if isinstance(y, Tracer) else on_host(y)[:n]
        _bucket(call, folds.get_n_splits(np.zeros((n, 1)), labels))
        folds = list(folds.split(np.zeros((n, 1)), labels))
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
    _bucket(call, len(numbers := np.unique(folds[folds >= 0])))
    return Splits.of(call, folds == numbers[:, None])


class FoldOptions(NamedTuple):
    """How to hold rows out and score them, as the user gave it."""

    folds: Any
    key: Any
    score: Any = None
    observation: RowIndex | None = None
    """Random folds hold out together the rows that share one of these numbers."""

    @staticmethod
    def of(folds: Any, key: Any, score: Any = None) -> "FoldOptions":
        """Read an iterator of splits once, as each response needs them."""
        return FoldOptions(list(folds) if isinstance(folds, Iterator) else folds, key, score)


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
    """There are so many samples. Outside a trace more may follow, to fill a bucket."""

    @property
    def size(self) -> int:
        """The `count` as a Python number."""
        return int(on_host(self.count))

    def cell(self, problem: Problem, solution: Solution, fold: Count) -> Any:
        """Return what is kept of one solve, which by default is all of it."""
        return solution


class Folds(Samples):
    """Weights for each fold. A degenerate one gets harmless weights, to keep derivatives finite."""

    held_out: Float[Array, "folds m"]
    usable: Bool[Array, " folds"]
    """It says that a fold has rows to score on, and enough to train on."""
    other: Data | None
    """A validation set. Without one, the held-out rows are the problem's own."""
    scorer: Scorer | None
    rows: int | None = eqx.field(static=True)
    """The user's scorer is shown so many rows, which leaves out the padding."""
    offset: Rows | None = None
    """It is the offset of the held-out rows. If the loss has units, it is already out of their y.
    """

    def cell(self, problem: Problem, solution: Solution, fold: Count) -> CellScore:
        """The held-out error. It is NaN, with the status `invalid_input`, in a degenerate fold."""
        X, y = (problem.X, problem.y) if self.other is None else self.other[:2]
        coef = solution.coef[: X.shape[1]]  # A validation X has no padded columns.
        fitted = solution.intercept + X.times(coef)
        # A loss of the residuals has the offset out of y already, and it is put back on both sides
        # only for the user's scorer. Any other loss needs it in the prediction.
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
        both = jnp.stack([value.astype(y.dtype), solution.objective])
        value, objective = jnp.where(usable, both, jnp.nan)
        return CellScore(value, objective, status, solution.steps)


@StoredProgram
def _weighted(weights: Rows, splits: Splits, other: Data | None) -> tuple[Array, Array, Array]:
    masks, counts, _ = splits
    training = (~masks if counts is None else counts).astype(weights.dtype)
    training = jnp.where(training > 0, training * weights[None], 0)
    held_out = jnp.where(masks, weights, 0) if other is None else other.weights[None]
    trainable = jax.vmap(lambda fold: all_hold(weight_requirements(fold)))(training)
    usable = trainable & jnp.all(held_out >= 0, axis=1) & jnp.any(held_out > 0, axis=1)
    # A fold that is not usable trains and scores on all rows, and `cell` then makes it NaN. Invalid
    # weights go to every fold unchanged, and so fail every solve.
    trains = (usable & all_hold(weight_requirements(weights)))[:, None]
    spare = weights if other is None else 1
    held_out = jnp.where(usable[:, None], held_out, spare)
    return jnp.where(trains, training, weights), held_out, usable


@Compiled
def _plus(offset: Rows, origin: Scalar) -> Rows:
    return offset + origin


def _scorer(score: Any) -> Any:
    """Wrap the user's function as a pytree."""
    if score is not None and not callable(score):
        raise TypeError(f"score must be a function of y, prediction and weights, not {score!r}")
    plain = score is not None and jax.tree_util.all_leaves([score])
    return jax.tree_util.Partial(score) if plain else score


def make_folds(call: Call, options: FoldOptions) -> Folds:
    """Check the options, and build the folds or the one fold of a validation set."""
    problem, validation, n = call.problem, call.inputs.validation, call.padding.given[0]
    other = None
    if isinstance(validation, Data):
        if problem.loss.row_shape and not problem.loss.has_units and options.score is None:
            raise ValueError(
                "the loss has numbers for the training rows only, and so cannot score a validation "
                "set: pass score, or a mask of the rows to hold out"
            )
        other = validation.without_offset() if problem.loss.has_units else validation
        if call.restores_origin and problem.centred:
            other = other.less_origins(*call.shifts)
        other = other._replace(offset=validation.offset).in_precision(problem.y.dtype)
        splits = Splits.of(call, np.zeros((1, n), bool))
    elif validation is None:
        splits = splits_of(call, options.folds, options.key, options.observation)
    else:
        splits = Splits.of(call, validation[None])
    if other is None and problem.X.identity and not problem.penalty.ordered:
        raise ValueError(_NO_NEIGHBOURS.format(type(problem.penalty).__name__))
    training, held_out, usable = _weighted(problem.weights, splits, other)
    if not call.traced and not on_host(usable).any():
        raise ValueError("no fold has both a held-out row and two training rows of positive weight")
    rows = n if options.score is not None and other is None else None
    offset: Any = call.offset if other is None else other.offset
    if call.restores_origin and options.score is not None:  # The scorer is shown y as it was given.
        origin = call.shifts[1].high
        offset = origin if offset is None else _plus(offset, origin)
    scorer = _scorer(options.score)
    return Folds(training, splits.size, held_out, usable, other, scorer, rows, offset)


def mean_over_folds(values: Float[Array, "folds m"], usable: Array) -> Float[Array, " m"]:
    """Return the mean over the usable folds."""
    total = jnp.sum(jnp.where(usable[:, None], values, 0), axis=0)
    return divide(total, jnp.sum(usable, dtype=values.dtype), jnp.nan)
