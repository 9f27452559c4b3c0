"""A check that a float32 solve has not passed over a direction among nearly collinear columns.

The certificate bounds the gradient in each column, which says little about a combination of them
that almost cancels. Newton steps cannot see one either, as a Gram matrix has only half the digits
of its columns. But at a solution the scores ψ are orthogonal to the whole span of the unpenalized
columns, and a QR factorization measures that with all the digits.
"""

import jax.numpy as jnp

from ..backend.control_flow import cond, largest_over_lanes, when
from ..backend.types import CoefMask, Flag, Scalar
from ..core.design import Dense
from ..core.problem import Iterate, Outcome, Problem
from ..core.solution import Status
from ..linalg.arithmetic import epsilon, or_one
from ..linalg.sorting import top_indices
from ..linalg.sums import together, total
from ..losses import PolyhedralLoss, Rowwise

_FEW, _MOST = 32, 192  # Columns are padded to one of these counts, and any more are not checked.
_SMALL = 2**14  # An X of so few entries is copied whole, even if it is sharded or shared.
_ZERO_ULPS = 8  # A combination of unit columns that is shorter than this many ε counts as zero.


def _has_digits(problem: Problem, best: Iterate, fitted: Scalar, tol: Scalar) -> Flag:
    """Whether the scores are more than the noise that an exact fit or separated classes leave."""
    share, score, eps = problem.share, best.score, epsilon(tol)
    floor = eps**0.5 * problem.location()[1] + _ZERO_ULPS * eps * fitted
    if isinstance(problem.loss, PolyhedralLoss):
        return best.objective > floor
    if problem.loss.classifies and isinstance(loss := problem.residual_loss, Rowwise):
        return jnp.sum(share * score * score) > tol * jnp.maximum(loss.least_score(score), 1) ** 2
    noise = floor * score / best.residual
    return jnp.sum(jnp.where(score != 0, share * (score * score - noise * noise), 0)) > 0


def _explained(problem: Problem, best: Iterate, free: CoefMask, size: int, tol: Scalar) -> Scalar:
    """The R² of the scores on the first free columns. For least squares it is the relative gap."""
    index = top_indices(free, size)
    share, score = jnp.where(best.score != 0, problem.share, 0), best.score
    if problem.loss.classifies:  # Its curvature is about the size of its score.
        share, score = share * jnp.abs(score), jnp.sign(score)
    X = problem.X.columns(index)
    if problem.centred:
        X -= Dense(X).robust_origin(share)[None]
    level = jnp.full_like(share, float(problem.centred))
    columns = jnp.concatenate([level[None], jnp.where(free[index, None], X.T, 0), score[None]])
    columns = jnp.where(share[None] > 0, jnp.sqrt(share)[None] * columns, 0)
    (squares,) = together(total(columns * columns))
    norm = jnp.sqrt(squares)
    # A tiny ridge takes the place of pivoting: it silences the exactly dependent combinations.
    ridge = _ZERO_ULPS * epsilon(norm) * jnp.eye(size + 2, dtype=norm.dtype)
    augmented = jnp.concatenate([columns / or_one(norm)[:, None], ridge], axis=1)
    projection = jnp.linalg.qr(augmented.T, mode="r")[:-1, -1]
    fitted = jnp.sum(jnp.abs(best.coef[index]) * norm[1:-1])
    return jnp.where(_has_digits(problem, best, fitted, tol), jnp.sum(projection**2), 0)


def checked_for_collinearity(problem: Problem, outcome: Outcome, tol: Scalar) -> Outcome:
    """The outcome, or the same as stalled if the free columns explain over √tol of the scores."""
    best, status, steps = outcome
    if type(problem) is not Problem or problem.structured or problem.y.dtype != jnp.float32:
        return outcome
    (n, p), penalty = problem.X.shape, problem.separable
    most = min(p if n * p <= _SMALL else int(problem.copy_share * p), _MOST)
    most = min(most, problem.X.most_dense_columns(1))
    if most < 2:
        return outcome
    free = problem.geometry.free(best.coef, penalty.thresholds(best.coef)) & (penalty.ridge == 0)
    count = jnp.sum(free, dtype=jnp.int32)

    def explained() -> Scalar:
        if most <= 2 * _FEW:
            return _explained(problem, best, free, most, tol)
        return cond(
            largest_over_lanes(count) <= _FEW,
            lambda: _explained(problem, best, free, _FEW, tol),
            lambda: _explained(problem, best, free, most, tol),
        )

    gap = when((status == Status.converged.value) & (count > 1), explained, jnp.zeros_like(tol))
    missed = gap > jnp.sqrt(jnp.maximum(tol, epsilon(tol)))
    best = best._replace(error=jnp.where(missed, gap, best.error))
    return Outcome(best, jnp.where(missed, Status.stalled.value, status), steps)
