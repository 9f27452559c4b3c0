"""The conditions for a model that need not be linear, solved by conjugate gradients."""

import jax
import jax.numpy as jnp
from jax import lax

from ..linalg.cg import conjugate_gradients
from ..linalg.products import divide, epsilon
from ..linalg.types import Coefs, Rows
from ..problem import Iterate, ModelProblem, Problem
from .face import Unknowns
from .linear import CG_STEPS, penalty_curvature
from .smooth import SmoothFace


class ModelFace(SmoothFace):
    """The support and its signs."""

    @staticmethod
    def at(problem: Problem, best: Iterate) -> "ModelFace":
        return ModelFace(best.coef, best.residual, jnp.zeros_like(best.coef), False)

    def residual_near(self, problem: Problem, unknowns: Unknowns) -> Rows:
        assert isinstance(problem, ModelProblem)
        y = lax.stop_gradient(problem.y) if problem.loss.classifies else problem.y
        raw = y - problem.fitted(jnp.where(self.support, unknowns.coef, 0))
        return self.residual + jnp.where(problem.share > 0, raw - lax.stop_gradient(raw), 0)

    def solve_hessian(self, problem: Problem, rhs: Unknowns) -> Unknowns:
        """NaN unless the minimum is isolated, as far as conjugate gradients can tell."""
        assert isinstance(problem, ModelProblem)

        def gradient(coef: Coefs) -> Coefs:
            return jax.grad(self.lagrangian, 1)(problem, self.unknowns()._replace(coef=coef)).coef

        size = problem.sensitivities(self.coef) ** 2 * problem.loss.normal_curvature
        diagonal = size + jnp.abs(penalty_curvature(problem, self.coef))
        inverse = jnp.where(self.support, divide(1, diagonal), 0)
        move, _, converged = conjugate_gradients(
            jax.linearize(gradient, self.coef)[1],
            rhs.coef,
            lambda values: inverse * values,
            rtol=epsilon(size) ** 0.5,
            max_steps=CG_STEPS,
        )
        return Unknowns(jnp.where(converged, move, jnp.nan), jnp.zeros_like(rhs.other))
