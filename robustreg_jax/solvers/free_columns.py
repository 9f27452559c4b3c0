"""A second test after a solve, on the span of the *free* columns, which no penalty or bound holds.

The certificate bounds the gradient in each column. That says little about a combination of columns
in which the loss has almost no curvature, and there are two causes of those:

- The columns almost cancel. Newton steps cannot see that either, as a Gram matrix has only half the
  digits of its columns. But at a solution the scores ψ are orthogonal to the whole span.
- The combination moves only rows whose loss fades away, as if it separates two classes or picks
  out counts of zero. Then there is no minimum (Albert and Anderson 1984).

Both show in a regression of the scores on the columns, which a QR factorization does with all the
digits. It takes the rows in chunks, and stops once those show curvature in every direction.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..backend.arrays import CoefMask, Coefs, Flag, Matrix, RowIndex, Rows, Scalar, Vector
from ..backend.control_flow import cond, largest_over_lanes, when
from ..data.design import CentredDesign, Dense
from ..linalg.arithmetic import DEPENDENT, divide, epsilon, rounding
from ..linalg.hessians import triangular_factor
from ..linalg.sorting import top_indices
from ..linalg.sums import together, total
from ..losses import ROWWISE, Expansion, PolyhedralLoss, Rowwise
from ..problem.linear import SMALL_DESIGN, Iterate, Outcome, Problem, Status
from ..problem.model import ModelProblem

_FEW, _MOST = 32, 192  # Columns are padded to one of these counts, and any more are not checked.
_FADED = 0.1  # A row's loss has begun to fade if it bends by less than this part of a usual score.
_FAR = 32  # Such a row fades on if this many Newton steps take three quarters of that bend away.
_ENDLESS = 1e4  # A penalty that has not risen after this multiple of a move never will.
_ALONE = 0.9  # A direction belongs to those rows if they hold this part of its curvature.


def _bend(at: Expansion) -> Rows:
    """Return a curvature that vanishes only where the loss is flat."""
    return jnp.maximum(jnp.abs(at.curvature), jnp.abs(at.score))


class _Regression(NamedTuple):
    """A weighted regression on a constant and some columns, which are scaled by `inverse_norm`."""

    design: CentredDesign
    mass: Rows
    inverse_norm: Vector
    """It is zero for a column that takes no part."""

    def fitted(self, scaled: Vector) -> Rows:
        coef = scaled * self.inverse_norm
        return coef[0] + self.design.times(coef[1:])

    def correlate(self, rows: Rows) -> Vector:
        rows *= self.mass
        return self.inverse_norm * jnp.append(jnp.sum(rows), self.design.correlate(rows))

    def triangle(self, target: Rows, enough: Scalar) -> tuple[Float[Array, "k k"], Flag]:
        """Return the factor R of the columns and the target, and whether no pivot² is below
        `enough`. If none is, R may hold only a sample of the rows.
        """
        (X, origin, _), scales = self.design, jnp.append(self.inverse_norm, jnp.ones_like(enough))

        def read(rows: RowIndex) -> Matrix:
            block = jnp.ones_like(target[rows]), X.rows(rows) - origin[None], target[rows]
            return jnp.column_stack(block) * scales[None]

        def is_curved(triangle: Array) -> Flag:
            return jnp.all((jnp.diagonal(triangle)[:-1] ** 2 > enough) | (self.inverse_norm == 0))

        # A tiny ridge takes the place of pivoting: it silences the exactly dependent combinations.
        ridge = epsilon(target) ** DEPENDENT * jnp.eye(scales.size, dtype=target.dtype)
        triangle = triangular_factor(read, self.mass, ridge, is_curved)
        return triangle, is_curved(triangle)


def _has_digits(problem: Problem, best: Iterate, fitted: Scalar, tol: Scalar) -> Flag:
    """Whether the scores are more than the noise that an exact fit or separated classes leave."""
    share, score, eps = problem.share, best.score, epsilon(tol)
    floor = eps**0.5 * problem.location()[1] + rounding(fitted)
    if isinstance(problem.loss, PolyhedralLoss):
        return best.objective > floor
    if problem.loss.classifies and isinstance(loss := problem.residual_loss, Rowwise):
        return jnp.sum(share * score * score) > tol * jnp.maximum(loss.least_score(score), 1) ** 2
    noise = floor * score / best.residual
    return jnp.sum(jnp.where(score != 0, share * (score * score - noise * noise), 0)) > 0


def _may_fade(problem: Problem) -> bool:
    """Whether a row's loss can fall for ever, as those of labels and of counts can."""
    return isinstance(problem.loss, ROWWISE) and not problem.loss.has_units


