"""The distinct rows that the screen learns from: all of them, or an evenly spaced sample."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, UInt32

from ...backend.types import Coefs, RowIndex, Rows
from ...core.design import Dense, Design
from ...linalg.sums import segment_sums
from ...selection.copies import Copies

SAMPLE_SIZE = 1024


class Sample(NamedTuple):
    """Each row stands for all of its copies. Spare rows have no weight."""

    X: Design
    y: Rows
    weights: Rows
    """In independent observations."""
    held_out: Rows
    """The part of a row's weight that is left out of the fit that it is judged by."""


class _SomeRows(Design):
    """Distinct rows of a sparse X, which would be too large as an array."""

    source: Design
    index: RowIndex

    @property
    def shape(self) -> tuple[int, int]:
        return self.index.size, self.source.shape[1]

    def _spread(self, rows: Rows) -> Rows:
        return jnp.zeros(len(self.source), rows.dtype).at[self.index].add(rows)

    def correlate(self, rows: Float[Array, "*b n"]) -> Float[Array, "*b p"]:
        return self.source.correlate(jnp.vectorize(self._spread, signature="(m)->(n)")(rows))

    def columns(self, index: UInt32[Array, " k"]) -> Float[Array, "n k"]:
        return self.source.entries(self.index, index)

    def mapped(self, function: Callable[..., Array], *per_column: Coefs) -> Design:
        return _SomeRows(self.source.mapped(function, *per_column), self.index)

    def row_sums(self, function: Callable[..., Array], *per_column: Coefs) -> Rows:
        return self.source.row_sums(function, *per_column)[self.index]

    def column_sums(
        self, weights: Rows, functions: Callable[..., list[Array]], *per_column: Coefs
    ) -> tuple[Coefs, ...]:
        return self.source.column_sums(self._spread(weights), functions, *per_column)


def draw_sample(X: Design, y: Rows, weights: Rows, copies: Copies) -> tuple[Sample, RowIndex]:
    """Return the sample, and the numbers of its distinct rows.

    The rows are in the order of those numbers, so the order of the data does not matter.
    """
    size, count = min(y.size, SAMPLE_SIZE), copies.distinct.astype(jnp.uint32)
    slot, stride = lax.iota(jnp.uint32, size), jnp.maximum(count, size)
    numbers = slot * (stride // size) + slot * (stride % size) // size
    rows = jnp.zeros_like(copies.number).at[copies.number].max(lax.iota(jnp.uint32, y.size))
    rows = rows[jnp.minimum(numbers, count - 1)]
    weights = segment_sums(weights, copies.number)[numbers] / copies.weight
    # However often a row was copied it is one opinion, and must not be a majority by itself.
    capped = jnp.minimum(weights, 1)
    independent = capped * jnp.sum(capped) / jnp.sum(capped**2)
    weights = jnp.where(copies.tabulated, weights, independent)
    held_out = jnp.where(copies.tabulated, capped, independent)
    design = _SomeRows(X, rows) if X.sparse else Dense(X.rows(rows))
    return Sample(design, y[rows], weights, held_out), numbers
