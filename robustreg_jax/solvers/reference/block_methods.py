"""The two published schemes for L2E, which `BlockDescent` runs as "mm" and "gradient".

Both let the coefficients settle before the precision τ has its turn, and neither moves the two
blocks together. They share the prox, the certificate and the restarts with the default steps.
"""

import jax.numpy as jnp
import numpy as np

from ...backend.arrays import Coefs, Count, Flag, Rows, Scalar
from ...backend.control_flow import while_loop
from ...linalg.arithmetic import divide, epsilon
from ...losses import ScaleLoss
from ..block_iterate import BlockProblem
from ..block_steps import BlockMove, BlockState, BlockSteps, MovePlan
from ..loop import Limits


class MajorizationSteps(BlockSteps):
    """Algorithm 1 of Liu, Chi and Lange (2023).

    It minimizes the sharp majorizer in the coefficients, and takes modified Newton steps on log τ.
    """

    patience: int = 1000
    restart_steps: int = np.iinfo(np.int32).max
    block_steps: int = 100
    """A block's turn has at most this many steps, which are N_β and N_η in the paper."""
    block_error: float = 1e-3
    """The coefficients have settled once their error is this part of the error in the scale."""

    def has_moves(self, task: BlockProblem) -> bool:
        """Say whether it takes a move to minimize the majorizer. For a sequence the prox does."""
        return not task.design.X.identity

    def move(self, task: BlockProblem, state: BlockState) -> BlockMove:
        zero = jnp.zeros_like(state.inflation)
        if not self.has_moves(task):
            return BlockMove(jnp.zeros_like(state.here.active.coef), zero, zero)
        return self.newton_move(task, state)._replace(log_precision=zero)

    def takes_tie(self, task: BlockProblem, state: BlockState, error: Scalar) -> bool:
        return True

    def next_plan(self, task: BlockProblem, plan: MovePlan, taken: Flag) -> MovePlan:
        return plan._replace(moves=taken & self.has_moves(task))

    def next_scale(
        self, task: BlockProblem, state: BlockState, residual: Rows, scale: Scalar, limits: Limits
    ) -> Scalar:
        """If it is the scale's turn, step until |Δ log τ| ≤ tol/4 or the scale collapses."""

        def step(last: tuple[Scalar, Count, Flag]) -> tuple[Scalar, Count, Flag]:
            scale, steps, live = last
            new, slopes = (
                self.scale_step(task, residual, scale, live),
                task.precision_slopes(residual, scale),
            )
            moving = (new != scale) & (jnp.abs(slopes.first) > slopes.safe_second * limits.tol / 4)
            collapsed = new <= epsilon(new) * task.magnitude
            return new, steps + 1, moving & ~collapsed & (steps + 1 < self.block_steps)

        here = state.here
        settled = here.error <= jnp.maximum(self.block_error * here.scale_error, limits.tol)
        turn = limits.live & (settled | ((state.steps + 1) % self.block_steps == 0))
        return while_loop(lambda last: last[2], step, (scale, jnp.int32(0), turn))[0]


class ProximalGradientSteps(MajorizationSteps):
    """The older scheme of Chi and Chi (2022), with proximal gradient steps on both blocks."""

    steepest: float = 1.102
    """The curvature in τ is at most this times mean |r|: √(2/π)·max |z·(3 − z²)|·exp(−z²/2)."""

    def has_moves(self, task: BlockProblem) -> bool:
        return False

    def prox_metric(self, task: BlockProblem, diagonal: Coefs) -> Coefs:
        """Give every row of a sequence the greatest curvature there is."""
        return jnp.full_like(diagonal, jnp.max(diagonal)) if task.design.X.identity else diagonal

    def scale_step(self, task: BlockProblem, residual: Rows, scale: Scalar, live: Flag) -> Scalar:
        """Take a gradient step on τ, which at most halves or doubles it."""
        first = task.precision_slopes(residual, scale).first
        curvature = self.steepest * jnp.sum(task.design.share * jnp.abs(residual))
        growth = jnp.clip(1 - divide(first * scale * scale, curvature, -1.0), 0.5, 2)
        return task.problem.loss_as(ScaleLoss).bounded(scale / growth)
