"""The proximal operator of (ρ/2)·dist(Dz, C)².

Without D it is a projection on C in another metric. With D it is the proximal distance method
(Keys, Zhou and Lange 2019) in Newton's form: a pass minimizes the distance to the active set of C
that holds the projection of Dz, where the plain method would take that one point. While the active
set keeps changing, ρ is raised in steps from a value at which it settles quickly.
"""

from functools import partial
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..backend.arrays import Coefs, Count, Flag, LinearMap, Scalar
from ..backend.control_flow import while_loop
from ..linalg.arithmetic import Ulps, divide, epsilon, rounding
from ..linalg.chain import Chain
from ..linalg.iterative import LineStep, backtrack, conjugate_gradients
from ..linalg.sequences import Difference, Jumps
from ..linalg.sums import dot
from .active_set import ActiveSet, Projector, guessed
from .projections import Masking, Supports

Knots: TypeAlias = Bool[Array, " m"]


class _DistanceRules(NamedTuple):
    """The constants of `OperatorDistanceProx`."""

    least_gain: float = 1e-4
    """A knot moves only if that gains this part of its worth. Less could be rounding."""
    knot_sweeps: int = 10
    """Each knot is taken out and placed again at most this many times."""
    max_passes: int = 200
    """The search ends as inexact after this many passes."""
    direct_passes: int = 3
    """If the guess has not settled after this many passes, the search starts again at a low ρ."""
    rho_growth: float = 10.0
    """ρ then grows by this factor each time that the active set settles."""
    max_halvings: int = 12
    """A pass that overshoots is halved at most this many times."""
    cg_sweeps: int = 20
    """Conjugate gradients take at most this many times the steps that exact arithmetic needs."""


def applied(operator: Difference | Float[Array, "m p"], coef: Coefs) -> Jumps:
    """Return D·coef."""
    return operator(coef) if isinstance(operator, Difference) else dot(operator, coef)


class _KnotSearch(NamedTuple):
    knots: Knots
    coef: Coefs
    cursor: Count
    """The position of the knot that was taken out last."""
    unmoved: Count
    """How many knots in a row went back to where they were."""
    passes: Count
    running: Flag


class DistanceProx(eqx.Module):
    """The function (ρ/2)·dist(z, C)². Its pattern is the active set of C."""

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


class _Fit(NamedTuple):
    coef: Coefs
    jumps: Jumps
    """They equal D·coef, with more digits than that product has."""
    multipliers: Jumps
    """They are ρ times the offset of the jumps from the active set."""


class _DistanceSearch(NamedTuple):
    fit: _Fit
    inner: ActiveSet
    rho: Scalar
    passes: Count
    done: Flag
    running: Flag


