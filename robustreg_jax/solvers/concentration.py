"""Concentration steps from one start (Alfons, Croux and Gelper 2013).

Fit the kept rows exactly, then keep the rows that suit that fit best, until they no longer change.
While the rows are fixed the problem is least squares in which the others have weight zero. So
nothing in a trimmed row, however wild, can cost digits or loosen the certificate.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ..backend.types import Coefs, Rows, Scalar
from ..core.design import CentredDesign
from ..core.problem import CentredData, Iterate, Problem, Start, centre
from ..linalg.arithmetic import divide, epsilon
from ..linalg.sums import largest, smallest, together
from ..losses import SubsetLoss
from .loop import Limits, Report, Solver
from .smooth.rounds import RoundStart, newton_round
from .working_set import ROUND_STEPS

_DAMPING = 1e-3  # Least squares is its own model, so only a concave penalty needs any.
_TIE_ULPS = 16  # Residuals within this many units in the last place of the fit are tied.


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
