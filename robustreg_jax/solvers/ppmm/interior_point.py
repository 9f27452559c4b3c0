"""An interior-point method for one of many small quantile fits (Portnoy and Koenker 1997).

Every lane takes about the same dozen steps, and a step has no inner loop. That suits a batch, where
PPMM's lanes would wait for each other. The steps are the predictors and correctors of Mehrotra
(1992). A lane with a penalty is left unsolved.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...backend.control_flow import while_loop
from ...backend.types import Count, Flag, Rows, Scalar, Vector
from ...core.design import deviation
from ...core.problem import Iterate, Outcome, Problem, Start, centre
from ...core.solution import Status
from ...linalg.arithmetic import epsilon, or_one
from ...linalg.sums import dot
from ...losses import CAP, Pinball, capped_mean
from ..certificate import PrimalDual, relative_error
from ..loop import Limits

_MOST_ROWS, _MOST_COLUMNS = 2048, 16
_MOST_STEPS = 30
_MARGIN = 10  # The loss at the start, which the gap is measured by, may exceed the last by this.
_TO_BOUNDARY = 0.9995  # The part of the way there that a step may go.


def suits_interior_point(problem: Problem) -> bool:
    """Whether it is a quantile fit of a small X."""
    small = len(problem.y) <= _MOST_ROWS and problem.width <= _MOST_COLUMNS
    return small and problem.convex and problem.geometry.plain and isinstance(problem.loss, Pinball)


class _Interior(NamedTuple):
    """A point, or a move. The residuals are `above` less `below`."""

    vector: Vector
    """The coefficients and the level."""
    part: Rows
    """Where each score lies between the two slopes of the loss, from 0 to 1."""
    below: Rows
    above: Rows

    def moved(self, move: "_Interior", present: Bool[Array, " n"]) -> "_Interior":
        """As far along the move as stays inside, which may differ for the scores."""
        in_scores = jnp.maximum(-move.part / self.part, move.part / (1 - self.part))
        in_residuals = jnp.maximum(-move.below / self.below, -move.above / self.above)
        dual, primal = (
            _TO_BOUNDARY / jnp.maximum(jnp.max(jnp.where(present, own, 0)), _TO_BOUNDARY)
            for own in (in_scores, in_residuals)
        )
        lengths = primal, jnp.where(present, dual, 0), *[jnp.where(present, primal, 0)] * 2
        return _Interior(
            *(own + length * step for own, length, step in zip(self, lengths, move, strict=True))
        )

    def gap(self, share: Rows) -> Scalar:
        return jnp.sum(share * (self.part * self.below + (1 - self.part) * self.above))


def interior_point(problem: Problem, start: Start | None, limits: Limits) -> Outcome:
    """Nearly collinear columns are left unsolved too, for the solver that checks those."""
    loss, share, X = problem.loss_as(Pinball), problem.share, problem.X.whole()
    (low, high), present, data = loss.slopes, share > 0, centre(problem)
    # With an origin that ignores the weights, lanes that share X share these columns too.
    origin = problem.X.robust_origin(jnp.ones(len(X), X.dtype)) * float(problem.centred)
    A = jnp.pad(X - origin[None], ((0, 0), (0, 1)), constant_values=float(problem.intercept))
    products, size = (A[:, :, None] * A[:, None]).reshape(len(A), -1), A.shape[1]
    middle, eye = -low / (high - low), jnp.eye(size, dtype=A.dtype)

    def factored(mass: Rows) -> Float[Array, "k k"]:
        gram = dot(mass, products).reshape(size, size)
        return lax.linalg.cholesky(gram + jnp.where(jnp.diagonal(gram)[None] == 0, eye, 0))

    def step(state: tuple[_Interior, Count, Flag]) -> tuple[_Interior, Count, Flag]:
        point, steps, _ = state
        _, part, below, above = point
        give = 1 / (above / (1 - part) + below / part)
        factor = factored(share * give)

        def towards(lower: Rows, upper: Rows) -> _Interior:
            """The Newton move that changes the two complementary products by so much."""
            force = lower / part - upper / (1 - part)
            vector = jax.scipy.linalg.cho_solve(
                (factor, True), dot(share * (give * force + part - middle), A)
            )
            own = give * (force - dot(A, vector))
            return _Interior(
                vector, own, (lower - below * own) / part, (upper + above * own) / (1 - part)
            )

        lower, upper, gap = -part * below, -(1 - part) * above, point.gap(share)
        first = towards(lower, upper)
        aim = gap / 2 * (point.moved(first, present).gap(share) / gap) ** 3
        second = towards(
            lower + aim - first.part * first.below, upper + aim + first.part * first.above
        )
        point = point.moved(second, present)
        running = (point.gap(share) > goal) & (steps + 1 < jnp.minimum(limits.steps, _MOST_STEPS))
        return point, steps + 1, running

    coef = jnp.zeros_like(origin) if start is None else start.coef
    residual = jnp.where(present, data.y - dot(A[:, :-1], coef), 0)
    level = jnp.sum(share * jnp.clip(residual, -CAP * data.spread, CAP * data.spread))
    residual = jnp.where(present, residual - level * float(problem.intercept), 0)
    typical = or_one(capped_mean(residual, share, data.spread))
    goal = limits.tol * typical * middle * (1 - middle) / _MARGIN
    sides = (jnp.maximum(own, 0) + typical / 2 for own in (-residual, residual))
    first = _Interior(jnp.append(coef, level), jnp.full_like(share, middle), *sides)
    free = jnp.all(problem.separable.factor * problem.separable.lam == 0)
    live = limits.live & free & (limits.steps > 0)
    end, steps, _ = while_loop(lambda state: state[2], step, (first, jnp.int32(0), live))

    coef, score = end.vector[:-1], jnp.where(present, low + (high - low) * end.part, 0)
    residual = jnp.where(present, data.y - dot(A[:, :-1], coef), 0)
    fit = loss.fit(residual, score, problem.weights, data.spread)
    norm = deviation(dot(share, A[:, :-1]), dot(share, A[:, :-1] ** 2), problem.centred)
    pair = PrimalDual(coef, score, fit, dot(share * score, A[:, :-1]), norm, jnp.zeros_like(coef))
    error = relative_error(problem, data.spread, pair).total
    root = factored(share)
    pivots = jnp.diagonal(root) ** 2 / jnp.sum(root * root, axis=1)
    sound = live & (error <= limits.tol) & (jnp.min(pivots) > epsilon(error) ** 0.5)
    best = Iterate(
        coef, data.y_origin - jnp.sum(origin * coef), residual, score, fit.value, error, typical
    )
    return Outcome(best, jnp.where(sound, jnp.int32(Status.converged), Status.stalled.value), steps)
