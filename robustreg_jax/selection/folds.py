"""Split the rows into training and held-out weights, and score a solution on the held-out ones."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..arrays import numeric
from ..backend import EntryPoint
from ..frames import CellError, Labels, check_rows, matched_columns
from ..inputs import (
    Data,
    all_hold,
    cast_data,
    finite,
    on_host,
    raise_unless,
    raise_unless_finite,
    shaped_data,
    weight_requirements,
)
from ..linalg.columns import Identity
from ..linalg.devices import replicated
from ..linalg.products import divide
from ..linalg.types import Count, Rows, Scalar
from ..posing import Posed
from ..problem import Problem
from ..solution import Solution, Status
from ..terms import nonnegative
from .splits import Splits, splits_of

Scorer: TypeAlias = Callable[[Rows, Rows, Rows], Array]
"""Maps y, the predictions and the held-out weights to an error: one number, or one for each row."""


class FoldOptions(NamedTuple):
    """As the user gave them."""

    folds: Any
    validation: Any
    score: Any
    key: Any
    labels: Labels | None = None
    """Of the columns of X, which those of a validation set are matched to."""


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
    count: Count
    """Of the folds. Outside a trace more follow, which are not usable, to fill a bucket."""
    rows: int | None = eqx.field(static=True)
    """How many the user's scorer is shown, which leaves out the padding."""

    @property
    def size(self) -> int:
        """`count`, for the host."""
        return int(on_host(self.count))

    def judge(self, problem: Problem, solution: Solution, fold: Count) -> Score:
        """The held-out error. It is NaN, with the status `invalid_input`, in a degenerate fold."""
        X, y = (problem.X, problem.y) if self.other is None else self.other[:2]
        solution = replace(solution, coef=solution.coef[: X.shape[1]])  # Only ours is padded.
        fitted = replicated(solution.predict(None if isinstance(X, Identity) else X))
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
        return Score(value, objective, status, solution.steps)


def _validation_set(posed: Posed, validation: tuple[Any, ...], labels: Labels | None) -> Data:
    p, dtype = posed.padding.given[1], posed.problem.y.dtype
    try:
        X, y, weights = (*validation, None)[:3]
        check_rows(X=X, y=y, weights=weights)
        given = shaped_data(matched_columns(X, labels), y, weights)
        if given.X.shape[1] != p:
            raise ValueError(f"X has {given.X.shape[1]} columns, but the training data have {p}")
        data = cast_data(given, dtype)
        if not posed.traced:
            raise_unless_finite(data.X)
            y, weights = on_host((data.y, data.weights))
            rules = posed.problem.loss.response_requirements(y, weights)
            raise_unless([finite("y", y), *rules, nonnegative("weights", weights)])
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


def make_folds(posed: Posed, options: FoldOptions) -> Folds:
    """Check the options and build the folds."""
    validation, n = options.validation, posed.padding.given[0]
    other = None
    if validation is None:
        splits = splits_of(posed, options.folds, options.key)
    elif (
        isinstance(validation, tuple | list)
        and len(validation) in (2, 3)
        and np.ndim(validation[0])
    ):
        other, splits = (
            _validation_set(posed, tuple(validation), options.labels),
            Splits.of(posed, np.zeros((1, n), bool)),
        )
    else:
        masks = numeric("validation", validation)[None]
        if masks.dtype != bool or masks.shape != (1, n):
            raise ValueError(
                f"validation must be (X, y), (X, y, weights) or a mask of {n} booleans"
            )
        splits = Splits.of(posed, masks)
    if (
        other is None
        and isinstance(posed.problem.X, Identity)
        and not posed.problem.penalty.ordered
    ):
        raise ValueError(
            f"with X=None, {type(posed.problem.penalty).__name__} says nothing about a held-out "
            "row: give its number, or use a structure that ties neighbours together"
        )
    training, held_out, usable = _weighted(posed.problem.weights, splits, other)
    if not posed.traced and not on_host(usable).any():
        raise ValueError("no fold has both a held-out row and two training rows of positive weight")
    rows = n if options.score is not None and other is None else None
    return Folds(training, held_out, usable, other, _scorer(options.score), splits.size, rows)


def mean_over_folds(values: Float[Array, "folds m"], usable: Array) -> Float[Array, " m"]:
    """The mean over the usable folds."""
    total = jnp.sum(jnp.where(usable[:, None], values, 0), axis=0)
    return divide(total, jnp.sum(usable, dtype=values.dtype), jnp.nan)
