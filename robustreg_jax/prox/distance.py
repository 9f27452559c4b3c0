"""The proximal operator of (ρ/2)·dist(Dz, C)².

Without D it is a projection on C in another metric. With D it is the proximal distance method
(Keys, Zhou and Lange 2019) in Newton's form: a pass minimizes the distance to the active set of C
that holds the projection of Dz, where the plain method would take that one point. While the active
set keeps changing, ρ is raised in steps from a value at which it settles quickly.
"""

from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..backend.arrays import Coefs, Count, Flag, LinearMap, Scalar
from ..backend.control_flow import while_loop
from ..linalg.arithmetic import divide, epsilon
from ..linalg.chain import Chain
from ..linalg.iterative import conjugate_gradients
from ..linalg.sequences import Difference, Jumps
from ..linalg.sums import dot
from .active_set import ActiveSet, Projector, guessed
from .projections import Masking, Supports

Knots: TypeAlias = Bool[Array, " m"]

_LEAST_GAIN = 1e-4  # Of a knot's worth, for it to move. Less could be rounding.
_SWEEPS = 10

_MOST_PASSES = 200
_DIRECT_PASSES = 3  # A guess that has not settled by then is given up.
_RAISE = 10.0
_HALVINGS = 12
_CG_SWEEPS = 20  # Times the number of rows, which is what exact arithmetic would need.
_JUMP_ULPS = 64


class _KnotSearch(NamedTuple):
    knots: Knots
    coef: Coefs
    cursor: Count
    """The knot that was taken out last."""
    kept: Count
    """How many in a row went back to where they were."""
    passes: Count
    running: Flag


def relocated(
    operator: Difference,
    metric: Coefs,
    compliance: Scalar,
    point: Coefs,
    base: Coefs,
    knots: Knots,
    k: Scalar,
    live: Flag,
) -> Knots:
    """Add or remove knots until there are k. Then move each to its best place, until none moves.

    `base` is a sequence near the fit, from which it is measured.
    """
    index, k = lax.iota(jnp.int32, knots.size), jnp.minimum(k, knots.size).astype(jnp.int32)
    most = jnp.abs(jnp.sum(knots, dtype=jnp.int32) - k) + 2 * _SWEEPS * k

    def one_pass(search: _KnotSearch) -> _KnotSearch:
        knots, coef, cursor, kept, passes, _ = search
        chain, jumps = Chain.factor(operator, metric, knots, compliance), operator(coef)
        move, jumps, multipliers = chain.solve(metric * (point - coef), jumps, 0 * jumps)
        stiffness = chain.stiffness()
        free: Jumps = jumps + multipliers / stiffness
        worth = free * free * stiffness / (1 + stiffness * compliance)
        count = jnp.sum(knots, dtype=jnp.int32)
        adding = count < k
        in_turn = -((index - cursor - 1) % knots.size).astype(worth.dtype)
        priority = jnp.where(index == cursor, (1 + _LEAST_GAIN) * worth, worth)
        priority = jnp.where(adding, priority, jnp.where(count > k, -worth, in_turn))
        chosen = lax.argmax(jnp.where(knots != adding, priority, -jnp.inf), 0, jnp.int32)
        kept = jnp.where(adding, jnp.where(chosen == cursor, kept + 1, 0), kept)
        running = (kept < k) & (passes + 1 < most) & ~jnp.isnan(move[0])
        running |= (count > k + 1) & (passes + 1 < most)
        cursor = jnp.where(count == k, chosen, cursor)
        knots = jnp.where(index == chosen, adding, knots)
        return _KnotSearch(knots, coef + move, cursor, kept, passes + 1, running)

    zero = jnp.int32(0)
    start = _KnotSearch(knots, base, zero - 1, zero, zero, live & (most > 0))
    return while_loop(lambda search: search.running, one_pass, start).knots


class DistanceProx(eqx.Module):
    """(ρ/2)·dist(z, C)²."""

    constraint: Projector
    rho: Scalar

    def _blend(self, nearest: Coefs, point: Coefs, metric: Coefs) -> tuple[Coefs, Scalar]:
        gap = metric / (metric + self.rho) * (point - nearest)
        return nearest + gap, jnp.sum(self.rho * gap * gap) / 2

    def _softened(self, metric: Coefs) -> Coefs:
        return metric * (self.rho / (metric + self.rho))

    def first_active_set(self, coef: Coefs) -> ActiveSet:
        return guessed(coef, self.constraint.first_active_set(coef))

    def project(self, point: Coefs, metric: Coefs, guess: ActiveSet, live: Flag) -> ActiveSet:
        inner = self.constraint.project(point, self._softened(metric), guess.pattern, live)
        return ActiveSet(*self._blend(inner.coef, point, metric), inner, inner.exact)

    def on_active_set(self, active: ActiveSet, point: Coefs, metric: Coefs) -> tuple[Coefs, Scalar]:
        nearest, _ = self.constraint.on_active_set(active.pattern, point, self._softened(metric))
        return self._blend(nearest, point, metric)


