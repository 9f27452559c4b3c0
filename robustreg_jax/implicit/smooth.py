"""The conditions for a smooth loss: on the support, the gradient of the objective is zero."""

import equinox as eqx
import jax.numpy as jnp

from ..linalg.columns import Block, Whole
from ..linalg.products import divide, epsilon
from ..linalg.types import Coefs, Scalar
from ..linalg.weighting import Weighting
from ..losses import Rowwise
from ..problem import Iterate, Problem
from .face import Face, Unknowns
from .linear import Hessian, penalty_curvature, support_columns


class SmoothFace(Face):
    """The support and its signs. The other unknown is the change in the intercept."""

    intercept: bool = eqx.field(static=True)

    @staticmethod
    def at(problem: Problem, best: Iterate) -> "SmoothFace":
        return SmoothFace(best.coef, best.residual, Face.origin_for(problem), problem.intercept)

    def unknowns(self) -> Unknowns:
        return Unknowns(self.coef, jnp.zeros((), self.coef.dtype))

    def level(self, unknowns: Unknowns) -> Scalar:
        return unknowns.other * float(self.intercept)

    def lagrangian(self, problem: Problem, unknowns: Unknowns) -> Scalar:
        loss = problem.residual_loss.value(self.residual_near(problem, unknowns), problem.weights)
        return loss + problem.separable.value(jnp.where(self.support, unknowns.coef, 0))

    def solve_hessian(self, problem: Problem, rhs: Unknowns) -> Unknowns:
        """Eliminate the intercept. A singular Hessian gives a finite answer, by a tiny ridge."""
        loss, share = problem.residual_loss, problem.share
        assert isinstance(loss, Rowwise)
        at = loss.expand(jnp.where(share > 0, self.residual, 0))
        weighting, mass = Weighting(at.curvature, self.intercept, False), share * at.curvature
        columns = support_columns(problem, self.origin, self.support, jnp.isfinite(mass[0]))
        size = columns.norm**2 * jnp.sum(share * at.safe_curvature)
        bend = jnp.where(self.support, penalty_curvature(problem, self.coef), 0)
        support = self.support & (size + jnp.abs(bend) > 0)
        lift = divide(rhs.other * float(self.intercept), jnp.sum(mass))
        push = jnp.where(support, rhs.coef - lift * columns.correlate(mass), 0)
        hessian = Hessian(weighting, share, jnp.ones_like(lift))

        def on_rung(view: Block | Whole) -> Coefs:
            diagonal, whole = (
                view.take(bend + epsilon(size) * size),
                view.take(size + jnp.abs(bend)),
            )
            solve = hessian.inverse(view, view.take(support), diagonal, whole)
            return view.put(solve(view.take(push)))

        move = columns.on_rung(on_rung)
        return Unknowns(move, lift - weighting.level(columns.times(move), share))
