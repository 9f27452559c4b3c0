"""The solver for L2E, for the structures and for the identity design."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp

from ...linalg.columns import Identity
from ...linalg.random import seed_of
from ...losses import L2E, Loss, SmoothLoss
from ...majorizer import about
from ...penalties import Regularizer
from ...problem import Iterate, Problem, Start
from ...terms import one_of
from ..certificate import centre
from ..loop import Limits, Report, Seeded
from ..starts.tournament import Offer, offered
from .descent import Method
from .point import Task, ordinary_sizes, total_error
from .sequences import noise_scale
from .starts import gather_starts
from .tour import Setting, run_route


class BlockDescent(Seeded[Offer, None]):
    """Steps on the coefficients and, for `L2E`, on its precision, which all lower one objective.

    `method="mm"` is Algorithm 1 of Liu, Chi and Lange (2023): the sharp majorization for the
    coefficients, and modified Newton steps on log τ. `"newton"` adds a move in all unknowns at
    once, which is kept if it gains. `"gradient"` is the older scheme of Chi and Chi (2022), with
    proximal gradient steps on both blocks.

    A nonconvex problem is descended from several robust starts, or once from `init`.
    """

    method: Method = eqx.field(default="newton", static=True)

    default_max_steps: ClassVar[int] = 20_000
    patience: ClassVar[int] = 0
    accepts: ClassVar[str] = "L2E and every smooth loss, with any structure and with X=None"
    copies_x: ClassVar[bool] = True
    structured: ClassVar[bool] = True

    def __check_init__(self) -> None:
        one_of("method", self.method, "newton", "mm", "gradient")

    def handles(self, loss: Loss, penalty: Regularizer) -> bool:
        return isinstance(loss, L2E | SmoothLoss)

    def begin(self, problem: Problem, start: Start | None) -> tuple[Offer, None]:
        return offered(problem, start), None

    def advance(
        self, problem: Problem, setup: Offer, state: None, limits: Limits
    ) -> tuple[None, Report]:
        data, scaled, no = centre(problem), isinstance(problem.loss, L2E), jnp.bool_(False)
        magnitude = data.spread + jnp.abs(problem.location()[0] - data.y_origin)
        design = about(problem, data.design.origin)
        task = Task(
            problem, design, data.y, data.spread, magnitude, ordinary_sizes(design), no, no | scaled
        )
        doubted = setup.start.tentative is not None and not problem.convex
        searching, noise = limits.live & (~setup.given | doubted), data.spread
        if scaled and isinstance(problem.X, Identity):
            noise = noise_scale(data.y, problem.weights, data.spread)
        starts = gather_starts(problem, setup, seed_of(self._key), searching)
        scale = 0 * noise if setup.start.step is None else setup.start.step
        setting = Setting(task, data, starts, scale, noise, searching)
        tour = run_route(setting, self.method, setup.start.explicit is not None, limits)
        best = tour.best
        iterate = Iterate(
            coef=best.face.coef,
            offset=data.offset(best.face.coef) + best.level,
            residual=best.residual,
            score=jnp.where(design.share > 0, best.slopes.at.score, 0),
            objective=best.objective,
            error=total_error(best),
            step=best.scale,
        )
        return None, Report(iterate, tour.steps, no, True, best.collapsed)
