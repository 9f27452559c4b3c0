"""Split the rows into training and held-out weights, and score a solution on the held-out ones."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..arrays import AnyArray, numeric
from ..compilation import EntryPoint
from ..inputs import (
    Data,
    all_hold,
    cast_data,
    finite,
    on_host,
    raise_unless,
    raise_unless_finite,
    random_key,
    shaped_data,
    weight_requirements,
)
from ..linalg.columns import Identity
from ..linalg.devices import replicated
from ..linalg.products import divide
from ..linalg.random import stable_keys, stable_uniform
from ..linalg.segments import running_count
from ..linalg.sorting import argsort, unsort
from ..linalg.types import Count, Rows, Scalar
from ..posing import Posed
from ..problem import Problem
from ..solution import Solution, Status
from ..terms import nonnegative

Scorer: TypeAlias = Callable[[Rows, Rows, Rows], Array]
"""Maps y, the predictions and the held-out weights to an error: one number, or one for each row."""
Masks: TypeAlias = Bool[AnyArray, "folds n"]


class FoldOptions(NamedTuple):
    """As the user gave them."""

    folds: Any
    validation: Any
    score: Any
    key: Any


class Score(NamedTuple):
    """One cell of a cross-validation."""

    value: Scalar
    objective: Scalar
    status: Count
    steps: Count


class Folds(eqx.Module):
    """Weights for each fold. A degenerate one gets harmless weights, to keep derivatives finite."""

    training: Float[Array, "folds n"]
    held_out: Float[Array, "folds m"]
    usable: Bool[Array, " folds"]
    """The fold has rows to score on, and enough to train on."""
    other: Data | None
    """A validation set. Without one, the held-out rows are the problem's own."""
    scorer: Scorer | None

    def judge(self, problem: Problem, solution: Solution, fold: Count) -> Score:
        """The held-out error. It is NaN, with the status `invalid_input`, in a degenerate fold."""
        X, y = (problem.X, problem.y) if self.other is None else self.other[:2]
        X, weights = None if isinstance(X, Identity) else X, self.held_out[fold]
        y, prediction = (jnp.where(weights > 0, v, 0) for v in (y, replicated(solution.predict(X))))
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
        return Score(value, objective, status, solution.steps)


@EntryPoint
def _random_masks(weights: Rows, key: PRNGKeyArray, labels: Array) -> Masks:
    """Folds of equal counts. Rows of weight zero change nothing for the others."""
    present, n = weights > 0, weights.size
    draws = stable_uniform(stable_keys(key, n + 1), weights.dtype)[running_count(present)]
    rank = unsort(lax.iota(jnp.int32, n), argsort(jnp.where(present, draws, 2)))
    return (rank % labels.size)[None] == labels[:, None]


def _masks(posed: Posed, folds: Any, key: Any) -> Masks:
    weights, n = posed.problem.weights, len(posed.problem.y)
    if isinstance(folds, Tracer) and (folds.ndim != 2 or folds.dtype != bool):
        raise TypeError(
            "folds is traced, so their number is not known: close over it, or pass the masks "
            "fold_numbers == jnp.arange(count)[:, None]"
        )
    if np.ndim(folds) == 0:
        rows = n if posed.traced else np.count_nonzero(on_host(weights))
        if np.asarray(folds).dtype.kind not in "iu" or not 2 <= folds <= rows:
            raise ValueError(f"folds must be an integer from 2 to the {rows} rows, not {folds!r}")
        return _random_masks(weights, random_key(key), np.arange(int(folds), dtype=np.int32))
    folds = numeric("folds", folds)
    if folds.ndim == 2 and folds.dtype == bool and folds.shape[1] == n and len(folds):
        return folds
    if folds.shape != (n,):
        raise ValueError(
            f"folds must be a count, {n} fold numbers or boolean masks of shape (folds, {n}), "
            f"but has shape {folds.shape} and type {folds.dtype}"
        )
    folds = np.asarray(on_host(folds))
    if not np.all(folds % 1 == 0) or folds.max() < 0 or folds.min() == folds.max():
        raise ValueError("folds must hold whole numbers that differ, and not only negative ones")
    return folds == np.unique(folds[folds >= 0])[:, None]


def _validation_set(posed: Posed, validation: tuple[Any, ...]) -> Data:
    p, dtype = posed.problem.X.shape[1], posed.problem.y.dtype
    try:
        given = shaped_data(
            validation[0], validation[1], validation[2] if len(validation) == 3 else None
        )
        if given.X.shape[1] != p:
            raise ValueError(f"X has {given.X.shape[1]} columns, but the training data have {p}")
        data = cast_data(given, dtype)
        if not posed.traced:
            raise_unless_finite(data.X)
            y, weights = on_host((data.y, data.weights))
            labels = posed.problem.loss.response_requirements(y, weights)
            raise_unless([finite("y", y), *labels, nonnegative("weights", weights)])
    except (TypeError, ValueError) as error:
        raise type(error)(f"in validation, {error}") from error
    return data


@EntryPoint
def _weighted(weights: Rows, masks: Masks, other: Data | None) -> tuple[Array, Array, Array]:
    training = jnp.where(masks, 0, weights)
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


def make_folds(posed: Posed, options: FoldOptions) -> Folds:
    """Check the options and build the folds."""
    validation, n = options.validation, len(posed.problem.y)
    other = None
    if validation is None:
        masks = _masks(posed, options.folds, options.key)
    elif (
        isinstance(validation, tuple | list)
        and len(validation) in (2, 3)
        and np.ndim(validation[0])
    ):
        other, masks = _validation_set(posed, tuple(validation)), np.zeros((1, n), bool)
    else:
        masks = numeric("validation", validation)[None]
        if masks.dtype != bool or masks.shape != (1, n):
            raise ValueError(
                f"validation must be (X, y), (X, y, weights) or a mask of {n} booleans"
            )
    if (
        other is None
        and isinstance(posed.problem.X, Identity)
        and not posed.problem.penalty.ordered
    ):
        raise ValueError(
            f"with X=None, {type(posed.problem.penalty).__name__} says nothing about a held-out "
            "row: give its number, or use a structure that ties neighbours together"
        )
    training, held_out, usable = _weighted(posed.problem.weights, masks, other)
    if not posed.traced and not on_host(usable).any():
        raise ValueError("no fold has both a held-out row and two training rows of positive weight")
    return Folds(training, held_out, usable, other, _scorer(options.score))


def mean_over_folds(values: Float[Array, "folds m"], usable: Array) -> Float[Array, " m"]:
    """The mean over the usable folds."""
    total = jnp.sum(jnp.where(usable[:, None], values, 0), axis=0)
    return divide(total, jnp.sum(usable, dtype=values.dtype), jnp.nan)
