"""The Hessian of a loss that treats each row by itself, behind the interface of `Ties`.

It is M·diag(h) for the rows' curvatures h. Minimizing over an intercept takes the h-weighted mean
out of the fitted values, so the intercept never needs a column of its own.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, UInt32

from .devices import varying
from .lanes import largest_over_lanes
from .products import divide, dot, jitter
from .ties import chunk_rows, listed
from .types import Count, Flag, Rows, Scalar, Vector

_DENSE_CHUNK = 1024  # Rows per Gram update. Their weighted copy then stays in the cache.


class Stretch(NamedTuple):
    """Consecutive rows, which are read faster than listed ones."""

    first: Count
    length: int

    def positions(self) -> UInt32[Array, " c"]:
        return self.first.astype(jnp.uint32) + lax.iota(jnp.uint32, self.length)


class Weighting(eqx.Module):
    """One curvature for each row. Some may be negative."""

    curvature: Rows
    centred: bool = eqx.field(static=True)
    """Whether there is an intercept."""
    sparse: bool = eqx.field(static=True)
    """Whether so many curvatures are zero that it pays to skip those rows."""

    def level(self, values: Rows, share: Rows) -> Scalar:
        """The constant that best fits the values, or zero without an intercept."""
        if not self.centred:
            return jnp.zeros((), values.dtype)
        mass = share * self.curvature
        return divide(jnp.sum(mass * jnp.where(mass != 0, values, 0)), jnp.sum(mass))

    def contrast(self, values: Rows, share: Rows) -> Rows:
        """h·(values − level), and zero in weightless rows."""
        active = share * self.curvature != 0
        return self.curvature * jnp.where(active, values - self.level(values, share), 0)

    def active_rows(self, share: Rows, live: Flag) -> "WeightedRows":
        """The rows that enter the Hessian."""
        n, mass = share.size, share * self.curvature
        if self.sparse:
            chunk = chunk_rows(n)
            position, size = listed(live & (mass != 0), chunk)
        else:
            chunks = -(-n // _DENSE_CHUNK)
            chunk, size = -(-n // chunks), jnp.where(live, jnp.int32(n), 0)
            position = None
        return WeightedRows(mass, position, size, chunk, self.centred)


class WeightedRows(NamedTuple):
    """The first `size` entries of `position` are rows, and the rest point beyond them.

    Without a list, all rows are taken.
    """

    mass: Rows
    position: UInt32[Array, " m"] | None
    size: Count
    chunk: int
    centred: bool

    @property
    def fraction(self) -> Scalar:
        """About the diagonal of the Gram matrix of columns of unit size."""
        return jnp.sum(jnp.abs(self.mass))

    def gram(
        self, read: Callable[[UInt32[Array, " c"] | Stretch], Float[Array, "c k"]], k: int
    ) -> Float[Array, "k k"]:
        """AᵀM·contrast(A) for the n × k matrix A whose rows `read` returns."""

        def chunk_sums(i: Count | int) -> tuple[Float[Array, "k k"], Vector]:
            first = jnp.int32(i * self.chunk)
            if self.position is None:  # The last stretch is moved back to end with the rows.
                which = Stretch(jnp.minimum(first, self.mass.size - self.chunk), self.chunk)
                mass = lax.dynamic_slice_in_dim(self.mass, *which)
                mass = jnp.where(which.positions() >= first.astype(jnp.uint32), mass, 0)
            else:
                which = lax.dynamic_slice_in_dim(self.position, first, self.chunk)
                mass = self.mass.at[which].get(mode="fill", fill_value=0)
            rows = read(which)
            weighted = rows.T * mass[None]
            return dot(weighted, rows), dot(weighted, jnp.ones_like(mass))

        def add_chunk(i: Count, done: tuple[Array, Vector]) -> tuple[Array, Vector]:
            gram, sums = chunk_sums(i)
            return done[0] + gram, done[1] + sums

        if self.mass.size <= self.chunk:
            gram, sums = chunk_sums(0)
        else:
            start = jnp.zeros((k, k), self.mass.dtype), jnp.zeros(k, self.mass.dtype)
            chunks = lax.div(self.size + (self.chunk - 1), jnp.int32(self.chunk))
            gram, sums = lax.fori_loop(
                jnp.int32(0), largest_over_lanes(chunks), add_chunk, varying(start)
            )
        if not self.centred:
            return gram
        # Shrunk a little, so that the cancellation leaves a semidefinite matrix semidefinite.
        return gram - sums[:, None] * (sums * divide(1 - jitter(sums), jnp.sum(self.mass)))[None]
