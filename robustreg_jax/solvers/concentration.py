"""Descents from one start for the losses with a high breakdown point.

`MultiStart` finishes its best fits with these. Both turn their loss into a smooth one for the
length of a round, and leave that round to `newton_steps`.
"""

from dataclasses import replace
from typing import ClassVar, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import lax

from ..backend.arrays import CoefMask, Coefs, Flag, Rows, Scalar
from ..backend.control_flow import select, while_loop
from ..data.design import CentredDesign
from ..linalg.arithmetic import Ulps, divide, epsilon, rounding
from ..linalg.quantiles import median
from ..linalg.sums import largest, smallest, together
from ..losses import MScaleLoss, SmoothLoss, SubsetLoss
from ..problem.linear import CentredData, Iterate, Problem, Standing, Start, centre, margin_by_error
from .loop import Limits, Report, Solver
from .newton_steps import Position, SmoothObjective, smooth_round
from .working_set import ROUND_STEPS, Candidates

_FIRST_DAMPING = 1e-3  # The starts are near a minimum, so the first step is nearly Newton's.
_Refit: TypeAlias = tuple[Coefs, Rows, Scalar]
"""These are coefficients, their residuals and their objective."""


def trimmed_iterate(
    problem: Problem, kept: Rows, fit: Iterate, size: Scalar
) -> tuple[Iterate, Rows]:
    """Return the iterate for a least-squares `fit` of the `kept` rows, and the rows to keep next.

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
    overlap = jnp.maximum(worst - nearest - rounding(size, Ulps.sum), 0)
    overlap = divide(overlap, jnp.sqrt(square), jnp.sign(overlap))
    iterate = fit._replace(
        residual=jnp.where(weights > 0, fit.residual, 0),
        score=divide(kept, count * problem.share) * jnp.where(kept > 0, fit.residual, 0),
        objective=square / 2 + problem.separable.value(fit.coef),
        error=jnp.maximum(fit.error, jnp.minimum(overlap, 1)),
    )
    return iterate, best


class Subset(NamedTuple):
    """The rows to keep, and the origins that a fit's intercept was last measured from."""

    kept: Rows
    origin: Coefs
    y_origin: Scalar

    @staticmethod
    def of(problem: Problem, start: Start | None) -> tuple["Subset", Position, Rows]:
        """Return the rows that suit a start with an intercept, its position and its residuals."""
        assert start is not None and start.intercept is not None
        y_origin, zeros = start.intercept * float(problem.intercept), jnp.zeros_like(start.coef)
        fitted = CentredDesign(problem.X, zeros, problem.share).times(start.coef)
        residual = problem.y - y_origin - fitted
        kept = problem.loss_as(SubsetLoss).kept(residual, problem.weights)
        position = Position.at(start.coef, jnp.zeros_like(y_origin), _FIRST_DAMPING)
        return Subset(kept, zeros, y_origin), position, residual

    def intercept_for(self, data: CentredData, position: Position) -> Scalar:
        """Measure the position's intercept from the origins of these data."""
        shift = jnp.sum((data.design.origin - self.origin) * position.coef)
        return position.intercept + shift + (self.y_origin - data.y_origin)


class Concentration(Solver[None, tuple[Subset, Position]]):
    """Concentration steps for a trimmed loss, from a start that has its intercept.

    A step fits the kept rows exactly, and then keeps the rows that suit that fit best. While the
    rows are fixed the problem is least squares in which the others have weight zero. So nothing in
    a trimmed row, however wild, can cost digits or loosen the certificate.
    """

    patience: ClassVar[int] = 240
    losses: ClassVar[tuple[type, ...]] = (SubsetLoss,)

    def begin(self, problem: Problem, start: Start | None) -> tuple[None, tuple[Subset, Position]]:
        subset, position, residual = Subset.of(problem, start)
        data, score = centre(problem.on_rows(subset.kept)), jnp.where(subset.kept > 0, residual, 0)
        return None, (subset, position.with_scores(data, score))

    def advance(
        self, problem: Problem, setup: None, state: tuple[Subset, Position], limits: Limits
    ) -> tuple[tuple[Subset, Position], Report]:
        (subset, position), squares = state, problem.on_rows(state[0].kept)
        data = centre(squares)
        intercept = subset.intercept_for(data, position)
        candidates = Candidates.of(position.candidates.correlation)
        position = position._replace(intercept=intercept, candidates=candidates)
        objective, origin = SmoothObjective.of(squares, data.spread), data.design.origin
        position, fit, end = smooth_round(objective, data, position, limits.within(ROUND_STEPS))
        # The residuals of the kept rows are those of the certificate, with all their digits.
        fitted = CentredDesign(problem.X, origin, problem.share).times(fit.coef)
        others = problem.y - data.y_origin - position.intercept - fitted
        fit = fit._replace(residual=jnp.where(subset.kept > 0, fit.residual, others))
        iterate, best = trimmed_iterate(problem, subset.kept, fit, end.error.size)
        kept = jnp.where((fit.error <= limits.tol) | end.stuck, best, subset.kept)
        return (Subset(kept, origin, data.y_origin), position), Report(iterate, end.steps)


class _SState(NamedTuple):
    position: Position
    noise_scale: Scalar
    tangent: SmoothLoss
    objective: Scalar
    error: Scalar
    majorizes: Flag
    """It says that Newton's steps have failed, and so each round is one step of MM."""