def _escapes(
    problem: Problem,
    residual: Rows,
    regression: _Regression,
    factor: Float[Array, "k k"],
    newton: Vector,
    endless: Bool[Array, " k"],
) -> Flag:
    """Whether the `newton` step leads some rows on into a flat tail, and nothing holds it back."""
    loss, move = problem.loss_as(Rowwise), regression.fitted(newton)
    at = jax.vmap(loss.expand)(jnp.stack([residual, residual - _FAR * move]))
    near, far = _bend(at)
    fading = (near < _FADED * loss.least_score(move)) & (far < near / 4)
    # A fit to the moves of those rows alone is rid of what was left to do in the other rows.
    correlation = regression.correlate(jnp.where(fading, move, 0))
    direction = jax.scipy.linalg.cho_solve((factor, False), correlation)
    move = regression.fitted(jnp.where(endless, direction, 0))
    terms = jnp.stack([near * move * move, at.score[0] * move]) * problem.share[None]
    terms = jnp.where(problem.share[None] > 0, terms, 0)
    (curvature, pull), of_fading = jnp.sum(terms, 1), jnp.sum(jnp.where(fading[None], terms, 0), 1)
    # A leverage point can hold all the curvature too, but then the other rows pull against it.
    return (of_fading[0] > _ALONE * curvature) & (pull > of_fading[1] / 3)


def _examined(
    problem: Problem, best: Iterate, free: CoefMask, tol: Scalar, size: int
) -> tuple[Scalar, Flag]:
    """Regress the scores on so many of the free columns, those with the largest coefficients.

    Return the R², which for least squares is the relative gap, and whether there is no minimum.
    """
    X, share, score, index = problem.X, problem.share, best.score, slice(None)
    if size < problem.width or X.sparse:
        index = top_indices(jnp.where(free, jnp.abs(best.coef), -1), size)
        X = Dense(X.columns(index))
    mass = measure = jnp.where(score != 0, share, 0)
    enough = jnp.full_like(tol, epsilon(tol) ** 0.5)
    if _may_fade(problem):  # The regression is then Newton's step.
        loss = problem.loss_as(Rowwise)
        bend = jnp.where(share > 0, _bend(loss.expand(best.residual)), 0)
        mass, score = share * bend, divide(score, bend)
        measure = share * jnp.sum(mass)
        # A gradient within the tolerance can come from one faded row, which has √n times that bend.
        unit = jnp.maximum(divide(loss.least_score(score), jnp.sum(mass)), 1)
        enough = unit * (enough + 4 * tol * len(share) ** 0.5)
    origin = X.robust_origin(measure) * float(problem.centred)
    whole, squares = together(total(measure), total(mass * score * score))
    norm = jnp.where(free[index], X.norms(origin, measure, False), 0)
    inverse_norm = divide(1, jnp.append(jnp.sqrt(whole) * float(problem.centred), norm))
    regression = _Regression(CentredDesign(X, origin, share), mass, inverse_norm)

    length = jnp.sqrt(squares)
    triangle, curved = regression.triangle(divide(score, length), enough)
    factor, projection = triangle[:-1, :-1], triangle[:-1, -1]
    has_digits = _has_digits(problem, best, jnp.sum(jnp.abs(best.coef[index]) * norm), tol)
    explained = jnp.where(has_digits & ~curved, jnp.sum(projection**2), 0)
    if not _may_fade(problem):
        return explained, jnp.bool_(False)

    def escapes() -> Flag:
        newton = length * jax.scipy.linalg.solve_triangular(factor, projection)
        endless = jnp.append(True, problem.penalty.endless(best.coef)[index])
        return _escapes(problem, best.residual, regression, factor, newton, endless)

    return explained, when(~curved, escapes, jnp.bool_(False))


