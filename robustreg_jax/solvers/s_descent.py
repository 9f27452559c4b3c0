"""Descent on an M-scale from one start (Salibian-Barrera and Yohai 2006).

A round holds the scale fixed, and takes Newton steps on the bisquare that has the same scores. Then
it computes the scale anew. The certificate is that of the bisquare, with the change in the scale.
"""

from dataclasses import replace
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax

from ..backend.control_flow import select, while_loop
from ..backend.types import CoefMask, Coefs, Rows, Scalar
from ..core.problem import CentredData, Problem, Start, centre
from ..linalg.arithmetic import divide, epsilon
from ..linalg.quantiles import median
from ..losses import MScaleLoss, SmoothLoss
from .loop import Limits, Report, Solver
from .smooth.rounds import RoundStart, newton_round

_DAMPING = 1e-2
_ROUND_STEPS = 6  # By then the scale has moved.
_EXACT_ULPS = 16  # A scale within so many units in the last place of the fit is zero.
_RARE = 0.25  # The largest share of the rows in which a rare column differs from its usual value.
_IGNORED = 0.4  # Of those rows.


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
        position = RoundStart(start.coef, level, jnp.full_like(level, _DAMPING), start.coef)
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