class SDescent(Solver[CentredData, _SState]):
    """A descent of an M-scale, from a start that has its intercept.

    A round holds the scale fixed, and takes Newton steps on the bisquare that has the same scores.
    Then it computes the scale anew. The certificate is that of the bisquare, with the change that
    the new scale makes to the scores.

    Beside a penalty, those steps can lead away from a minimum. Once a round gains nothing, each is
    one step of reweighted least squares, whose parabolas lie above the M-scale itself.
    """

    round_steps: ClassVar[int] = 6
    """After this many steps the scale has moved, and is renewed."""
    rare_share: ClassVar[float] = 0.25
    """A column is rare if it differs from its usual value in less than this share of the rows."""
    ignored_share: ClassVar[float] = 0.4
    """A rare column is refitted if the start gives no weight to this share of those rows."""

    patience: ClassVar[int] = 240
    losses: ClassVar[tuple[type, ...]] = (MScaleLoss,)

    def _refit_rare_columns(self, problem: Problem, data: CentredData, start: Position) -> Coefs:
        """Refit the rare columns, such as dummies, of whose rows the start ignores many.

        No gradient leads back to those rows, but the median of their residuals does.
        """
        loss, weights, penalty = problem.loss_as(MScaleLoss), problem.weights, problem.separable
        residual, origin = start.residual(data), data.design.origin
        noise_scale = loss.value(residual, weights)
        ignored = jnp.where(loss.row_weights(residual, noise_scale, weights) > 0, 0, problem.share)
        unusual, lost = (
            problem.X.column_sums(rows, lambda x, usual: [x != usual], origin)[0]
            for rows in (problem.share, ignored)
        )
        neglected = (unusual < self.rare_share) & (lost > self.ignored_share * unusual)

        def refit_next(state: tuple[_Refit, CoefMask]) -> tuple[_Refit, CoefMask]:
            (coef, residual, value), waiting = state
            index = lax.argmax(waiting, 0, jnp.uint32)
            column = problem.X.columns(index[None])[:, 0] - origin[index]
            move = median(divide(residual, column), jnp.where(column != 0, weights, 0))
            coef, residual = coef.at[index].add(move), residual - move * column
            new = coef, residual, loss.value(residual, weights) + penalty.value(coef)
            return select(new[2] < value, new, state[0]), waiting.at[index].set(False)

        first = start.coef, residual, noise_scale + penalty.value(start.coef)
        waiting = neglected & (penalty.column_slopes(start.coef) == 0)
        return while_loop(lambda state: jnp.any(state[1]), refit_next, (first, waiting))[0][0]

    def begin(self, problem: Problem, start: Start | None) -> tuple[CentredData, _SState]:
        assert start is not None and start.intercept is not None
        data = centre(problem)
        intercept = (start.intercept - data.intercept(start.coef)) * float(problem.intercept)
        position = Position.at(start.coef, intercept, _FIRST_DAMPING)
        position = position._replace(coef=self._refit_rare_columns(problem, data, position))
        residual = position.residual(data)
        noise_scale, tangent = problem.loss_as(MScaleLoss).tangent(residual, problem.weights)
        score = tangent.of_residuals(residual, False).score(residual, problem.weights)
        position, unknown = position.with_scores(data, score), jnp.full_like(noise_scale, jnp.inf)
        objective = noise_scale + problem.separable.value(position.coef)
        return data, _SState(position, noise_scale, tangent, objective, unknown, jnp.bool_(False))

    def advance(
        self, problem: Problem, setup: CentredData, state: _SState, limits: Limits
    ) -> tuple[_SState, Report]:
        bisquare = SmoothObjective.of(replace(problem, loss=state.tangent), setup.spread)
        left = limits.within(jnp.where(state.majorizes, 1, jnp.int32(self.round_steps)))
        damping = jnp.where(state.majorizes, 1, state.position.damping)
        start = state.position._replace(damping=damping)
        position, fit, end = smooth_round(bisquare, setup, start, left)
        loss, weights = problem.loss_as(MScaleLoss), problem.weights
        scale, tangent = loss.tangent(fit.residual, weights, state.noise_scale)
        score = tangent.of_residuals(fit.residual, False).score(fit.residual, weights)
        change = divide(jnp.sum(weights * (score - fit.score) ** 2), jnp.sum(weights * score**2))
        excused = divide(4 * epsilon(scale) * end.error.size, scale)
        error = jnp.maximum(fit.error, jnp.minimum(jnp.sqrt(change) - excused, 1))
        # With a scale of zero there are no scores. It is optimal if the penalty is zero too.
        exact = scale <= rounding(end.error.size, Ulps.sum)
        penalty = problem.separable.value(fit.coef)
        error, score = jnp.where(exact, jnp.sign(penalty), error), jnp.where(exact, 0, score)
        iterate = fit._replace(score=score, objective=scale + penalty, error=error, scale=scale)
        margin = margin_by_error(rounding(iterate.objective, Ulps.sum), error, state.error)
        gains = Standing(iterate.objective).beats(Standing(state.objective), margin)
        moved = _SState(position, scale, tangent, iterate.objective, error, state.majorizes)
        state = select(gains | state.majorizes, moved, state._replace(majorizes=jnp.bool_(True)))
        return state, Report(iterate, end.steps, collapsed=exact)
