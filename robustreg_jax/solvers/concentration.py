"""Descents from one start for the losses with a high breakdown point.

Fit the kept rows exactly, then keep the rows that suit that fit best, until they no longer change.
While the rows are fixed the problem is least squares in which the others have weight zero. So
nothing in a trimmed row, however wild, can cost digits or loosen the certificate.

A round holds the scale fixed, and takes Newton steps on the bisquare that has the same scores. Then
it computes the scale anew. The certificate is that of the bisquare, with the change in the scale.
"""

from dataclasses import replace
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax

from ..backend.arrays import CoefMask, Coefs, Rows, Scalar
from ..backend.control_flow import select, while_loop
from ..data.design import CentredDesign
from ..linalg.arithmetic import divide, epsilon
from ..linalg.quantiles import median
from ..linalg.sums import largest, smallest, together
from ..losses import MScaleLoss, SmoothLoss, SubsetLoss
from ..problem.linear import CentredData, Iterate, Problem, Start, centre
from .loop import Limits, Report, Solver
from .newton_steps import RoundStart
from .proximal_newton import newton_round
from .working_set import ROUND_STEPS

_DAMPING = 1e-3  # Least squares is its own model, so only a concave penalty needs any.
_TIE_ULPS = 16  # Residuals within this many units in the last place of the fit are tied.
_S_DAMPING = 1e-2
_ROUND_STEPS = 6  # By then the scale has moved.
_EXACT_ULPS = 16  # A scale within so many units in the last place of the fit is zero.
_RARE = 0.25  # The largest share of the rows in which a rare column differs from its usual value.
_IGNORED = 0.4  # Of those rows.


def trimmed_iterate(
    problem: Problem, kept: Rows, fit: Iterate, size: Scalar
) -> tuple[Iterate, Rows]:
    """The iterate for a least-squares `fit` of the `kept` rows, and the rows to keep next.

    The fit has all residuals, and `size` is that of its fitted values. The error grows by how far
    a kept residual exceeds a trimmed one, relative to their root mean square.
    """
    weights, distance, count = problem.weights, jnp.abs(fit.residual), jnp.sum(kept)
    worst, nearest = together(
        largest(jnp.where(kept > 0, distance, 0)),
        smallest(jnp.where(kept < weights, distance, jnp.inf), jnp.inf),
    )
    best = problem.loss_as(SubsetLoss).kept(fit.residual, weights)
    within = jnp.where(best > 0, fit.residual, 0)
    square = jnp.sum(best * within * within) / count
    overlap = jnp.maximum(worst - nearest - _TIE_ULPS * epsilon(size) * size, 0)
    iterate = fit._replace(
        residual=jnp.where(weights > 0, fit.residual, 0),
        score=divide(kept, count * problem.share) * jnp.where(kept > 0, fit.residual, 0),
        objective=square / 2 + problem.separable.value(fit.coef),
        error=jnp.maximum(
            fit.error,
            jnp.minimum(divide(overlap, jnp.sqrt(square), (overlap > 0).astype(overlap.dtype)), 1),
        ),
    )
    return iterate, best


class Subset(NamedTuple):
    """A fit, with its level about the origins that it was found for, and the rows to keep."""

    coef: Coefs
    level: Scalar
    origin: Coefs
    y_origin: Scalar
    kept: Rows

    def level_about(self, data: CentredData) -> Scalar:
        """The level for other origins."""
        shift = jnp.sum((data.design.origin - self.origin) * self.coef)
        return self.level + shift + (self.y_origin - data.y_origin)


def first_subset(problem: Problem, start: Start | None) -> tuple[Subset, Rows]:
    """For a start that has its intercept. It also returns the residuals."""
    assert start is not None and start.intercept is not None
    y_origin, zeros = start.intercept * float(problem.intercept), jnp.zeros_like(start.coef)
    fitted = CentredDesign(problem.X, zeros, problem.share).times(start.coef)
    residual = problem.y - y_origin - fitted
    kept = problem.loss_as(SubsetLoss).kept(residual, problem.weights)
    return Subset(start.coef, jnp.zeros_like(y_origin), zeros, y_origin, kept), residual


class _ConcentrationState(NamedTuple):
    subset: Subset
    damping: Scalar
    correlation: Coefs


