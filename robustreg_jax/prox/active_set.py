"""What the proximal operators share: their active sets, and the checks of their arguments.

A proximal operator here is piecewise affine. So it comes in two parts: a search for the active set,
which is not differentiated, and the affine map on that set, which is. Solvers start one search from
the end of the last, and get Newton steps from the map.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ..backend import Compiled
from ..backend.arrays import (
    Coefs,
    Flag,
    Rows,
    Scalar,
    device_array,
    host_array,
    is_traced,
    real_array,
)
from ..terms import above, nonnegative, raise_unless


def piecewise(find: Callable[..., Any], on_piece: Callable[..., Array]) -> Callable[..., Array]:
    """Compose `on_piece(find(*arguments), *arguments)`, with the derivatives of that one piece."""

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
    """It describes the active set, as a support, pooled blocks or knots do."""
    exact: Flag
    """False if the search was cut short. Then `coef` is only feasible."""


class Projector(Protocol):
    """A function φ with its proximal operator in a diagonal metric, which is positive."""

    def first_active_set(self, coef: Coefs) -> ActiveSet:
        """Guess an active set from coefficients, to start a search from."""
        ...

    def project(self, point: Coefs, metric: Coefs, guess: ActiveSet, live: Flag) -> ActiveSet:
        """Search for the minimizer. A lane that is not `live` takes no step."""
        ...

    def on_active_set(self, active: ActiveSet, point: Coefs, metric: Coefs) -> tuple[Coefs, Scalar]:
        """The minimizer on this active set, and φ there. Both can be differentiated."""
        ...


def guessed(coef: Coefs, pattern: Any) -> ActiveSet:
    """Make an active set on which φ is taken to be zero."""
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


@Compiled
def proximal_point(projector: Projector, point: Coefs, metric: Coefs) -> Coefs:
    """The minimizer, with the derivatives of its active set. NaN if the search failed."""
    return piecewise(_search, _on_active_set)(projector, point, metric)


def as_float(x: ArrayLike) -> Float[Array, "..."]:
    """Read `x` as an array of its floating type, or of the default one."""
    x = device_array(real_array("x", x))
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)


@Compiled
def spoiled_by(x: Array, number: Array) -> Array:
    """Return `x`, or NaN throughout if any of the numbers is NaN."""
    return x + 0 * jnp.sum(number)


_ones_like = Compiled(jnp.ones_like)


def parameter(name: str, value: ArrayLike, like: Array, *, bound: float | None = None) -> Array:
    """Read a parameter that is nonnegative, or above a bound, in the precision of `like`.

    A value out of range raises outside a trace, and turns into NaN inside one.
    """
    value = device_array(real_array(name, value), like.dtype)
    rule = partial(nonnegative, name) if bound is None else partial(above, name, bound=bound)
    if is_traced(value):
        return jnp.where(rule(value).holds, value, jnp.nan)
    raise_unless([rule(host_array(value))])
    return value


def scalar_parameter(name: str, value: ArrayLike, like: Array) -> Array:
    """Read a nonnegative `parameter` that must be one number."""
    value = parameter(name, value, like)
    if value.ndim:
        raise ValueError(f"{name} must be a scalar, but has shape {value.shape}")
    return value


def vector_and_weights(
    x: ArrayLike, weights: ArrayLike | None, bound: float | None = None
) -> tuple[Rows, Rows]:
    """Read a nonempty vector and its weights, which are a `parameter` with this bound."""
    x = as_float(x)
    if x.ndim != 1 or x.size == 0:
        raise ValueError(f"x must be a nonempty vector, but has shape {x.shape}")
    if weights is None:
        return x, _ones_like(x)
    weights = parameter("weights", weights, x, bound=bound)
    if weights.shape != x.shape:
        raise ValueError(f"weights has shape {weights.shape}, but x has shape {x.shape}")
    return spoiled_by(x, weights), weights
