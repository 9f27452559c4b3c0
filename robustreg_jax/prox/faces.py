"""Proximal operators that are affine on each of finitely many faces.

Each comes as a search for the face, which is not differentiated, and the affine map on that face.
Solvers start one search from the end of the last, and get Newton steps from the map.
"""

from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from ..backend import Compiled
from ..linalg.types import Coefs, Flag, Scalar


class Face(NamedTuple):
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

    def first_face(self, coef: Coefs) -> Face:
        """A guess to start a search from."""
        ...

    def project(self, point: Coefs, metric: Coefs, guess: Face, live: Flag) -> Face:
        """Search. A lane that is not `live` takes no step."""
        ...

    def follow(self, face: Face, point: Coefs, metric: Coefs) -> tuple[Coefs, Scalar]:
        """The minimizer on this face, and φ there. Both can be differentiated."""
        ...


def guessed(coef: Coefs, pattern: Any) -> Face:
    """A face that says nothing about φ."""
    return Face(coef, jnp.zeros((), coef.dtype), pattern, jnp.bool_(True))


class Simple(eqx.Module):
    """A set whose face is found at once, with no use for a guess."""

    def pattern(self, point: Coefs, metric: Coefs, live: Flag) -> Any:
        raise NotImplementedError

    def on(self, pattern: Any, point: Coefs, metric: Coefs) -> Coefs:
        raise NotImplementedError

    def first_face(self, coef: Coefs) -> Face:
        return guessed(coef, self.pattern(coef, jnp.ones_like(coef), jnp.bool_(False)))

    def project(self, point: Coefs, metric: Coefs, guess: Face, live: Flag) -> Face:
        pattern = self.pattern(point, metric, live)
        return guessed(self.on(pattern, point, metric), pattern)

    def follow(self, face: Face, point: Coefs, metric: Coefs) -> tuple[Coefs, Scalar]:
        return self.on(face.pattern, point, metric), jnp.zeros((), point.dtype)


def _search(projector: Projector, point: Coefs, metric: Coefs) -> Face:
    projector, point, metric = lax.stop_gradient((projector, point, metric))
    return projector.project(point, metric, projector.first_face(0 * point), jnp.bool_(True))


def _on_face(face: Face, projector: Projector, point: Coefs, metric: Coefs) -> Coefs:
    sound = face.exact & jnp.all(jnp.isfinite(point * metric))
    return jnp.where(sound, projector.follow(face, point, metric)[0], jnp.nan)


@eqx.filter_custom_jvp
def _proximal_point(projector: Projector, point: Coefs, metric: Coefs) -> Coefs:
    return _on_face(_search(projector, point, metric), projector, point, metric)


@_proximal_point.def_jvp
def _proximal_point_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Coefs, Any]:
    face = _search(*primals)
    return eqx.filter_jvp(lambda *moved: _on_face(face, *moved), primals, tangents)


@Compiled
def proximal_point(projector: Projector, point: Coefs, metric: Coefs) -> Coefs:
    """The minimizer, with the derivatives of its face. NaN if the search failed."""
    return _proximal_point(projector, point, metric)