def _falls_along_ray(problem: Problem, best: Iterate) -> Flag:
    """Whether one of a few plain moves lowers the loss of each row that it touches, at no penalty.

    One doubles the fit, which helps if that separates the classes. Under a structure two more take
    the greatest or the least coefficients further out, as at the ends of a monotone curve.
    """
    coef, penalty, loss = best.coef, problem.penalty, problem.loss_as(Rowwise)
    rays, fitted = coef[None], problem.response - best.residual
    if isinstance(problem, ModelProblem):
        moves = (problem.fitted(2 * coef) - fitted)[None]
    elif problem.structured:
        top, bottom = jnp.max(coef) - 1, jnp.min(coef) + 1
        ends = jnp.stack([jnp.maximum(coef - top, 0), jnp.minimum(coef - bottom, 0)])
        rays, moves = jnp.vstack([rays, ends]), jnp.vstack([fitted, problem.X.times(ends)])
    else:
        moves = fitted[None]

    def falls(ray: tuple[Coefs, Rows]) -> Flag:
        direction, move = ray
        gains = loss.score(best.residual - move, problem.weights) * move
        helps = jnp.all((gains >= 0) & (best.score * move >= 0)) & jnp.any(gains > 0)
        near, far = lax.map(penalty.extended_value, jnp.stack([coef, coef + _ENDLESS * direction]))
        return helps & jnp.any(direction != 0) & (far <= near + rounding(near))

    return jnp.any(lax.map(falls, (rays, moves)))


def _on_free_columns(
    problem: Problem, best: Iterate, tol: Scalar, live: Flag
) -> tuple[Scalar, Flag]:
    """Return what `_examined` does, if there are enough free columns to examine."""
    nothing = jnp.zeros_like(tol), jnp.bool_(False)
    if type(problem) is not Problem or problem.X.identity:
        return nothing
    (n, p), free = problem.X.shape, problem.penalty.free(best.coef)
    most = min(p if n * p <= SMALL_DESIGN else max(int(problem.copy_share * p), 1), _MOST)
    most, least = min(most, problem.X.most_dense_columns(1)), 1 if _may_fade(problem) else 2
    if free is None or most < least:
        return nothing
    count = jnp.sum(free, dtype=jnp.int32)

    def examined() -> tuple[Scalar, Flag]:
        few, many = (partial(_examined, problem, best, free, tol, size) for size in (_FEW, most))
        return many() if most <= 2 * _FEW else cond(largest_over_lanes(count) <= _FEW, few, many)

    return when(live & (count >= least), examined, nothing)


def checked_on_free_columns(problem: Problem, outcome: Outcome, tol: Scalar) -> Outcome:
    """Correct the status of a solve that has ended.

    - It is `unbounded` if the loss falls for ever along a ray, or a combination of free columns.
    - It is `stalled` if those columns explain more than √tol of the scores.
    """
    (best, status, steps), rough = outcome, jnp.sqrt(jnp.maximum(tol, epsilon(tol)))
    # On its way to infinity a solver may run out of digits just short of the tolerance.
    converged = status == Status.converged.value
    ended = converged | ((best.error <= rough) & _may_fade(problem))
    gap, escapes = _on_free_columns(problem, best, tol, ended)
    if _may_fade(problem) and (problem.loss.classifies or problem.structured):
        escapes |= ended & _falls_along_ray(problem, best)
    missed = converged & ~escapes & (gap > rough)
    status = jnp.where(escapes, Status.unbounded.value, status)
    best = best._replace(error=jnp.where(missed, gap, best.error))
    return Outcome(best, jnp.where(missed, Status.stalled.value, status), steps)
