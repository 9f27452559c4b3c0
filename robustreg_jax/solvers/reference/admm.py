"""ADMM for any loss and penalty with a prox (Tang, Wang and Jiang 2021, Algorithms 4 and 5).

The problem is split as loss(r) + penalty(z) with r = y − Aβ and z = β, where A is X with centred
columns of unit size. Each iteration solves one fixed linear system and applies the two proxes.
"""

from typing import ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ...backend.arrays import Coefs, Count, Matrix, Rows, Scalar
from ...data.design import CentredDesign, deviation
from ...linalg.arithmetic import divide, or_one
from ...linalg.sums import dot
from ...losses import Loss, ResidualLoss
from ...penalties import Regularizer
from ...problem.linear import CentredData, Problem, Start, centre
from ...terms import Requirement, above, number
from ..certificate import PrimalDual, relative_error
from ..loop import Limits, Report, Solver


class ADMMRules(NamedTuple):
    """These are the constants of `ADMM`."""

    round_steps: int = 50
    """A certificate follows this many iterations, and costs about as much as two."""
    convex_dual_step: float = 1.618
    """The multipliers move by this times σ. The golden ratio is the limit for convergence."""
    first_sigma: float = 2.0
    """With this σ the prox moves a residual by about its size."""
    imbalance: float = 10.0
    """σ doubles or halves when one residual is this many times the other (Boyd et al. 2011)."""
    adaptive_rounds: int = 100
    """After this many rounds σ is fixed, which the convergence proof needs."""


class RidgeSystem(NamedTuple):
    """The linear system of an iteration, for A = (X − origin − mean) / norm and the shares M."""

    A: Matrix
    mean: Coefs
    norm: Coefs
    """It is zero for a constant column."""
    root: Rows
    """This is M^½."""
    inverse: Float[Array, "m m"]
    """This inverts I + AᵀMA, or I + M^½AAᵀM^½ if that is smaller."""

    @staticmethod
    def of(
        design: CentredDesign,
        centred: bool,
        least_norm: Coefs | float = 0.0,
        most_norm: Scalar | float = jnp.inf,
    ) -> "RidgeSystem":
        """`norm` is the columns' standard deviation, held between the two limits."""
        (X, origin, share), (n, p) = design, design.X.shape
        # A weightless row is multiplied by zero, not replaced, so that a NaN in it is noticed.
        A = jnp.sign(share)[:, None] * (X.dense - origin[None])
        mean = dot(share, A) * float(centred)
        norm = deviation(mean, dot(share, A * A), centred)
        norm = jnp.where(norm == 0, 0, jnp.clip(norm, least_norm, most_norm))
        A = jnp.sign(share)[:, None] * divide(A - mean[None], norm[None])
        root = jnp.sqrt(share)
        scaled = root[:, None] * A
        gram = dot(scaled.T, scaled) if p <= n else dot(scaled, scaled.T)
        identity = jnp.eye(min(n, p), dtype=A.dtype)
        inverse = jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(identity + gram), identity)
        return RidgeSystem(A, mean, norm, root, inverse)

    def solve(self, rhs: Coefs) -> Coefs:
        """Return (I + AᵀMA)⁻¹·rhs."""
        A, _, _, root, inverse = self
        if A.shape[1] <= A.shape[0]:
            return dot(inverse, rhs)
        return rhs - dot(root * dot(inverse, root * dot(A, rhs)), A)


_Setup: TypeAlias = tuple[CentredData, RidgeSystem]


class _ADMMState(NamedTuple):
    """The state is y − r and z, with their multipliers. z is in the units of A."""

    explained: Rows
    """This is y − r, which unlike r keeps its digits in a row with a huge y."""
    coef: Coefs
    score: Rows
    subgradient: Coefs
    intercept: Scalar
    """It is that of the centred problem."""
    prox_score: Rows
    """This is a subgradient of the loss at r."""
    sigma: Scalar
    primal_residual: Scalar
    dual_residual: Scalar
    rounds: Count


