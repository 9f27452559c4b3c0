"""A chosen subset of the columns of X, of a size that is known only at run time.

Shapes in a compiled program are fixed, so the subset is padded to the next rung of a ladder of
sizes, and work on it is a `switch` over the rungs. The columns are copied once into a compact
block. Above the last rung the subset is a mask on X itself.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .lanes import largest_over_lanes
from .products import dot
from .types import CoefMask, Coefs, Count, Design, Flag, Rows, Vector

T = TypeVar("T")


def ladder(n: int, p: int, rungs: Sequence[int]) -> tuple[int, ...]:
    """The sizes of the compact block for an n × p matrix, ascending. The last is at most p."""
    # A sparse solution has at most n nonzeros; half as many again leaves room for candidates.
    top = min(p, rungs[-1], max(rungs[0], 3 * n // 2))
    return (*(size for size in rungs if 2 * size <= top), top)


def robust_origin(X: Design, share: Rows) -> Coefs:
    """A value within the bulk of each column: the median of three rows of positive weight.

    Unlike the mean it needs no pass over X, survives a wild row, and is exact for a constant.
    """
    running = jnp.cumsum(share > 0, dtype=jnp.int32)
    marks = running[-1] * jnp.arange(1, 4, dtype=jnp.int32) // 4
    a, b, c = X[jnp.sum(running <= marks[:, None], axis=1, dtype=jnp.int32)]
    return jnp.clip(a, jnp.minimum(b, c), jnp.maximum(b, c))


def column_norms(X: Float[Array, "n k"], origin: Vector, share: Rows) -> Vector:
    """The root mean square of each column about `origin`."""
    centred = jnp.where(share[:, None] > 0, X - origin, 0)
    return jnp.sqrt(jnp.sum(share[:, None] * centred * centred, axis=0))


class Block(NamedTuple):
    """The first k chosen columns, centred, as one rung sees them."""

    columns: Float[Array, "n K"]
    index: Int[Array, " k"]
    p: int

    def take(self, values: Coefs) -> Vector:
        return values[self.index]

    def put(self, values: Vector) -> Coefs:
        return jnp.zeros(self.p, values.dtype).at[self.index].set(values)

    def times(self, coef: Float[Array, "*b k"]) -> Float[Array, "*b n"]:
        return dot(self.columns[:, : self.index.size], coef.T).T

    def correlate(self, rows: Float[Array, "*b n"]) -> Float[Array, "*b k"]:
        return dot(rows, self.columns[:, : self.index.size])

    def rows(self, which: Int[Array, " c"]) -> Float[Array, "c k"]:
        return self.columns[which, : self.index.size]


class Whole(NamedTuple):
    """All of X behind the interface of a `Block`. It is centred in each product, not copied."""

    X: Design
    origin: Coefs
    share: Rows

    def take(self, values: Coefs) -> Coefs:
        return values

    def put(self, values: Coefs) -> Coefs:
        return values

    def times(self, coef: Float[Array, "*b p"]) -> Float[Array, "*b n"]:
        fitted = dot(self.X, coef.T).T - jnp.sum(coef * self.origin, axis=-1, keepdims=True)
        return jnp.where(self.share > 0, fitted, 0)

    def correlate(self, rows: Float[Array, "*b n"]) -> Float[Array, "*b p"]:
        return dot(rows, self.X) - jnp.sum(rows, axis=-1, keepdims=True) * self.origin


class Columns(eqx.Module):
    """The chosen columns. Vectors outside a rung have length p."""

    whole: Whole
    block: Float[Array, "n K"]
    index: Int[Array, " K"]
    member: CoefMask
    norm: Coefs
    """Root mean squares of the members about the origin, and zero for the other columns."""
    rung: Count
    """The same in all lanes of a batch."""
    sizes: tuple[int, ...] = eqx.field(static=True)

    def on_rung(self, work: Callable[[Block | Whole], T]) -> T:
        """Apply `work` to the smallest view that holds the members."""
        p = self.member.size

        def on_block(size: int) -> T:
            return work(Block(self.block, self.index[:size], p))

        branches = [partial(on_block, size) for size in self.sizes]
        if self.sizes[-1] < p:
            branches.append(partial(work, self.whole))
        return lax.switch(self.rung, branches)

    def times(self, coef: Coefs) -> Rows:
        """The fitted values of coefficients that are zero outside the members."""
        return self.on_rung(lambda view: view.times(view.take(coef)))

    def correlate(self, rows: Rows) -> Coefs:
        """The members' products with `rows`, and zero elsewhere."""
        products = self.on_rung(lambda view: view.put(view.correlate(rows)))
        return jnp.where(self.norm > 0, products, 0)


def choose_columns(
    whole: Whole, priority: Coefs, wanted: Count, sizes: tuple[int, ...], live: Flag
) -> Columns:
    """At least the `wanted` columns of highest priority: as many as fill a rung."""
    (n, p), top, present = whole.X.shape, sizes[-1], whole.share[:, None] > 0
    own_rung = jnp.sum(jnp.minimum(wanted, p) > jnp.array(sizes, jnp.int32), dtype=jnp.int32)
    size = jnp.array((*sizes, p), jnp.int32)[own_rung]
    rung = largest_over_lanes(jnp.where(live, own_rung, 0))
    index = lax.top_k(priority.astype(jnp.float32), top)[1]  # It is slow in other types.
    member = jnp.full(p, size == p).at[index].set(lax.iota(jnp.int32, top) < size)

    def load(size: int) -> tuple[Float[Array, "n K"], Coefs]:
        own = index[:size]
        block = jnp.where(present, whole.X[:, own] - whole.origin[own], 0)
        block = jnp.pad(block, ((0, 0), (0, top - size)))
        norm = column_norms(block[:, :size], jnp.zeros(size, block.dtype), whole.share)
        return block, jnp.zeros(p, block.dtype).at[own].set(norm)

    def load_nothing() -> tuple[Float[Array, "n K"], Coefs]:
        return jnp.zeros((n, top), whole.X.dtype), column_norms(*whole)

    branches = [partial(load, size) for size in sizes] + [load_nothing] * (top < p)
    block, norm = lax.switch(rung, branches)
    return Columns(whole, block, index, member, jnp.where(member, norm, 0), rung, sizes)
