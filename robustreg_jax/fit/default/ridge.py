"""Ridge fits for every λ, from one eigendecomposition of the smaller Gram matrix.

They are weighted least-squares fits, with row weights from another fit, and so only stand for the
fits under the loss itself. The one that wins is then solved exactly.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax

from ...backend.sharding import varying
from ...backend.types import Rows, Scalar
from ...core.problem import Problem
from ...linalg.arithmetic import epsilon
from ...linalg.sums import dot
from ..residuals import residuals
from .candidates import Candidate, Family, problem_of
from .components import components
from .noise import Noise

_LAMS = 2.0 ** np.arange(10, -32, -1)
"""For standardized columns: from hardly any slopes to hardly any penalty."""
_WEAK, _OCTAVE_PRICE = 2.0**-12, 0.25
"""Below this λ each halving must gain so much log-likelihood. It frees combinations of columns that
hardly vary, and a slope on one that is only rounding would predict wildly."""
_TIE = 1e-3  # In log-likelihood. Within it the stronger penalty wins.
_MOST_DF = 0.9  # Of the rows. Nearer to interpolation, residuals tell too little.


def _held_out_variance(problem: Problem, weight: Rows, distance: Rows) -> Rows:
    """Of each row's prediction from the others, given its squared Mahalanobis distance."""
    level = int(problem.intercept) / jnp.sum(problem.share * weight)
    variance = (distance + level) / jnp.sum(problem.weights)
    leverage = jnp.where(problem.weights > 0, weight * variance, 0)
    return variance / jnp.maximum(1 - leverage, epsilon(variance))


def _reweighted(problem: Problem, noise: Noise, last: Candidate) -> Candidate:
    problem, n = problem_of(problem, noise, last), jnp.sum(problem.weights)
    loss, residual = problem.residual_loss, residuals(problem, last.coef, last.intercept)
    weight = noise.working_weights(problem, residual)
    mass, score = problem.share * weight, problem.share * loss.score(residual, problem.weights)
    fitted = jnp.where(mass > 0, problem.X.times(last.coef) + last.intercept, 0)
    # The weights times the working response, which no outlier makes large.
    target, total = mass * fitted + score, jnp.sum(mass)
    mean, level = jnp.zeros_like(last.coef), jnp.zeros_like(total)
    if problem.intercept:
        mean, level = problem.X.correlate(mass) / total, jnp.sum(target) / total
    parts = components(problem.X.mapped(jnp.subtract, mean), mass, target - mass * level)
    scores, variances, least, coef, *_ = parts
    near = jnp.where(mass[:, None] > 0, scores, 0)
    gradient = dot(target - mass * level, near)

    def tried(lam: Scalar) -> tuple[Scalar, Scalar, Scalar, Scalar]:
        """λ is chosen with each row's own leverage. The sparse fits have only the mean one, so
        the error to compare with theirs has that too."""
        df = parts.df(lam)
        misses = jnp.where(
            mass > 0, problem.response - level - dot(near, gradient / (variances + lam)), 0
        )
        variance = _held_out_variance(problem, weight, parts.distances(near, lam))
        held_out = (
            noise.held_out(problem, misses, df),
            misses + variance * loss.score(misses, problem.weights),
        )
        (error, exact), (noise_level, _), _ = lax.map(
            partial(noise.score_held_out, problem), jnp.stack(held_out)
        )
        sound = (df + 1 < _MOST_DF * n) & (lam > least)
        sound &= lam * n >= noise.least_precision
        return jnp.where(sound & (exact < jnp.inf), exact, jnp.inf), error, noise_level, df

    lams = jnp.asarray(_LAMS, total.dtype)
    values, errors, levels, dfs = lax.map(tried, lams)
    values += _OCTAVE_PRICE * jnp.maximum(jnp.log2(_WEAK / lams), 0) / n
    index = lax.argmax(values <= jnp.min(values) + _TIE / n, 0, jnp.uint32)
    inverse = 1 / (variances + lams[index])
    best = coef(gradient * inverse)
    return Candidate(
        family=jnp.int32(Family.ridge),
        lam=lams[index],
        coef=best,
        intercept=level - jnp.sum(mean * best),
        df=dfs[index],
        error=jnp.where(values[index] < jnp.inf, errors[index], jnp.inf),
        level=levels[index],
    )


def best_ridge(problem: Problem, noise: Noise, start: Candidate) -> Candidate:
    """Reweight from `start`, choosing λ anew each time (Gu 1992)."""
    return lax.scan(
        lambda last, _: (varying(_reweighted(problem, noise, last)), None),
        varying(start),
        length=noise.reweightings,
    )[0]