class OperatorDistanceProx(eqx.Module):
    """The function (ρ/2)·dist(Dz, C)². Its pattern is the last fit, and the active set of C."""

    constraint: Projector
    rho: Scalar
    operator: Difference | Float[Array, "m p"]
    rules: _DistanceRules = eqx.field(default=_DistanceRules(), static=True)

    def _row_sizes(self, squares: Coefs) -> Jumps:
        """Estimate Σⱼ Dᵢⱼ²·squaresⱼ for each row i."""
        D = self.operator
        return D.reach(squares**0.5) ** 2 if isinstance(D, Difference) else dot(D**2, squares)

    def _by_cg(
        self, inner: ActiveSet, base: _Fit, point: Coefs, metric: Coefs, rho: Scalar
    ) -> _Fit:
        """Solve for the multipliers, whose system is no worse for a larger ρ."""

        def nearest(jumps: Jumps) -> Jumps:
            return self.constraint.on_active_set(inner, jumps, jnp.ones_like(jumps))[0]

        def across(jumps: Jumps) -> Jumps:
            """Keep the part that is normal to the active set."""
            return jumps - jax.jvp(nearest, (inner.coef,), (jumps,))[1]

        def adjoint(multipliers: Jumps) -> Coefs:
            return jax.vjp(partial(applied, self.operator), point)[1](multipliers)[0] / metric

        sizes = lax.stop_gradient(self._row_sizes(1 / metric) + 1 / rho)

        def system(values: Jumps) -> Jumps:
            normal = across(values)
            along = jnp.mean(sizes) * (values - normal)
            return across(applied(self.operator, adjoint(normal))) + normal / rho + along

        def solve(system: LinearMap, rhs: Jumps) -> Jumps:
            rtol, steps = epsilon(rhs) ** 0.75, self.rules.cg_sweeps * rhs.size
            return conjugate_gradients(
                system, rhs, lambda r: r / sizes, rtol=rtol, max_steps=steps
            )[0]

        known = across(base.multipliers)
        coef = point - adjoint(known)
        jumps = applied(self.operator, coef)
        rhs = across(jumps - nearest(jumps)) - known / rho
        change = across(lax.custom_linear_solve(system, rhs, solve, symmetric=True))
        coef -= adjoint(change)  # Not from the sum, whose rounding D would magnify.
        multipliers = known + change
        return _Fit(coef, nearest(applied(self.operator, coef)) + multipliers / rho, multipliers)

    def _solve(
        self, inner: ActiveSet, base: _Fit, point: Coefs, metric: Coefs, rho: Scalar
    ) -> _Fit:
        """Minimize with the active set `inner` in the place of C, as a move from the fit `base`."""
        if not (isinstance(self.operator, Difference) and isinstance(self.constraint, Masking)):
            return self._by_cg(inner, base, point, metric, rho)
        chain = Chain.factor(self.operator, metric, inner.pattern, 1 / rho)
        jumps = self.operator(base.coef)
        move, jumps, multipliers = chain.solve(metric * (point - base.coef), jumps, 0 * base.jumps)
        return _Fit(base.coef + move, jumps, multipliers)

    def _is_solved(self, fit: _Fit, point: Coefs) -> Flag:
        """Test whether D·coef equals the jumps, up to the rounding of a linear solve."""
        size = jnp.max(self._row_sizes(point * point + fit.coef * fit.coef)) ** 0.5
        mismatch = jnp.abs(applied(self.operator, fit.coef) - fit.jumps)
        return jnp.all(mismatch <= rounding(size, Ulps.solve))

    def _visible(self, fit: _Fit, rho: Scalar) -> tuple[_Fit, Jumps, Jumps, Flag]:
        """Return the fit, its offset from C, the rounding of that, and whether it was lengthened.

        At a large ρ the offset is lost in the rounding of the jumps, and a projection would not see
        it. The projection on a convex set does not depend on its length, so it is then lengthened.
        """
        offset = fit.multipliers / rho
        length, size = jnp.max(jnp.abs(offset)), jnp.abs(fit.jumps)
        if isinstance(self.constraint, Masking):  # Here the offset is where the jumps are zero.
            return fit, offset, rounding(length + size, Ulps.solve), jnp.bool_(False)
        factor = jnp.maximum(divide(epsilon(rho) ** 0.25 * jnp.max(size), length), 1)
        fit = fit._replace(jumps=fit.jumps + (factor - 1) * offset)
        return fit, factor * offset, rounding(length + jnp.max(size), Ulps.solve), factor > 1

    def first_active_set(self, coef: Coefs) -> ActiveSet:
        jumps = applied(self.operator, coef)
        inner = self.constraint.first_active_set(jumps)
        return guessed(coef, (_Fit(coef, jumps, 0 * jumps), inner))

    def on_active_set(self, active: ActiveSet, point: Coefs, metric: Coefs) -> tuple[Coefs, Scalar]:
        base, inner = active.pattern
        coef, _, multipliers = self._solve(inner, base, point, metric, self.rho)
        return coef, jnp.sum(multipliers * (multipliers / self.rho)) / 2

    def _best_knots(self, point: Coefs, metric: Coefs, guess: ActiveSet, live: Flag) -> Knots:
        """Add or remove knots until there are k, then move each to its best place until none moves.

        A pass changes one knot. With too few it adds the position that is worth most, with too many
        it removes the knot that is worth least, and with k it takes out the next in turn.
        """
        assert isinstance(self.operator, Difference) and isinstance(self.constraint, Supports)
        operator, knots, compliance = self.operator, guess.pattern[1].pattern, 1 / self.rho
        index = lax.iota(jnp.int32, knots.size)
        k = jnp.minimum(self.constraint.k, knots.size).astype(jnp.int32)
        max_passes = jnp.abs(jnp.sum(knots, dtype=jnp.int32) - k) + 2 * self.rules.knot_sweeps * k

        def one_pass(search: _KnotSearch) -> _KnotSearch:
            knots, coef, cursor, unmoved, passes, _ = search
            chain, jumps = Chain.factor(operator, metric, knots, compliance), operator(coef)
            move, jumps, multipliers = chain.solve(metric * (point - coef), jumps, 0 * jumps)
            curvature = chain.curvatures()
            free_jump = jumps + multipliers / curvature
            worth = free_jump * free_jump * curvature / (1 + curvature * compliance)
            count = jnp.sum(knots, dtype=jnp.int32)
            adding = count < k
            in_turn = -((index - cursor - 1) % knots.size).astype(worth.dtype)
            priority = jnp.where(index == cursor, (1 + self.rules.least_gain) * worth, worth)
            priority = jnp.where(adding, priority, jnp.where(count > k, -worth, in_turn))
            chosen = lax.argmax(jnp.where(knots != adding, priority, -jnp.inf), 0, jnp.int32)
            unmoved = jnp.where(adding, jnp.where(chosen == cursor, unmoved + 1, 0), unmoved)
            unsettled, too_many = (unmoved < k) & ~jnp.isnan(move[0]), count > k + 1
            running = (unsettled | too_many) & (passes + 1 < max_passes)
            cursor = jnp.where(count == k, chosen, cursor)
            knots = jnp.where(index == chosen, adding, knots)
            return _KnotSearch(knots, coef + move, cursor, unmoved, passes + 1, running)

        zero = jnp.int32(0)
        start = _KnotSearch(knots, guess.coef, zero - 1, zero, zero, live & (max_passes > 0))
        return while_loop(lambda search: search.running, one_pass, start).knots

    def project(self, point: Coefs, metric: Coefs, guess: ActiveSet, live: Flag) -> ActiveSet:
        (fit, inner), rules = guess.pattern, self.rules
        low_rho = jnp.minimum(divide(1, jnp.mean(self._row_sizes(1 / metric)), jnp.inf), self.rho)
        convex, ones = not isinstance(self.constraint, Supports), jnp.ones_like(fit.jumps)
        if not convex and isinstance(self.operator, Difference):
            inner = inner._replace(pattern=self._best_knots(point, metric, guess, live))

        def one_pass(search: _DistanceSearch) -> _DistanceSearch:
            old, old_inner, rho, passes, _, running = search
            new = self._solve(old_inner, old, point, metric, rho)
            solved = self._is_solved(new, point)
            new, new_offset, noise, lengthened = self._visible(new, rho)

            def attempt(length: Scalar) -> tuple[tuple[_Fit, ActiveSet, Flag], Scalar]:
                # If no length gains, rounding hides the gain, and the whole pass is taken.
                gives_up = length <= 0.5**rules.max_halvings
                part = jnp.where(gives_up, 1, length)
                fit = jax.tree.map(lambda a, b: part * b + (1 - part) * a, old, new)
                inner = self.constraint.project(fit.jumps, ones, old_inner, running)
                change, offset = fit.coef - old.coef, fit.jumps - inner.coef
                # The active set has settled if the projection finds the offset that the solve did.
                settled = (length == 1) & jnp.all(jnp.abs(offset - new_offset) <= noise)
                rise = jnp.sum(metric * change * (old.coef - point + change / 2))
                rise += rho * jnp.sum(offset * offset - (old.jumps - old_inner.coef) ** 2) / 2
                # The distance to one face of a convex C is no majorizer, so a pass can overshoot.
                comparable = (passes > 0) & ~lengthened
                overshoots = convex & comparable & (rise > 0) & ~settled & ~gives_up
                return (fit, inner, settled), (~overshoots).astype(rho.dtype)

            untried = LineStep(0 * rho, (new, old_inner, jnp.bool_(False)), 0 * rho, jnp.int32(0))
            fit, inner, settled = backtrack(attempt, untried, running, rules.max_halvings + 1).point
            done = (settled & solved & (rho == self.rho)) | jnp.isnan(fit.coef[0])
            bad_guess = convex & (passes + 1 == rules.direct_passes) & ~settled
            rho = jnp.where(settled, jnp.minimum(rules.rho_growth * rho, self.rho), rho)
            rho = jnp.where(bad_guess, low_rho, rho)
            running = ~done & (passes + 1 < rules.max_passes)
            return _DistanceSearch(fit, inner, rho, passes + 1, done, running)

        start = _DistanceSearch(fit, inner, self.rho, jnp.int32(0), jnp.bool_(False), live)
        fit, inner, _, _, done, _ = while_loop(lambda search: search.running, one_pass, start)
        offset = jnp.where(done, fit.multipliers / self.rho, fit.jumps - inner.coef)
        value = jnp.sum(self.rho * offset * offset) / 2
        return ActiveSet(fit.coef, value, (fit, inner), done & inner.exact)
