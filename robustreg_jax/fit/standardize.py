"""Robust centring and scaling, which makes a fit independent of units, origins and copies of rows.

A row that was entered twice, or has a weight of 2, is fitted as two rows. But it is no evidence for
itself: if one copy is held out and predicted from the other, a fit that interpolates looks perfect.
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..backend import Compiled, StoredProgram
from ..backend.arrays import Coefs, Count, Flag, RowIndex, Rows, Scalar
from ..call import Settings
from ..data.design import Design
from ..linalg.arithmetic import divide, or_one
from ..linalg.quantiles import (
    MAD_TO_SIGMA,
    Lists,
    ListWeights,
    PerList,
    centre_and_spread,
    centres_and_spreads,
)
from ..linalg.random import Key
from ..linalg.sums import segment_sums
from ..problem.linear import Problem, solver_weights
from ..results.solution import Solution
from ..selection.criteria import Criterion, distinct_rows

_DEPENDENCE = 10.0  # Columns that depend on each other can make equal rows this much more likely.
_IMPUTED = 0.1  # An imputed mean is within this part of the mean of the rows that are fitted.
_RAREST = 0.03  # A mean below this part of the next value is more likely a dummy beside typos.
CLIP = 5.0
"""Cells are clipped at so many median absolute deviations, which normal data almost never reach."""


class Copies(NamedTuple):
    """The distinct rows of (X, y)."""

    number: RowIndex
    """Each row has the number of its distinct row. Those with weight are numbered first, in an
    order that depends on their values alone, and not on how the rows are arranged or weighted.
    """
    distinct: Count
    """How many distinct rows have weight."""
    tabulated: Flag
    """Whether the columns have so few values that rows are equal by chance, as in a contingency
    table. Equal rows are then independent observations.
    """
    weight: Scalar
    """The mean weight of one independent observation."""
    observation: RowIndex
    """It is like `number`, but in a table each row has a number to itself."""


def _share_at_median(values: Lists, lists: ListWeights) -> PerList:
    """Return the share of each list at its centre, which is about the chance that two agree."""
    sizes = jnp.abs(values)
    nearest = lists.minima(jnp.where(lists.present, sizes, jnp.inf))
    return lists.means(sizes <= lists.each(nearest))


def find_copies(X: Design, y: Rows, weights: Rows) -> Copies:
    """Find the copies among rows that are centred at their medians. Labels need no centring."""
    (number, position), share = distinct_rows(X, y, weights), weights / jnp.sum(weights)
    shares = segment_sums(share, number)
    distinct = jnp.sum(shares > 0, dtype=jnp.int32)
    # Two rows are equal with the chance Σ shares². With independent columns it is their product.
    in_x = X.by_columns(_share_at_median, weights)
    by_chance = jnp.prod(in_x) * _share_at_median(y[None], ListWeights(weights))[0]
    tabulated = _DEPENDENCE * by_chance > jnp.sum(shares**2)
    weight = jnp.where(tabulated, 1, jnp.sum(weights) / jnp.maximum(distinct, 1).astype(y.dtype))
    return Copies(number, distinct, tabulated, weight, jnp.where(tabulated, position, number))


class Scales(NamedTuple):
    """The robust centres and scales of the data. Labels and counts keep theirs."""

    x_centre: Coefs
    x_scale: Coefs
    y_centre: Scalar
    y_scale: Scalar
    x_spread: Coefs
    """The scaled median absolute deviation of each column."""


def is_at_mean(cell: Array, mean: Array) -> Array:
    """Whether a cell may be an imputed mean. Both are measured from the column's median."""
    return jnp.abs(cell - mean) < _IMPUTED * jnp.abs(mean)


def _without_fillers(centred: Lists, lists: ListWeights, spread: PerList) -> PerList:
    """Return the spread of a dummy's own two values, where a filler of missing cells has set it.

    The spread is taken from the rows that are off the median, and most of those may be fillers.
    The two values that are nearest to the median show either kind:

    - If the first is the column's mean, it was imputed, and the second is the dummy's.
    - Otherwise a second one that is far beyond the first is a sentinel, such as −999.
    """
    sizes, mean = MAD_TO_SIGMA * jnp.abs(centred), MAD_TO_SIGMA * jnp.abs(lists.means(centred))
    off_median = lists.present & (sizes > 0)
    nearest = lists.minima(jnp.where(off_median, sizes, jnp.inf))
    following = lists.minima(jnp.where(off_median & (sizes > lists.each(nearest)), sizes, jnp.inf))
    has_filler = (following >= spread) & (following < jnp.inf)
    is_imputed = is_at_mean(nearest, mean) & (nearest > _RAREST * following)
    is_sentinel = CLIP * nearest < spread
    mended = jnp.where(is_imputed, following, jnp.where(is_sentinel, nearest, spread))
    return jnp.where(has_filler, mended, spread)


