"""`BlockDescent` (Liu, Chi and Lange 2023): centre the data, gather starts, and run the restarts.

All of that is one round of the shared loop, as each descent has a stopping test of its own.
"""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp

from ...core.majorizer import centred_copy
from ...core.problem import Iterate, Problem, centre
from ...linalg.arithmetic import epsilon
from ...linalg.random import seed_of
from ...linalg.sequences import noise_scale
from ...losses import ROWWISE, Loss, PolyhedralLoss, ScaleLoss
from ...penalties import Regularizer
from ...terms import one_of
from ..loop import Limits, Report
from ..starts.finish import GivenStart, SeededSolver
from .descent import BlockStart, Method
from .dual import dual_descent
from .iterate import BlockProblem, ordinary_sizes, total_error
from .restarts import RestartSetup, Source, gather_starts, run_restarts


class BlockDescent(SeededSolver):
    """The solver for `L2E`, for the structures and for `X=None`.

    It takes turns between the coefficients and, for `L2E`, the precision τ. Every step lowers the
    objective. A nonconvex problem is descended from several robust starts, or once from `init`.

    Args:
        method: "mm" is Algorithm 1 of Liu, Chi and Lange (2023): the sharp majorization for the
            coefficients, and modified Newton steps on log τ. "newton" adds a move in all unknowns
            at once, which is kept if it gains. "gradient" is the older scheme of Chi and Chi
            (2022), with proximal gradient steps on both blocks.
    """

    method: Method = eqx.field(default="newton", static=True)

    default_max_steps: ClassVar[int] = 20_000
    losses: ClassVar[tuple[type, ...]] = (ScaleLoss, *ROWWISE)
    accepts: ClassVar[str] = (
        "L2E and every smooth loss, with any structure and with X=None, and Rank, Absolute and "
        "Quantile with a convex structure other than Distance"
    )
    structured: ClassVar[bool] = True
    vectors: ClassVar[int] = 400

    def __check_init__(self) -> None:
        one_of("method", self.method, "newton", "mm", "gradient")

    def handles(self, loss: Loss, penalty: Regularizer) -> bool:
        linear = isinstance(loss, PolyhedralLoss) and penalty.convex and penalty.polyhedral
        return linear or super().handles(loss, penalty)

    def advance(
        self, problem: Problem, setup: GivenStart, state: None, limits: Limits
    ) -> tuple[None, Report]:
        data, scaled, no = centre(problem), isinstance(problem.loss, ScaleLoss), jnp.bool_(False)
        magnitude = data.spread + jnp.abs(problem.location()[0] - data.y_origin)
        design = centred_copy(problem, data.design.origin)
        task = BlockProblem(
            problem, design, data.y, data.spread, magnitude, ordinary_sizes(design), no, no | scaled
        )
        if isinstance(problem.loss, PolyhedralLoss):
            points = gather_starts(problem, setup, seed_of(self._key), no)
            coef = jnp.where(setup.given, points.coef[Source.given], points.coef[Source.null])
            coef = coef - jnp.mean(coef) if problem.floats else coef
            assert setup.start.intercept is not None
            level = (setup.start.intercept - data.intercept(coef)) * float(problem.intercept)
            start = BlockStart(
                problem.penalty.projector().first_active_set(coef), level, data.spread
            )
            return None, Report(
                *dual_descent(task, data, self.method, start, setup.start, limits), no
            )
        doubted = setup.start.tentative is not None and not problem.convex
        searching, noise = limits.live & (~setup.given | doubted), data.spread
        if scaled and problem.X.identity:
            noise = noise_scale(data.y, problem.weights, data.spread)
        starts = gather_starts(problem, setup, seed_of(self._key), searching)
        scale = 0 * noise if setup.start.scale is None else setup.start.scale
        setting = RestartSetup(task, data, starts, scale, noise, searching)
        end = run_restarts(setting, self.method, setup.start.explicit is not None, limits)
        best = end.best
        # An error of 1 switches the derivatives off, which a wide gap alone must not.
        most = jnp.where(problem.convex & (best.error < 1), 1 - epsilon(best.error), 1)
        iterate = Iterate(
            coef=best.active.coef,
            intercept=data.intercept(best.active.coef) + best.level,
            residual=best.residual,
            score=jnp.where(design.share > 0, best.slopes.at.score, 0),
            objective=best.objective,
            error=jnp.minimum(total_error(task, best), most),
            scale=best.scale,
        )
        return None, Report(iterate, end.steps, no, True, best.collapsed)
