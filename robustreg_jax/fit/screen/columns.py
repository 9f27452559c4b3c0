"""The sample that the screen learns from, its wild cells, and the columns to fit lines with.

The columns have a median of 0 and a robust spread of 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, UInt32

from ...backend.arrays import CoefMask, Coefs, Count, Flag, Matrix, RowIndex, Rows, Scalar
from ...backend.control_flow import repeated, while_loop, with_entry
from ...data.design import Dense, Design
from ...linalg.arithmetic import divide, epsilon
from ...linalg.sorting import top_indices
from ...linalg.sums import dot, segment_sums
from ...losses import LEAST_SCALE
from ..standardize import Copies
from .thresholds import CUTOFF, NORMAL_REACH, ROWS_PER_COLUMN


class Sample(NamedTuple):
    """Distinct rows, of which each stands for all of its copies. Spare rows have no weight."""

    X: Design
    y: Rows
    weights: Rows
    """The weights count independent observations."""
    held_out: Rows
    """The part of a row's weight that is left out of the fit that it is judged by."""
    least_scale: Scalar
    """A floor for the scale of the noise, in spreads of y."""


class _SomeRows(Design):
    """Distinct rows of a sparse X, which would be too large as an array."""

    source: Design
    index: RowIndex

    @property
    def shape(self) -> tuple[int, int]:
        return self.index.size, self.source.shape[1]

    def _spread(self, rows: Rows) -> Rows:
        return jnp.zeros(len(self.source), rows.dtype).at[self.index].add(rows)

    def times(self, coef: Float[Array, "*b p"]) -> Float[Array, "*b n"]:
        return self.source.times(coef)[..., self.index]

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


def _least_scale(y: Rows, weights: Rows, held_out: Rows) -> Scalar:
    """Return the step of y or, if that is more, its share of tied rows up to a half.

    A scale below the step of a discrete y would make outliers of the neighbouring values. A flat
    line fits all rows with one value exactly, which says nothing about the noise.
    """
    step = jnp.min(jnp.where((weights > 0) & (y != 0), jnp.abs(y), 1))
    same_y = dot((y[:, None] == y[None]).astype(y.dtype), weights) - held_out
    tied = jnp.max(jnp.where(weights > 0, same_y, 0)) / jnp.sum(weights)
    return jnp.maximum(jnp.maximum(step, jnp.minimum(tied, 0.5)), LEAST_SCALE)


def draw_sample(
    X: Design, y: Rows, weights: Rows, copies: Copies, most: int
) -> tuple[Sample, RowIndex]:
    """Return the sample, and the numbers of its distinct rows.

    The rows are in the order of those numbers, so the order of the data does not matter.
    """
    size, count = min(y.size, most), copies.distinct.astype(jnp.uint32)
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
    y = y[rows]
    return Sample(design, y, weights, held_out, _least_scale(y, weights, held_out)), numbers


class Reach(NamedTuple):
    """How far each column's two tails run. A cell beyond that is wild."""

    low: Coefs
    high: Coefs

    def excess(self, X: Design) -> Rows:
        """Return each row's squared distance from the box of the cells that are not wild."""
        return X.row_sums(lambda x, low, high: (x - jnp.clip(x, low, high)) ** 2, *self)


def column_reach(sample: Sample, steps: int) -> Reach:
    """Follow each tail outwards as `noise` does those of the residuals, so skewness is allowed."""

    def moments(x: Array, low: Array, high: Array) -> list[Array]:
        square, below, above = jnp.arcsinh(x) ** 2, (low <= x) & (x < 0), (x > 0) & (x <= high)
        return [below, above, jnp.where(below, square, 0), jnp.where(above, square, 0)]

    def widened(reach: Reach) -> Reach:
        sums = sample.X.column_sums(sample.weights, moments, *reach)
        counts, squares = jnp.split(jnp.stack(sums), 2)
        low, high = jnp.maximum(jnp.sinh(CUTOFF * jnp.sqrt(divide(squares, counts))), NORMAL_REACH)
        return Reach(-low, high)

    least = jnp.full(sample.X.shape[1], NORMAL_REACH, sample.y.dtype)
    return repeated(widened, Reach(-least, least), steps)


class Basis(NamedTuple):
    """Some columns, and the map that makes them orthonormal together with a constant."""

    positions: UInt32[Array, " k"]
    used: Bool[Array, " k"]
    whitening: Float[Array, "k+1 k+1"]

    def columns(self, X: Design) -> Matrix:
        """Return the constant and the columns, clipped so that their squares stay finite."""
        columns = X.columns(self.positions)
        largest = 1 / epsilon(columns)
        columns = jnp.where(self.used[None], jnp.clip(columns, -largest, largest), 0)
        return jnp.pad(columns, ((0, 0), (1, 0)), constant_values=1)

    def whitened(self, X: Design) -> Matrix:
        return dot(self.columns(X), self.whitening)