class ADMM(Solver[_Setup, _ADMMState]):
    """The alternating direction method of multipliers, the baseline of Tang, Wang and Jiang (2021).

    It takes `Rank`, `Absolute` and `Quantile`, and needs only the two proximal operators. It takes
    far more steps than `PPMM`, keeps a copy of X, and for a concave penalty need not converge.

    Args:
        sigma: The augmented Lagrangian's parameter, for columns and a y of unit scale. With `None`
            it adapts, to balance the primal and dual residuals.
    """

    sigma: Scalar | None
    rules: ClassVar[ADMMRules] = ADMMRules()

    default_max_steps: ClassVar[int] = 100_000
    patience: ClassVar[int] = 20_000
    accepts: ClassVar[str] = "the same, by their proximal operators"
    copies_x: ClassVar[bool] = True

    def __init__(self, sigma: ArrayLike | None = None) -> None:
        self.sigma = None if sigma is None else number(sigma)

    def requirements(self) -> list[Requirement]:
        return [] if self.sigma is None else [above("sigma", self.sigma, 0)]

    def handles(self, loss: Loss, penalty: Regularizer) -> bool:
        has_prox = isinstance(loss, ResidualLoss) and type(loss).prox is not ResidualLoss.prox
        return has_prox and not loss.rugged

    def begin(self, problem: Problem, start: Start | None) -> tuple[_Setup, _ADMMState]:
        data, share = centre(problem), problem.share
        ridge = RidgeSystem.of(data.design, problem.centred)
        A, norm, zero = ridge.A, ridge.norm, jnp.zeros_like(data.spread)
        coef, score = (jnp.zeros_like(norm), jnp.zeros_like(data.y)) if start is None else start[:2]
        sigma = (self.rules.first_sigma if self.sigma is None else self.sigma) / data.spread
        state = _ADMMState(
            explained=dot(A, coef * norm),
            coef=coef * norm,
            score=score,
            subgradient=dot(share * score, A),
            intercept=zero,
            prox_score=score,
            sigma=sigma,
            primal_residual=zero,
            dual_residual=zero,
            rounds=jnp.int32(0),
        )
        return (data, ridge), state

    def _iterate(self, problem: Problem, setup: _Setup, state: _ADMMState) -> _ADMMState:
        (data, ridge), share, sigma = setup, problem.share, state.sigma
        A, norm = ridge.A, ridge.norm
        # The step is solved for as a change from z, so that its rounding error shrinks with it.
        target = state.explained + state.score / sigma
        intercept = jnp.sum(share * target) * float(problem.centred)
        fitted = intercept + dot(A, state.coef)
        change = ridge.solve(dot(share * (target - fitted), A) - state.subgradient / sigma)
        free, fitted = state.coef + change, fitted + dot(A, change)

        point = data.y - fitted + state.score / sigma
        prox_score = problem.residual_loss.smoothed_score(point, 1 / sigma, problem.weights)
        misfit = jnp.where(share > 0, prox_score - state.score, 0) / sigma
        unit = or_one(norm)
        shifted = (free + state.subgradient / sigma) / unit
        coef = norm * problem.separable.prox(shifted, 1 / (sigma * unit * unit))

        def size(rows: Rows, coefs: Coefs) -> Scalar:
            return jnp.sqrt(jnp.sum(share * rows * rows) + jnp.sum(coefs * coefs))

        step = sigma * (self.rules.convex_dual_step if problem.penalty.convex else 1)
        return state._replace(
            explained=fitted + misfit,
            coef=coef,
            score=state.score + step * misfit,
            subgradient=state.subgradient + step * (free - coef),
            intercept=intercept,
            prox_score=prox_score,
            primal_residual=size(misfit, free - coef) / data.spread,
            dual_residual=sigma * size(fitted + misfit - state.explained, coef - state.coef),
        )

    def advance(
        self, problem: Problem, setup: _Setup, state: _ADMMState, limits: Limits
    ) -> tuple[_ADMMState, Report]:
        data, (A, mean, norm, _, _) = setup
        steps = limits.within(self.rules.round_steps).steps
        state = lax.fori_loop(
            jnp.int32(0), steps, lambda _, state: self._iterate(problem, setup, state), state
        )
        coef, score, penalty = divide(state.coef, norm), state.prox_score, problem.separable
        if (box := problem.geometry.box) is not None:
            coef = box.snapped(coef)
        residual = jnp.where(problem.share > 0, data.y - state.intercept - dot(A, state.coef), 0)
        fit = problem.residual_loss.fit(residual, score, problem.weights, data.spread)
        correlation = norm * dot(problem.share * score, A)
        pair = PrimalDual(coef, score, fit, correlation, norm, penalty.thresholds(coef))
        error = relative_error(problem, data.spread, pair).total
        if problem.needs_intercept:
            error = jnp.maximum(error, jnp.abs(jnp.sum(problem.share * score)))
        intercept = data.intercept(coef) + state.intercept - jnp.sum(mean * coef)
        sigma, primal, dual = state.sigma, state.primal_residual, state.dual_residual
        new = pair.iterate(problem, intercept, residual, error, 1 / sigma)
        if self.sigma is None:
            ratio, adapts = self.rules.imbalance, state.rounds < self.rules.adaptive_rounds
            factor = jnp.where(primal > ratio * dual, 2, jnp.where(dual > ratio * primal, 0.5, 1))
            sigma = jnp.where(adapts, factor * sigma, sigma)
        return state._replace(sigma=sigma, rounds=state.rounds + 1), Report(new, steps)
