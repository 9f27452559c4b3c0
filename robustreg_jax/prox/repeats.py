"""Entries of a sequence that lie at the same point, and so share one value."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..backend.arrays import host_array, is_traced
from ..backend.types import Coefs, Flag, Scalar, Vector
from ..linalg.differences import numeric_points
from ..terms import number
from .active_set import ActiveSet, Projector


class Repeats(eqx.Module):
    """For each entry, the number of its point among the distinct ones."""

    index: Float[Array, " p"]
    count: int = eqx.field(static=True)

    @staticmethod
    def of(points: Any) -> tuple[Any, "Repeats | None"]:
        """The distinct points, and `None` if all are. Traced ones have to be distinct."""
        if points is None or is_traced(points):
            return points, None
        values = host_array(numeric_points(points))
        new = np.append(True, values[1:] != values[:-1])
        if new.all():
            return points, None
        return values[new], Repeats(number(np.cumsum(new) - 1), int(new.sum()))

    def check_width(self, p: int) -> None:
        if self.index.shape != (p,):
            raise ValueError(f"there are {self.index.size} points, but {p} coefficients")

    def sums(self, values: Coefs) -> Vector:
        return jnp.zeros(self.count, values.dtype).at[self.index.astype(jnp.uint32)].add(values)

    def picked(self, values: Coefs) -> Vector:
        """One for each point, from values that are equal there."""
        return jnp.zeros(self.count, values.dtype).at[self.index.astype(jnp.uint32)].set(values)

    def spread(self, values: Vector) -> Coefs:
        return values[self.index.astype(jnp.uint32)]


class Merged(eqx.Module):
    """A proximal operator on the distinct points."""

    projector: Projector
    repeats: Repeats

    def _merged(self, point: Coefs, metric: Coefs) -> tuple[Vector, Vector]:
        mass = self.repeats.sums(metric)
        return self.repeats.sums(metric * point) / mass, mass

    def _narrow(self, active: ActiveSet) -> ActiveSet:
        return active._replace(coef=self.repeats.picked(active.coef))

    def _wide(self, active: ActiveSet) -> ActiveSet:
        return active._replace(coef=self.repeats.spread(active.coef))

    def first_active_set(self, coef: Coefs) -> ActiveSet:
        return self._wide(self.projector.first_active_set(self.repeats.picked(coef)))

    def project(self, point: Coefs, metric: Coefs, guess: ActiveSet, live: Flag) -> ActiveSet:
        return self._wide(
            self.projector.project(*self._merged(point, metric), self._narrow(guess), live)
        )

    def on_active_set(self, active: ActiveSet, point: Coefs, metric: Coefs) -> tuple[Coefs, Scalar]:
        coef, value = self.projector.on_active_set(
            self._narrow(active), *self._merged(point, metric)
        )
        return self.repeats.spread(coef), value


def merged(projector: Projector, repeats: Repeats | None) -> Projector:
    return projector if repeats is None else Merged(projector, repeats)