class _Solve(NamedTuple):
    coef: Coefs
    jumps: Jumps
    """D·coef, with more digits than that product has."""
    multipliers: Jumps
    """ρ times the way to there from the active set."""


class _DistanceSearch(NamedTuple):
    fit: _Solve
    inner: ActiveSet
    rho: Scalar
    passes: Count
    settled: Flag
    running: Flag


class _Trial(NamedTuple):
    fit: _Solve
    inner: ActiveSet
    halvings: Count
    settled: Flag
    running: Flag


class OperatorDistanceProx(eqx.Module):
    """(ρ/2)·dist(Dz, C)². Its pattern is the multipliers, and the active set of C."""

    constraint: Projector
    rho: Scalar
    operator: Difference | Float[Array, "m p"]

    def _apply(self, coef: Coefs) -> Jumps:
        own = self.operator
        return own(coef) if isinstance(own, Difference) else dot(own, coef)

    def _row_sizes(self, squares: Coefs) -> Jumps:
        """About Σⱼ Dᵢⱼ²·squaresⱼ."""
        own = self.operator
        return own.reach(squares**0.5) ** 2 if isinstance(own, Difference) else dot(own**2, squares)

    def _by_cg(
        self, inner: ActiveSet, base: _Solve, point: Coefs, metric: Coefs, rho: Scalar
    ) -> _Solve:
        """Solve for the multipliers, whose system is no worse for a larger ρ."""

        def nearest(jumps: Jumps) -> Jumps:
            return self.constraint.on_active_set(inner, jumps, jnp.ones_like(jumps))[0]

        def across(jumps: Jumps) -> Jumps:
            return jumps - jax.jvp(nearest, (inner.coef,), (jumps,))[1]

        def adjoint(multipliers: Jumps) -> Coefs:
            return jax.vjp(self._apply, point)[1](multipliers)[0] / metric

        sizes = lax.stop_gradient(self._row_sizes(1 / metric) + 1 / rho)

        def system(values: Jumps) -> Jumps:
            normal = across(values)
            along = jnp.mean(sizes) * (values - normal)
            return across(self._apply(adjoint(normal))) + normal / rho + along

        def solve(system: LinearMap, rhs: Jumps) -> Jumps:
            return conjugate_gradients(
                system,
                rhs,
                lambda values: values / sizes,
                rtol=epsilon(rhs) ** 0.75,
                max_steps=_CG_SWEEPS * rhs.size,
            ).solution

        known = across(base.multipliers)
        coef = point - adjoint(known)
        jumps = self._apply(coef)
        rhs = across(jumps - nearest(jumps)) - known / rho
        change = across(lax.custom_linear_solve(system, rhs, solve, symmetric=True))
        coef -= adjoint(change)  # Not from the sum, whose rounding D would magnify.
        return _Solve(coef, nearest(self._apply(coef)) + (known + change) / rho, known + change)

    def _solve(
        self, inner: ActiveSet, base: _Solve, point: Coefs, metric: Coefs, rho: Scalar
    ) -> _Solve:
        if not (isinstance(self.operator, Difference) and isinstance(self.constraint, Masking)):
            return self._by_cg(inner, base, point, metric, rho)
        chain, jumps = Chain.factor(self.operator, metric, inner.pattern, 1 / rho), base.jumps
        move, *rest = chain.solve(metric * (point - base.coef), self._apply(base.coef), 0 * jumps)
        return _Solve(base.coef + move, *rest)

    def _is_solved(self, fit: _Solve, point: Coefs) -> Flag:
        size = jnp.max(self._row_sizes(point * point + fit.coef * fit.coef)) ** 0.5
        mismatch = jnp.abs(self._apply(fit.coef) - fit.jumps)
        return jnp.all(mismatch <= _JUMP_ULPS * epsilon(point) * size)

    def _visible(self, fit: _Solve, rho: Scalar) -> tuple[_Solve, Jumps, Jumps, Flag]:
        """The fit, its way from C, that way's noise, and whether the way was lengthened.

        A projection has to see the way beside the jumps. On a convex set it does not depend on the
        way's length.
        """
        way, eps = fit.multipliers / rho, epsilon(rho)
        length, size = jnp.max(jnp.abs(way)), jnp.abs(fit.jumps)
        if isinstance(self.constraint, Masking):
            return fit, way, _JUMP_ULPS * eps * (length + size), jnp.bool_(False)
        gain = jnp.maximum(divide(eps**0.25 * jnp.max(size), length), 1)
        noise = _JUMP_ULPS * eps * (length + jnp.max(size)) + 0 * size
        return fit._replace(jumps=fit.jumps + (gain - 1) * way), gain * way, noise, gain > 1

    def first_active_set(self, coef: Coefs) -> ActiveSet:
        jumps = self._apply(coef)
        inner = self.constraint.first_active_set(jumps)
        return guessed(coef, (_Solve(coef, jumps, 0 * jumps), inner))

    def on_active_set(self, active: ActiveSet, point: Coefs, metric: Coefs) -> tuple[Coefs, Scalar]:
        base, inner = active.pattern
        coef, _, multipliers = self._solve(inner, base, point, metric, self.rho)
        return coef, jnp.sum(multipliers * (multipliers / self.rho)) / 2

    def project(self, point: Coefs, metric: Coefs, guess: ActiveSet, live: Flag) -> ActiveSet:
        fit, inner = guess.pattern
        ones = jnp.ones_like(fit.jumps)
        soft = jnp.minimum(divide(1, jnp.mean(self._row_sizes(1 / metric)), jnp.inf), self.rho)
        convex = not isinstance(self.constraint, Supports)
        if isinstance(self.constraint, Supports) and isinstance(self.operator, Difference):
            chain = self.operator, metric, 1 / self.rho
            knots = relocated(*chain, point, guess.coef, inner.pattern, self.constraint.k, live)
            inner = inner._replace(pattern=knots)

        def one_pass(search: _DistanceSearch) -> _DistanceSearch:
            old, before, rho, passes, _, running = search
            new = self._solve(before, old, point, metric, rho)
            solved = self._is_solved(new, point)
            new, own, noise, lengthened = self._visible(new, rho)

            def halve(trial: _Trial) -> _Trial:
                # If no length gains, rounding hides the gain, and the whole pass is taken.
                length = jnp.asarray(0.5, point.dtype) ** (trial.halvings % _HALVINGS).astype(
                    point.dtype
                )
                fit = jax.tree.map(lambda a, b: length * b + (1 - length) * a, old, new)
                active = self.constraint.project(fit.jumps, ones, trial.inner, trial.running)
                change, way = fit.coef - old.coef, fit.jumps - active.coef
                settled = (trial.halvings == 0) & jnp.all(jnp.abs(way - own) <= noise)
                rise = jnp.sum(metric * change * (old.coef - point + change / 2))
                rise += rho * jnp.sum(way * way - (old.jumps - before.coef) ** 2) / 2
                # For a convex C that distance is no majorizer, so a pass can overshoot.
                again = convex & (rise > 0) & ~settled & ~lengthened & (passes > 0)
                again &= trial.halvings < _HALVINGS
                return _Trial(fit, active, trial.halvings + 1, settled, again)

            start = _Trial(new, before, jnp.int32(0), jnp.bool_(False), running)
            fit, active, _, settled, _ = while_loop(lambda trial: trial.running, halve, start)
            done = (settled & solved & (rho == self.rho)) | jnp.isnan(fit.coef[0])
            rho = jnp.where(settled, jnp.minimum(_RAISE * rho, self.rho), rho)
            rho = jnp.where(convex & (passes + 1 == _DIRECT_PASSES) & ~settled, soft, rho)
            return _DistanceSearch(
                fit, active, rho, passes + 1, done, ~done & (passes + 1 < _MOST_PASSES)
            )

        start = _DistanceSearch(fit, inner, self.rho, jnp.int32(0), jnp.bool_(False), live)
        fit, inner, _, _, settled, _ = while_loop(lambda search: search.running, one_pass, start)
        way = jnp.where(settled, fit.multipliers / self.rho, fit.jumps - inner.coef)
        value = jnp.sum(self.rho * way * way) / 2
        return ActiveSet(fit.coef, value, (fit, inner), settled & inner.exact)
