"""The proximal operators of the two losses that sort the residuals: the rank and the trimmed loss.

With weights w that sum to W, the rank loss is R(z) = Σ_{i<j} wᵢwⱼ|zᵢ − zⱼ| / (W(W − 1)), which is
the weighted mean of score × z (Tang, Wang and Jiang 2021, Proposition 4.1). Its prox keeps the
order of the entries, and so is an isotonic regression. The trimmed loss T(z) is the sum of the h
smallest z², over 2h. Its prox shrinks those entries and leaves the others.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike

from ..backend import Compiled
from ..backend.arrays import Flag, RowIndex, Rows, Scalar
from ..linalg.arithmetic import Ulps, divide, rounding
from ..linalg.hessians import Ties
from ..linalg.quantiles import weight_margin
from ..linalg.sorting import argsort, unsort
from ..linalg.sums import running_sum
from .active_set import parameter, piecewise, scalar_parameter, vector_and_weights
from .projections import block_means, pool


def frequencies(weights: Rows) -> Rows:
    """Read weights as repeat counts. Positive ones that average below 1 are scaled up to that."""
    count = jnp.sum(weights > 0, dtype=weights.dtype)
    factor = jnp.maximum(1, divide(count, jnp.sum(weights)))
    # A zero weight may have NaN as its derivative, which the factor must not pass on.
    return jnp.where(weights == 0, weights * lax.stop_gradient(factor), weights * factor)


def sorted_scores(weights: Rows) -> Rows:
    """Wilcoxon scores of rows in ascending order: (weight below − weight above) / (W − 1)."""
    running = running_sum(weights)
    return divide(2 * running - weights - running[-1], running[-1] - 1)


def rank_ties(x: Rows, step: Scalar, weights: Rows, live: Flag | bool = True) -> Ties:
    """The rows in ascending order, and the groups of them that the prox makes equal."""
    order = argsort(jnp.where(weights > 0, x, jnp.inf), apart=True)
    weights = weights[order]
    return Ties(order, pool(x[order] - step * sorted_scores(weights), weights, live))


def _with_ties(ties: Ties, x: Rows, step: Scalar, weights: Rows) -> Rows:
    ordered = weights[ties.order]
    fit = block_means(x[ties.order] - step * sorted_scores(ordered), ordered, ties.group)
    return jnp.where(weights == 0, x, unsort(fit, ties.order))


rank_prox = piecewise(rank_ties, _with_ties)
"""`rank_prox(x, step, weights)` minimizes step·R(z) plus half the weighted *mean* of (z − x)²."""


@Compiled
def _rank(x: Rows, step: Scalar, weights: Rows) -> Rows:
    weights = frequencies(weights)
    return rank_prox(x, divide(step, jnp.sum(weights)), weights)


def rank(x: ArrayLike, step: ArrayLike = 1.0, weights: ArrayLike | None = None) -> Rows:
    """The prox of the rank loss R: the z that minimizes Σ weights·(z − x)²/2 + step·R(z).

    It draws the entries together and keeps their order. Its Jacobian averages over those that end
    up tied, and is applied in O(n).

    Args:
        x: A vector.
        step: The weight of the loss.
        weights: Frequencies. Positive ones that average below 1 are scaled up to that. An entry of
            weight zero is returned unchanged.

    Returns:
        The minimizer, in the shape of x. It is differentiable in all array arguments.
    """
    x, weights = vector_and_weights(x, weights)
    return _rank(x, scalar_parameter("step", step, x), weights)


def kept_count(keep: Scalar, total: Scalar) -> Scalar:
    """Return h = ⌊keep·n⌋. A product that rounding left just below a whole number counts as it."""
    exact = lax.stop_gradient(keep * total)
    return jnp.floor(exact + jnp.maximum(rounding(exact, Ulps.operation), 1e-9))


def _by_size(x: Rows, weights: Rows) -> RowIndex:
    return argsort(jnp.where(weights > 0, jnp.abs(x), jnp.inf), apart=True)


def _filled(order: RowIndex, weights: Rows, count: Scalar) -> Rows:
    """Hand out the weight `count` to the rows in this order, to each at most its weight."""
    ordered = weights[order]
    room = count - (running_sum(ordered) - ordered)
    # What rounding leaves over must not go to the next row, which may be an outlier of any size.
    room = jnp.where(room > weight_margin(count), room, 0)
    return unsort(jnp.where(room > ordered, ordered, room), order)


def kept_weights(x: Rows, weights: Rows, count: Scalar) -> Rows:
    """The part of each weight that is among the `count` smallest |x|. Of ties, the first wins."""
    return _filled(_by_size(x, weights), weights, count)


def _shrunk(order: RowIndex, x: Rows, step: Scalar, weights: Rows, count: Scalar) -> Rows:
    return x * (1 - divide(_filled(order, weights, count), weights) * (step / (count + step)))


trimmed_prox = piecewise(lambda x, _, weights, __: _by_size(x, weights), _shrunk)
"""`trimmed_prox(x, step, weights, h)` is `trimmed` unchecked, and so has a weighted *sum*."""


@Compiled
def _trimmed(x: Rows, step: Scalar, weights: Rows, count: Scalar) -> Rows:
    return trimmed_prox(x, step, weights, count)


@Compiled
def _frequencies_and_count(weights: Rows, keep: Scalar) -> tuple[Rows, Scalar]:
    weights = frequencies(weights)
    # A `keep` above 1 gives a count of zero, which the caller refuses.
    return weights, jnp.where(keep > 1, 0, kept_count(keep, jnp.sum(weights)))


def trimmed(
    x: ArrayLike, keep: ArrayLike = 0.75, step: ArrayLike = 1.0, weights: ArrayLike | None = None
) -> Rows:
    """The prox of the trimmed loss T: a z that minimizes Σ weights·(z − x)²/2 + step·T(z).

    T is the sum of the h = ⌊keep·Σ weights⌋ least z², over 2h. Those entries are multiplied by
    h / (h + step), and the others stay. Of equal ones, the first are taken. The derivative in
    `keep` is zero.

    Args:
        x: A vector.
        keep: As in `Trimmed`.
        step: The weight of the loss.
        weights: As in `rank`. An entry of which only some repeats are among the h gets the mean
            over its repeats.

    Returns:
        The minimizer, in the shape of x. It is differentiable in all array arguments.
    """
    x, weights = vector_and_weights(x, weights)
    keep, step = scalar_parameter("keep", keep, x), scalar_parameter("step", step, x)
    weights, count = _frequencies_and_count(weights, keep)
    count = parameter("keep·n, with keep at most 1,", count, x, bound=0)
    return _trimmed(x, step, weights, count)