def column_scales(X: Design, weights: Rows) -> tuple[Coefs, Coefs, Coefs]:
    """Return each column's median, its standard deviation with wild cells clipped, and its spread.

    That deviation resists as many outliers as the spread, and unlike it is right for dummies and
    other columns that are mostly constant.
    """

    def describe(columns: Lists, lists: ListWeights) -> tuple[PerList, PerList, PerList]:
        centre, spread = centres_and_spreads(columns, lists)
        centred = jnp.where(lists.present, columns - lists.each(centre), 0)
        spread = _without_fillers(centred, lists, spread)
        clipped = jnp.clip(divide(centred, lists.each(spread)), -CLIP, CLIP)
        variance = lists.means((clipped - lists.each(lists.means(clipped))) ** 2)
        constant = or_one(jnp.abs(centre))  # It matters without an intercept.
        scale = jnp.where(variance > 0, spread * jnp.sqrt(or_one(variance)), constant)
        return centre, scale, jnp.where(variance > 0, spread, constant)

    return X.by_columns(describe, weights)


@StoredProgram
def _measured(X: Design, y: Rows | None, weights: Rows) -> Scales:
    weights = solver_weights(weights)
    x_centre, x_scale, x_spread = column_scales(X, weights)
    zeros = jnp.zeros(2, weights.dtype)
    y_centre, y_spread = zeros if y is None else centre_and_spread(y, weights)
    return Scales(x_centre, x_scale, y_centre, or_one(y_spread), x_spread)


def scales_of(raw: Problem) -> Scales:
    """Measure the rows that have weight."""
    return _measured(raw.X, raw.y if raw.loss.has_units else None, raw.weights)


@StoredProgram
def copies_in(X: Design, y: Rows, weights: Rows, scales: Scales) -> Copies:
    """Find the copies among the standardized rows, whose order then does not depend on units."""
    X, y, weights, scales = lax.stop_gradient((X, y, solver_weights(weights), scales))
    X = X.rescaled(weights, scales.x_centre, scales.x_scale)
    return find_copies(X, y - scales.y_centre, weights)


@Compiled
def _rescaled(X: Design, weights: Rows, centre: Coefs, scale: Coefs) -> Design:
    return X.rescaled(weights, centre, scale)


class FitTask(eqx.Module):
    """A problem in the units of the data, with some λ, and no weight on the rows set aside."""

    raw: Problem
    scales: Scales | None
    """The identity design has neither scales nor copies."""
    settings: Settings
    copies: Copies | None
    key: Key
    chooses_lam: bool = eqx.field(static=True)
    criterion: Criterion = eqx.field(static=True)
    reweights: bool = eqx.field(static=True)


class Units(NamedTuple):
    """How the standardized problem arose."""

    x_centre: Coefs
    x_scale: Coefs
    y_centre: Scalar
    y_scale: Scalar


class ScaledProblem(NamedTuple):
    """A standardized problem. Its X is left out, as results are replicated."""

    problem: Problem
    solution: Solution | None
    """It is the last solution so far."""
    units: Units
    lams: Float[Array, " m"] | None = None
    """λ is chosen from this grid."""
    df: Scalar | None = None
    """The solution has these degrees of freedom, if the default fit has found them."""

    def with_design(self, X: Design) -> Problem:
        """Return the problem with the standardized form of this X."""
        centre, scale, _, _ = self.units
        X = X if X.identity else _rescaled(X, self.problem.weights, centre, scale)
        return replace(self.problem, X=X)

    def residuals(self, X: Design) -> Rows:
        """Return the residuals of the solution, given X in the units of the data."""
        assert self.solution is not None
        fitted = self.solution.intercept + self.with_design(X).X.times(self.solution.coef)
        return self.problem.response - fitted


def standardized(raw: Problem, scales: Scales | None) -> tuple[Problem, Units]:
    """Return the problem on these scales. It is centred only if its model allows that."""
    assert scales is not None
    units = Units(*scales[: len(Units._fields)])
    if not raw.centred:
        units = units._replace(x_centre=0 * units.x_centre, y_centre=0 * units.y_centre)
    return in_units(raw, units), units


def in_units(raw: Problem, units: Units) -> Problem:
    """Shift and scale the data, and with them the penalty's bounds."""
    weights, X = solver_weights(raw.weights), raw.X
    return replace(
        raw,
        X=X if X.identity else X.rescaled(weights, units.x_centre, units.x_scale),
        y=jnp.where(weights > 0, raw.y - units.y_centre, 0) / units.y_scale,
        weights=weights,
        penalty=raw.penalty.in_units(units.x_scale / units.y_scale),
    )


def has_two_values(y: Rows, weights: Rows) -> Flag:
    """Whether the rows with weight have exactly two values of y."""
    present = weights > 0
    low, high = jnp.min(jnp.where(present, y, jnp.inf)), jnp.max(jnp.where(present, y, -jnp.inf))
    return (low < high) & jnp.all((y == low) | (y == high) | ~present)