class _Selection(NamedTuple):
    positions: UInt32[Array, " k"]
    size: Count
    directions: Matrix
    """Orthonormal combinations of the constant and the columns so far."""
    residual: Rows
    unexplained: Coefs
    """The variance that those directions leave of each column."""
    running: Flag


def _forward_selection(
    X: Design, y: Rows, weights: Rows, variances: Coefs, size: int, live: Flag
) -> tuple[UInt32[Array, " k"], Count]:
    """Add the column that explains most, while it beats what the best useless one would."""
    n, share = jnp.sum(weights), weights / jnp.sum(weights)
    candidates = jnp.sum(variances > 0, dtype=n.dtype)

    def add_column(state: _Selection) -> _Selection:
        newest = state.directions[:, state.size]
        residual = state.residual - newest * jnp.sum(share * newest * state.residual)
        explained, gradient = X.correlate(share[None] * jnp.stack([newest, residual]))
        unexplained = state.unexplained - explained**2
        # A column of which only rounding is left would have a gain of any size.
        independent = unexplained > epsilon(n) ** 0.75 * variances
        gains = jnp.where(independent, divide(gradient**2, unexplained), 0)
        best, used = lax.argmax(gains, 0, jnp.uint32), state.size.astype(n.dtype)
        # Twice the log-likelihood ratio is compared with 2·log(p/k) + 2 (Foster and Stine 1999),
        # which the best of p useless columns seldom passes when k are in.
        evidence = -(n - used - 1) * jnp.log1p(-gains[best] / jnp.sum(share * residual**2))
        significant = ~(evidence < 2 * jnp.log(candidates / (used + 1)) + 2) & (gains[best] > 0)
        column = X.columns(best[None])[:, 0]
        column -= dot(state.directions, dot(share * column, state.directions))
        column = divide(column, jnp.sqrt(jnp.sum(share * column**2)))
        count = state.size + significant.astype(jnp.int32)
        has_room = (count < size) & (ROWS_PER_COLUMN * (used + 2) <= n)
        return _Selection(
            positions=with_entry(state.positions, state.size, best),
            size=count,
            directions=lax.dynamic_update_index_in_dim(state.directions, column, count, 1),
            residual=residual,
            unexplained=unexplained,
            running=significant & has_room,
        )

    constant = jnp.pad(jnp.ones_like(y)[:, None], ((0, 0), (0, size)))
    start = _Selection(jnp.zeros(size, jnp.uint32), jnp.int32(0), constant, y, variances, live)
    return while_loop(lambda state: state.running, add_column, start)[:2]


class BasisColumns(NamedTuple):
    """The columns to choose a basis from, with their wild cells moved in."""

    X: Design
    varies: CoefMask
    n_varying: Scalar
    """The number of columns that vary."""
    size: int
    """The most columns that a basis may hold."""

    @staticmethod
    def of(sample: Sample, reach: Reach, most: int) -> "BasisColumns":
        """A column that singles out one row would let that row fit itself, and is left out."""
        present = (sample.weights > 0).astype(sample.weights.dtype)
        varies = sample.X.column_sums(present, lambda x: [x != 0])[0] > 1
        X = sample.X.mapped(jnp.clip, *(jnp.where(varies, end, 0) for end in reach))
        return BasisColumns(X, varies, jnp.sum(varies, dtype=present.dtype), min(varies.size, most))

    def all_fit(self, weights: Rows) -> Flag:
        """Whether these rows are enough to fit all columns, so that none need be chosen."""
        room = jnp.minimum(jnp.sum(weights) / ROWS_PER_COLUMN, self.size)
        return (self.n_varying == 1) | (self.n_varying <= room)


def choose_basis(sample: Sample, candidates: BasisColumns, trusted: Rows, live: Flag) -> Basis:
    """Take all columns that vary or, if the trusted rows are too few, those that explain y."""
    X, size, share = candidates.X, candidates.size, trusted / jnp.sum(trusted)
    (squares,) = X.column_sums(share, lambda x: [x * x])
    takes_all = candidates.all_fit(trusted)
    y = jnp.clip(sample.y, -NORMAL_REACH, NORMAL_REACH)
    index, count = _forward_selection(X, y, trusted, squares, size, live & ~takes_all)
    varying = top_indices(candidates.varies, size)
    index = jnp.where(takes_all, varying, index)
    count = jnp.where(takes_all, candidates.n_varying.astype(count.dtype), count)
    identity = jnp.eye(size + 1, dtype=share.dtype)
    basis = Basis(index, lax.iota(jnp.int32, size) < count, identity)
    # The rows of the identity keep combinations of columns that are only rounding from growing.
    weighted = jnp.sqrt(share)[:, None] * basis.columns(sample.X)
    triangle = jnp.linalg.qr(jnp.vstack([weighted, epsilon(share) ** 0.75 * identity]), "r")
    return basis._replace(whitening=solve_triangular(triangle, identity))
