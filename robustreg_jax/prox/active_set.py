"""Proximal operators that are affine once their active set is known.

Each comes as a search for that set, which is not differentiated, and the affine map on it. Solvers
start one search from the end of the last, and get Newton steps from the map.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..backend import Compiled
from ..backend.types import Coefs, Flag, Scalar


def piecewise(find: Callable[..., Any], on_piece: Callable[..., Array]) -> Callable[..., Array]:
    """The map `on_piece(find(*arguments), *arguments)`, with the derivatives of that one piece."""

    @jax.custom_jvp
    def prox(*arguments: Any) -> Array:
        return on_piece(find(*arguments), *arguments)

    @prox.defjvp
    def prox_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        return jax.jvp(partial(on_piece, find(*primals)), primals, tangents)

    return prox


class ActiveSet(NamedTuple):
    """The minimizer z of φ(z) + Σ metric·(z − point)² / 2, and what holds it in place."""

    coef: Coefs
    value: Scalar
    """φ at the exact minimizer, of which `coef` is the rounding."""
    pattern: Any
    """Such as the support, the pooled blocks or the knots."""
    exact: Flag
    """False if the search was cut short. Then `coef` is only feasible."""


class Projector(Protocol):
    """A function φ with such an operator. The metric is positive."""

    def first_active_set(self, coef: Coefs) -> ActiveSet:
        """A guess to start a search from."""
        ...

    def project(self, point: Coefs, metric: Coefs, guess: ActiveSet, live: Flag) -> ActiveSet:
        """Search. A lane that is not `live` takes no step."""
        ...

    def on_active_set(self, active: ActiveSet, point: Coefs, metric: Coefs) -> tuple[Coefs, Scalar]:
        """The minimizer on this active set, and φ there. Both can be differentiated."""
        ...


def guessed(coef: Coefs, pattern: Any) -> ActiveSet:
    """An active set that says nothing about φ."""
    return ActiveSet(coef, jnp.zeros((), coef.dtype), pattern, jnp.bool_(True))


class DirectProjector(eqx.Module):
    """A set whose active set is found at once, with no use for a guess."""

    def pattern(self, point: Coefs, metric: Coefs, live: Flag) -> Any:
        raise NotImplementedError

    def on(self, pattern: Any, point: Coefs, metric: Coefs) -> Coefs:
        raise NotImplementedError

    def first_active_set(self, coef: Coefs) -> ActiveSet:
        return guessed(coef, self.pattern(coef, jnp.ones_like(coef), jnp.bool_(False)))

    def project(self, point: Coefs, metric: Coefs, guess: ActiveSet, live: Flag) -> ActiveSet:
        pattern = self.pattern(point, metric, live)
        return guessed(self.on(pattern, point, metric), pattern)

    def on_active_set(self, active: ActiveSet, point: Coefs, metric: Coefs) -> tuple[Coefs, Scalar]:
        return self.on(active.pattern, point, metric), jnp.zeros((), point.dtype)


def _search(projector: Projector, point: Coefs, metric: Coefs) -> ActiveSet:
    projector, point, metric = lax.stop_gradient((projector, point, metric))
    return projector.project(point, metric, projector.first_active_set(0 * point), jnp.bool_(True))


def _on_active_set(active: ActiveSet, projector: Projector, point: Coefs, metric: Coefs) -> Coefs:
    sound = active.exact & jnp.all(jnp.isfinite(point * metric))
    return jnp.where(sound, projector.on_active_set(active, point, metric)[0], jnp.nan)


_proximal_point = piecewise(_search, _on_active_set)


@Compiled
def proximal_point(projector: Projector, point: Coefs, metric: Coefs) -> Coefs:
    """The minimizer, with the derivatives of its active set. NaN if the search failed."""
    return _proximal_point(projector, point, metric)
