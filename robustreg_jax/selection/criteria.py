"""Information criteria, and the size of the scores that noise alone would have."""

from functools import partial
from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from ..backend.arrays import Coefs, Rows, Scalar
from ..linalg.arithmetic import divide, epsilon, or_one
from ..linalg.quantiles import MAD_TO_SIGMA, median
from ..losses import LEAST_SCALE, ScaleLoss
from ..penalties import Penalty
from ..problem.linear import Problem, centre, normalized
from ..results.solution import Solution

Criterion: TypeAlias = Literal["bic", "hbic"]

COVERAGE = 0.9
"""A λ for the noise keeps out all useless columns with this chance, as in Wang et al. (2020)."""
_CONSTANT = 0.7
"""The best of p useless columns takes about log p / n off the log of the loss. With this constant
the price passes that at n = 65 and then grows faster, so selection is consistent but not timid."""
_NORMAL_POINTS = 200


def varying_columns(problem: Problem) -> Scalar:
    """Count the columns to choose from, which leaves out the constant ones. It is at least 1."""
    X, share = lax.stop_gradient((problem.X, problem.share))
    if X.identity:
        return jnp.asarray(problem.given_shape[1], share.dtype)
    varies = X.norms(X.robust_origin(share), share, True) > 0
    return jnp.maximum(jnp.sum(varies, dtype=share.dtype), 1)


def price(criterion: Criterion, n: Scalar, p: Scalar) -> Scalar:
    """What one more variable must take off the log of the loss.

    For HBIC it is a multiple of log log n · log p / n (Wang, Peng, Bradic, Li and Wu 2020), and at
    least the BIC's price, which that falls below when there are very few columns.
    """
    bic, hbic = jnp.log(n) / 2, _CONSTANT * jnp.log(jnp.log(n)) * jnp.log(p)
    return (bic if criterion == "bic" else jnp.maximum(hbic, bic)) / n


def mean_price(problem: Problem, coef: Coefs, n: Scalar, each: Scalar) -> Scalar:
    """Return the mean price of a fit's variables, given the price of `each` that is searched for.

    Only a group is searched for, so all but one of its columns pay the BIC's price.
    """
    if not isinstance(problem.penalty, Penalty) or not problem.geometry.grouped:
        return each
    searched = divide(problem.geometry.group_count(coef), jnp.sum(coef != 0, dtype=n.dtype), 1.0)
    return searched * each + (1 - searched) * price("bic", n, n)


def variables_cost(variables: Array, n: Scalar, each: Scalar) -> Array:
    """Return the price of so many variables, which grows without bound as they near n."""
    return each * variables * n / jnp.maximum(n - variables, 0)


def information(loss: Array, variables: Array, n: Scalar, each: Scalar) -> Array:
    """Return log(loss), in units of the spread of y, plus the cost of the variables."""
    return jnp.log(jnp.maximum(loss, epsilon(loss) ** 0.5)) + variables_cost(variables, n, each)


def residual_scale(residual: Rows, problem: Problem, variables: Scalar) -> Scalar:
    """Return the scaled median absolute residual, without the least ones: one for each variable."""
    centre, weights = median(residual, problem.weights), problem.untied
    deviation = jnp.where(weights > 0, jnp.abs(residual - centre), 0)
    variables *= 1 if problem.copy_weight is None else problem.copy_weight
    variables = jnp.minimum(variables, 0.8 * jnp.sum(weights))
    # Extra weight at the top moves the median just as dropping that much at the bottom does.
    weights = weights.at[lax.argmax(deviation, 0, jnp.uint32)].add(variables)
    return MAD_TO_SIGMA * median(deviation, weights)


def along_path(problem: Problem, solutions: Solution) -> tuple[Float[Array, " m"], ...]:
    """BIC and HBIC of each solution, and infinity for one that did not converge.

    Residuals are capped, or one outlier would flatten the criteria. The cap is the same for all:
    it follows the least residual scale among the models with at most n/2 variables.
    """
    problem = normalized(problem)
    data, weights, n = centre(problem), problem.weights, problem.observations
    loss, residuals = problem.residual_loss, data.y[None] - data.design.times(solutions.coef)
    if not loss.shift_invariant:
        origins = jnp.sum(solutions.coef * data.design.origin[None], 1)
        residuals -= (solutions.intercept - data.y_origin + origins)[:, None]
    variables = lax.map(problem.penalty.degrees_of_freedom, solutions.coef)
    scale = data.spread
    if problem.loss.has_units:
        scales = lax.map(
            lambda fit: residual_scale(fit[0], problem, fit[1]), (residuals, variables)
        )
        scale = jnp.min(jnp.where(solutions.converged & (2 * variables <= n), scales, scale))
        scale = jnp.maximum(scale, LEAST_SCALE * data.spread)
    losses = lax.map(
        lambda fit: loss.dispersion(fit[0], fit[1], weights, scale), (residuals, solutions.dual)
    )
    p = varying_columns(problem)
    prices = (
        jax.vmap(partial(mean_price, problem, n=n, each=price(name, n, p)))(solutions.coef)
        for name in ("bic", "hbic")
    )
    values = (information(losses / data.spread, variables, n, each) for each in prices)
    return tuple(jnp.where(solutions.converged, value, jnp.inf) for value in values)


def _root_mean_square_score(problem: Problem, residual: Rows, weights: Rows) -> Scalar:
    squares = jnp.where(weights > 0, problem.residual_loss.score(residual, weights), 0) ** 2
    return jnp.sqrt(jnp.sum(weights * squares) / jnp.sum(weights))


def normal_score(problem: Problem, scale: Scalar | float) -> Scalar:
    """Return the root mean square score of normal residuals."""
    normal = ndtri((lax.iota(problem.y.dtype, _NORMAL_POINTS) + 0.5) / _NORMAL_POINTS)
    return _root_mean_square_score(problem, scale * normal, jnp.ones_like(normal))


def score_size(problem: Problem, residual: Rows) -> Scalar:
    """Return the root mean square score of these residuals, or of normal ones if that is more."""
    # The scores of a loss with its own scale grow without bound as the residuals vanish.
    if isinstance(problem.loss, ScaleLoss):
        return normal_score(problem, 1.0)
    size = _root_mean_square_score(problem, residual, problem.weights)
    return jnp.maximum(size, normal_score(problem, 1.0)) if problem.loss.has_units else size


def noise_lambda(problem: Problem, score: Scalar) -> Scalar:
    """Return the λ that holds all useless columns at zero with the chance `COVERAGE`.

    The columns are standardized, and the scores have this root mean square. The bound is
    Bonferroni's, for gradients that are about normal.
    """
    penalty, tails = problem.separable, 2 * varying_columns(problem)
    gradient = -ndtri((1 - COVERAGE) / tails) * score / jnp.sqrt(problem.observations)
    gradient = jnp.full(problem.width, gradient)
    lam = jnp.maximum(penalty.lambda_max(gradient), penalty.lambda_max(-gradient))
    return lam / or_one(penalty.l1_ratio)