class Concentration(Solver[None, _ConcentrationState]):
    """One descent from a start that has its intercept, which other solvers provide."""

    patience: ClassVar[int] = 240
    losses: ClassVar[tuple[type, ...]] = (SubsetLoss,)

    def begin(self, problem: Problem, start: Start | None) -> tuple[None, _ConcentrationState]:
        subset, residual = first_subset(problem, start)
        design = centre(problem.on_rows(subset.kept)).design
        correlation = design.correlate(design.share * jnp.where(subset.kept > 0, residual, 0))
        return None, _ConcentrationState(subset, jnp.full_like(subset.level, _DAMPING), correlation)

    def advance(
        self, problem: Problem, setup: None, state: _ConcentrationState, limits: Limits
    ) -> tuple[_ConcentrationState, Report]:
        subset, squares = state.subset, problem.on_rows(state.subset.kept)
        data = centre(squares)
        position = RoundStart(
            subset.coef, subset.level_about(data), state.damping, state.correlation
        )
        end = newton_round(squares, data, position, limits.within(ROUND_STEPS))
        (coef, level, damping, correlation), origin = end.position, data.design.origin
        # The residuals of the kept rows are those of the certificate, with all their digits.
        others = (
            problem.y
            - data.y_origin
            - level
            - CentredDesign(problem.X, origin, problem.share).times(coef)
        )
        fit = end.iterate._replace(
            residual=jnp.where(subset.kept > 0, end.iterate.residual, others)
        )
        iterate, best = trimmed_iterate(problem, subset.kept, fit, end.inner.error.size)
        kept = jnp.where((fit.error <= limits.tol) | end.inner.stuck, best, subset.kept)
        state = _ConcentrationState(
            Subset(coef, level, origin, data.y_origin, kept), damping, correlation
        )
        return state, Report(iterate, end.inner.steps, jnp.bool_(False))


def _with_rare_columns(problem: Problem, data: CentredData, position: RoundStart) -> RoundStart:
    """Refit the rare columns, such as dummies, of whose rows the start ignores many.

    No gradient leads back to those rows, but the median of their residuals does.
    """
    loss, weights, share = problem.loss_as(MScaleLoss), problem.weights, problem.share
    residual, origin = position.residual(data), data.design.origin
    scale = loss.value(residual, weights)
    ignored = jnp.where(loss.row_weights(residual, scale, weights) > 0, 0, share)
    own, lost = (
        problem.X.column_sums(rows, lambda x, o: [x != o], origin)[0] for rows in (share, ignored)
    )
    waiting = (
        (own < _RARE)
        & (lost > _IGNORED * own)
        & (problem.separable.column_slopes(position.coef) == 0)
    )

    def refit_next(
        state: tuple[Coefs, Rows, Scalar, CoefMask],
    ) -> tuple[Coefs, Rows, Scalar, CoefMask]:
        coef, residual, scale, waiting = state
        index = lax.argmax(waiting, 0, jnp.uint32)
        column = problem.X.columns(index[None])[:, 0] - origin[index]
        move = median(divide(residual, column), jnp.where(column != 0, weights, 0))
        moved = coef.at[index].add(move), residual - move * column
        new = loss.value(moved[1], weights)
        gain = scale - new + problem.separable.value(coef) - problem.separable.value(moved[0])
        return *select(gain > 0, (*moved, new), state[:3]), waiting.at[index].set(False)

    start = position.coef, residual, scale, waiting
    return position._replace(coef=while_loop(lambda state: jnp.any(state[3]), refit_next, start)[0])


class _SState(NamedTuple):
    position: RoundStart
    scale: Scalar
    tangent: SmoothLoss


class SDescent(Solver[CentredData, _SState]):
    """One descent from a start that has its intercept, which other solvers provide."""

    default_max_steps: ClassVar[int] = 2000
    patience: ClassVar[int] = 240
    losses: ClassVar[tuple[type, ...]] = (MScaleLoss,)
    accepts: ClassVar[str] = "SScale"

    def begin(self, problem: Problem, start: Start | None) -> tuple[CentredData, _SState]:
        assert start is not None and start.intercept is not None
        data, loss = centre(problem), problem.loss_as(MScaleLoss)
        level = (start.intercept - data.intercept(start.coef)) * float(problem.intercept)
        position = RoundStart(start.coef, level, jnp.full_like(level, _S_DAMPING), start.coef)
        position = _with_rare_columns(problem, data, position)
        residual = position.residual(data)
        scale, tangent = loss.tangent(residual, problem.weights)
        score = tangent.of_residuals(residual, False).score(residual, problem.weights)
        position = position._replace(correlation=data.design.correlate(problem.share * score))
        return data, _SState(position, scale, tangent)

    def advance(
        self, problem: Problem, setup: CentredData, state: _SState, limits: Limits
    ) -> tuple[_SState, Report]:
        data, own = setup, replace(problem, loss=state.tangent)
        end = newton_round(own, data, state.position, limits.within(_ROUND_STEPS))
        fit, weights = end.iterate, problem.weights
        scale, tangent = problem.loss_as(MScaleLoss).tangent(fit.residual, weights, state.scale)
        score = tangent.of_residuals(fit.residual, False).score(fit.residual, weights)
        penalty, rounding = problem.separable.value(fit.coef), epsilon(scale) * end.inner.error.size
        change = jnp.sqrt(
            divide(jnp.sum(weights * (score - fit.score) ** 2), jnp.sum(weights * score**2))
        )
        error = jnp.maximum(fit.error, jnp.minimum(change - divide(4 * rounding, scale), 1))
        # With a scale of zero there are no scores. It is optimal if the penalty is zero too.
        exact = scale <= _EXACT_ULPS * rounding
        error = jnp.where(exact, (penalty > 0).astype(error.dtype), error)
        iterate = fit._replace(
            score=jnp.where(exact, 0, score), objective=scale + penalty, error=error, scale=scale
        )
        report = Report(iterate, end.inner.steps, jnp.bool_(False), collapsed=exact)
        return _SState(end.position, scale, tangent), report
