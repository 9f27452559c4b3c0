"""Many cheap fits at once, which the searches for a good start are made of.

A `Sample` is the data, standardized and in float32, and for a tall X only some of its rows. A
`Population` holds m fits of it. `PopulationDescent` lowers all of them by steps that are matrix
products, so m fits cost little more than one.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from ..backend.arrays import Coefs, Count, Flag, Rows, Scalar, cast
from ..backend.control_flow import cond, repeated, take, while_loop
from ..backend.devices import by_platform, replicated
from ..data.buckets import Shape, narrow_bucket, rounded_up
from ..data.design import Dense, Design, leverage_shares
from ..linalg.arithmetic import divide, or_one
from ..linalg.quantiles import MAD_TO_SIGMA, ListWeights, centres_and_spreads, least_rows, median
from ..linalg.random import Seed, branch, uniform, white_noise
from ..linalg.sorting import top_indices
from ..linalg.sums import dot, running_count
from ..losses import HighBreakdownLoss, MScaleLoss, Rowwise, SubsetLoss
from ..penalties import Geometry, Penalty
from ..problem.linear import Problem, Start

_ROWS, _ROWS_PER_COLUMN = 1536, 10  # So many are enough to tell the basins of a loss apart.
_FEW = 31  # The median of this many rows lies in the bulk of a column that is a quarter wild.
_FRACTION = 0.75  # A fit suits this share of the rows, if its loss does not say how many.
_WILD = 1e8  # An entry that is clipped at so many scales is still an outlier, and its square fits.
_PROBES = 8  # So many products give the squared length of a row to within about a half.
_LEAST_VARIANCE = 1e-5  # A column with less of its mean square as variance counts as constant.
PerFit: TypeAlias = Float[Array, "m 1"]
FitCoefs: TypeAlias = Float[Array, "m p"]
FitRows: TypeAlias = Float[Array, "m n"]
FitSizes: TypeAlias = Float[Array, "m *kinds p"]
_tamed = partial(jnp.clip, min=-_WILD, max=_WILD)


class WithTranspose(Dense):
    """This matrix is multiplied from both sides. A CPU would transpose it for each product."""

    transposed: Float[Array, "p n"]

    @staticmethod
    def of(X: Design) -> Design:
        return X if X.sparse else WithTranspose(X.dense, lax.optimization_barrier(X.dense.T))

    def times(self, coef: Float[Array, "m p"]) -> Float[Array, "m n"]:
        return replicated(dot(replicated(coef), self.transposed))


class Population(NamedTuple):
    """These are m fits, in the units of the sample."""

    coef: FitCoefs
    intercept: PerFit


class Parabolas(NamedTuple):
    """Each fit has a least-squares loss, given by its curvatures and scores times the shares."""

    mass: FitRows
    score: FitRows


class Majorization(NamedTuple):
    """This holds the loss of each fit, and parabolas that touch it there."""

    loss: PerFit
    parabolas: Parabolas
    part: FitRows
    """This part of each row is in the sample's `fraction` with the least residuals."""


def each_sum(values: Float[Array, "m k"]) -> PerFit:
    """Sum each row, by a product, which is quicker than a reduction."""
    return dot(values, jnp.ones((values.shape[1], 1), values.dtype))


class Sample(NamedTuple):
    """The sample has X = x_origin + x_scale·`design`, and likewise for y."""

    problem: Problem
    """It has the y and the weights of these rows, in the units of the data, and no X."""
    design: Design
    """It is zero in the rows of weight zero."""
    squares: Design
    share: Rows
    y: Rows
    distance: Rows
    """This is the root mean square of each row of the design."""
    columns: Scalar
    """This is their number, without the padding."""
    seeds: Seed
    """Each row has one. Rows of weight zero change nothing for the others."""
    x_origin: Coefs
    x_scale: Coefs
    y_origin: Scalar
    y_scale: Scalar
    fraction: Scalar
    """A fit is expected to suit this share of the rows."""

    @property
    def bucket(self) -> Shape:
        """Methods are chosen by this shape."""
        return narrow_bucket(*self.design.shape)

    @property
    def geometry(self) -> Geometry:
        """This is the geometry of the penalty, in the sample's units."""
        penalty = self.problem.separable.in_units(self.x_scale / self.y_scale)
        return cast(penalty, np.dtype(np.float32)).geometry(self.x_scale.astype(jnp.float32))

    @property
    def trimmed(self) -> bool:
        return isinstance(self.problem.loss, SubsetLoss)

    def null_fits(self, count: int) -> Population:
        """Return fits with no variables, at the median of y."""
        zeros = jnp.zeros((count, self.x_scale.size), jnp.float32)
        return Population(zeros, zeros[:, :1])

    def residuals(self, fits: Population) -> FitRows:
        return self.y[None] - fits.intercept - self.design.times(fits.coef)

    def feasible(self, fits: Population) -> Population:
        """Move the fits within the penalty's bounds."""
        return fits._replace(coef=jax.vmap(self.geometry.feasible)(fits.coef))

    def _in_data_units(self, coef: FitCoefs) -> FitCoefs:
        return coef.astype(self.x_scale.dtype) * (self.y_scale / self.x_scale)[None]

    def as_starts(self, fits: Population, like: Rows) -> Start:
        """Return the fits in the units of the data, with a leading axis."""
        coef = self._in_data_units(fits.coef)
        intercept = self.y_origin + self.y_scale * fits.intercept[:, 0].astype(coef.dtype)
        scores = jnp.zeros((len(coef), like.size), like.dtype)
        return Start(coef, scores, intercept - dot(coef, self.x_origin))

    def from_start(self, start: Start) -> Population:
        """Return one fit, from a start that has its intercept."""
        assert start.intercept is not None
        intercept = start.intercept - self.y_origin + jnp.sum(start.coef * self.x_origin)
        fit = start.coef * self.x_scale, intercept[None]
        return Population(*((part / self.y_scale).astype(jnp.float32)[None] for part in fit))

    def least_part(self, sizes: FitRows, fractions: Array) -> FitRows:
        """Return, for each fit, the part of each row that is in its fraction of least sizes."""
        return least_rows(sizes, self.share, jnp.broadcast_to(fractions, (len(sizes), 1))[:, 0])

    def on_subsets(self, part: FitRows, residual: FitRows) -> Parabolas:
        """Return least squares on these rows, as curved as the loss."""
        mass = part * self.share[None]
        mass *= jnp.asarray(self.problem.loss.normal_curvature, mass.dtype) / each_sum(mass)
        return Parabolas(mass, mass * residual)

    def majorize(self, residual: FitRows) -> Majorization:
        """Return the losses at these residuals, with parabolas that lie above them."""
        share, unit, loss = self.share, self.y_scale, self.problem.loss
        part = self.least_part(jnp.abs(residual), self.fraction)
        if self.trimmed:
            parabolas = self.on_subsets(part, residual)
            return Majorization(each_sum(parabolas.score * residual) / 2, parabolas, part)
        if isinstance(loss, MScaleLoss):
            guess = jnp.max(jnp.where(part > 0, jnp.abs(residual), 0), axis=1)

            def one(residual: Rows, guess: Scalar) -> tuple[Scalar, Parabolas]:
                scale, tangent = cast(loss, residual.dtype).tangent(residual, share, guess)
                at = tangent.of_residuals(residual, False).expand(residual)
                return scale[None], Parabolas(share * at.safe_curvature, share * at.score)

            return Majorization(*jax.vmap(one)(residual, guess), part)
        at = self.problem.loss_as(Rowwise).expand(residual.astype(unit.dtype) * unit)
        terms = at.value / unit / unit, at.safe_curvature, at.score / unit
        value, *rest = (jnp.where(share > 0, share[None] * v.astype(share.dtype), 0) for v in terms)
        return Majorization(each_sum(value), Parabolas(*rest), part)

    def objectives(self, fits: Population, losses: PerFit) -> Float[Array, " m"]:
        """Return the losses plus the penalties, and the largest float where that is not finite."""
        penalties = each_sum(jax.vmap(self.problem.separable.parts)(self._in_data_units(fits.coef)))
        values = (losses + (penalties / self.y_scale / self.y_scale).astype(losses.dtype))[:, 0]
        return jnp.where(jnp.isfinite(values), values, jnp.finfo(values.dtype).max)

    def thresholds(self, coef: FitCoefs) -> FitSizes:
        """Return the weights of the norms that majorize the penalty."""
        slopes = jax.vmap(self.problem.separable.thresholds)(self._in_data_units(coef))
        unit = jnp.broadcast_to(self.y_scale * self.x_scale, slopes.shape)
        return jnp.minimum(slopes / unit, 1e30).astype(coef.dtype)

    def unpenalized(self, coef: FitCoefs) -> Bool[Array, "m p"]:
        """Mark the columns that those norms leave free."""
        return ~jax.vmap(self.geometry.penalized)(self.thresholds(coef))

    def mean_of(self, sums: FitRows, mass: FitRows) -> PerFit:
        """Return Σ sums / Σ mass, which the intercept takes up, or zero if there is none."""
        return divide(each_sum(sums), each_sum(mass)) * float(self.problem.intercept)

    def variances(self, mass: FitRows) -> FitCoefs:
        """Return each column's curvature. If the rows leave it constant, that is tiny but not 0."""
        square, whole = self.squares.correlate(mass), each_sum(mass)
        of_mean = divide(self.design.correlate(mass) ** 2, whole) * float(self.problem.intercept)
        return jnp.maximum(square - of_mean, _LEAST_VARIANCE * jnp.where(square > 0, square, whole))

    def narrowed(self, index: UInt32[Array, " k"]) -> "Sample":
        """Return the sample with only these columns."""
        X = self.design.columns(index)
        penalty = jax.tree.map(lambda v: v[index] if v.ndim else v, self.problem.penalty)
        return self._replace(
            problem=replace(self.problem, penalty=penalty),
            design=WithTranspose.of(Dense(X)),
            squares=WithTranspose.of(Dense(X * X)),
            x_origin=self.x_origin[index],
            x_scale=self.x_scale[index],
        )


def some_rows(problem: Problem, seed: Seed, count: int) -> Problem:
    """Draw a priority sample (Duffield, Lund and Thorup 2007), weighted to stand for all the rows.

    Half of a row's importance is its leverage, so that a rare dummy keeps its rows. A problem
    stays as it is if it has no more rows, or if the sample would take far more memory than its X.
    """
    X, share, (n, p) = problem.X, problem.share, problem.X.shape
    if n <= count or (X.sparse and p * count > n * X.most_dense_columns(1)):
        return problem
    draws = uniform(branch(seed, running_count(share > 0)))
    importance = (share + leverage_shares(X, share)).astype(draws.dtype)
    priority, rows = lax.top_k(importance / draws, count + 1)
    rows = rows[:count].astype(jnp.uint32)
    inflation = jnp.maximum(1, divide(priority[count], importance[rows]))
    weights = problem.weights[rows] * inflation.astype(problem.weights.dtype)
    y, offset = take((problem.y, problem.offset), rows)
    return replace(problem, X=Dense(X.rows(rows)), y=y, weights=weights, offset=offset)


class _AlikeSquares(Design):
    """The squared entries of standardized columns, taken to be equal within each row."""

    mean_square: Rows
    width: int = eqx.field(static=True)

    @staticmethod
    def of(X: Design, dtype: np.dtype) -> "_AlikeSquares":
        """Estimate them from products with white noise (Hutchinson 1989)."""
        p, labels = X.shape[1], lax.iota(jnp.uint32, _PROBES)
        images = X.times(jax.vmap(lambda label: white_noise(label, p, dtype))(labels))
        return _AlikeSquares(jnp.mean(images * images, axis=0) / p, p)

    @property
    def shape(self) -> tuple[int, int]:
        return self.mean_square.size, self.width

    def times(self, coef: FitCoefs) -> FitRows:
        return jnp.sum(coef, axis=1, keepdims=True) * self.mean_square[None]

    def correlate(self, rows: FitRows) -> FitCoefs:
        return jnp.repeat(dot(rows, self.mean_square)[:, None], self.width, axis=1)


def _is_known_by_products(X: Design) -> bool:
    """Whether it is an operator whose entries are too many to store."""
    return X.matrix_free and math.prod(X.shape) > X.cheap_block


def _origin_and_spread(problem: Problem, draws: Rows) -> tuple[Coefs, Coefs]:
    """Return a robust centre and standard deviation of each column, or zero if none shows.

    They are taken from a few random rows. The columns of an operator may be zero in nearly all
    rows, as those of a blur are. They get their moments, with less weight on the long rows.
    """
    X, weights = problem.X, problem.weights
    if _is_known_by_products(X):
        mean, variance = X.estimates(problem.share)
        standardized = X.rescaled(weights, mean, or_one(jnp.sqrt(variance)))
        sizes = _AlikeSquares.of(standardized, weights.dtype).mean_square
        weights *= jnp.minimum(divide(median(sizes, weights), sizes, 1.0), 1) ** 2
        mean, variance = X.estimates(weights / jnp.sum(weights))
        return mean, jnp.sqrt(variance)
    rows = top_indices(jnp.where(weights > 0, draws, 0), min(_FEW, len(X)))
    # A sample holds far rows in excess, and only their small weights keep them from the median.
    origin, spread = centres_and_spreads(X.rows(rows).T, ListWeights(weights[rows]))
    # A column that is constant there, such as a rare dummy, gets the mean size of its other cells.
    size, part = X.column_sums(problem.share, lambda x, at: [abs(x - at), x != at], origin)
    return origin, jnp.where(spread > 0, spread, MAD_TO_SIGMA * divide(size, part))


def _standardized(problem: Problem, origin: Coefs, scale: Coefs) -> tuple[Design, Design]:
    """Return (X − origin) / scale in float32, and its squares."""
    single = np.dtype(np.float32)
    if _is_known_by_products(problem.X):
        X = problem.X.rescaled(*cast((problem.share, origin, scale), single))
        return X, _AlikeSquares.of(X, single)
    X = problem.X.rescaled(problem.weights, origin, scale).mapped(_tamed)
    X = X.with_values(lambda values, _: values.astype(single))
    return WithTranspose.of(X), WithTranspose.of(X.mapped(jnp.square))


def sample_rows(n: int, p: int) -> int:
    """Return the most rows in a sample. It is a bucket's edge, so padding takes no n across it."""
    return rounded_up(max(_ROWS, _ROWS_PER_COLUMN * narrow_bucket(n, p)[1]), 3)


def take_sample(problem: Problem, seed: Seed) -> Sample:
    """Take all rows if they are few enough. Values that are not finite are left for the solver."""
    (n, p), (y_origin, y_scale), loss = problem.X.shape, problem.location(), problem.loss
    y_origin, y_scale = y_origin * float(problem.centred), or_one(y_scale)
    fraction = _FRACTION
    if isinstance(loss, HighBreakdownLoss):
        fraction = loss.fitted_share(problem.weights)
    if isinstance(loss, MScaleLoss):  # The search takes a loss to be in squares of the unit of y.
        penalty = problem.separable
        problem = replace(problem, penalty=penalty.replaced(factor=penalty.factor * y_scale))
    columns = jnp.asarray(problem.given_shape[1], jnp.float32)
    problem = some_rows(problem, branch(seed, 0), sample_rows(n, p))
    seeds = branch(seed, running_count(problem.weights > 0))
    origin, spread = _origin_and_spread(problem, uniform(seeds))
    scale = spread / MAD_TO_SIGMA
    if not problem.centred:
        origin, scale = jnp.zeros_like(origin), jnp.maximum(jnp.abs(origin), scale)
    scale = or_one(scale)
    if isinstance(problem.penalty, Penalty):  # The length of a group needs one unit.
        scale = problem.geometry.group_largest(scale)
    present, (X, squares) = problem.weights > 0, _standardized(problem, origin, scale)
    y = jnp.where(present, _tamed((problem.response - y_origin) / y_scale), 0)
    lengths = squares.times(jnp.ones((1, p), jnp.float32))[0]
    return Sample(
        problem=replace(problem, X=None),
        design=X,
        squares=squares,
        share=problem.share.astype(jnp.float32),
        y=y.astype(jnp.float32),
        distance=jnp.sqrt(jnp.where(present, jnp.maximum(lengths, 0), 0) / columns),
        columns=columns,
        seeds=seeds,
        x_origin=origin,
        x_scale=scale,
        y_origin=y_origin,
        y_scale=y_scale,
        fraction=jnp.asarray(fraction, jnp.float32),
    )


class _Model(NamedTuple):
    """The moves of one phase share the penalty's thresholds and a metric.

    The metric is a diagonal plus one direction. That direction takes out the large eigenvalue that
    a cluster of leverage points or a common factor causes, which would set the length of all steps.
    """

    geometry: Geometry
    thresholds: FitSizes
    diagonal: FitCoefs
    inverse: FitCoefs
    direction: FitCoefs

    def proximal_move(self, coef: FitCoefs, correlation: FitCoefs, length: PerFit) -> FitCoefs:
        """Apply the prox in a diagonal plus rank-one metric (Becker and Fadili 2012).

        It is the norm's prox, given the move along the direction. Two Newton steps find that, the
        first of them on the present support.
        """
        geometry, thresholds, _, inverse, direction = self
        reach, interior = length * inverse, jax.vmap(geometry.interior)

        def corrected(along: PerFit | float, move: FitCoefs, support: Array) -> PerFit:
            slope = 1 + each_sum(jnp.where(support, reach * direction * direction, 0))
            return along + (each_sum(direction * move) - along) / slope

        def thresholded(along: PerFit) -> FitCoefs:
            point = coef + reach * (correlation - along * direction)
            return jax.vmap(geometry.shrink)(point, reach, thresholds)

        on_support = reach * (correlation - jax.vmap(geometry.gradient)(coef, thresholds))
        along = corrected(0.0, jnp.where(interior(coef), on_support, 0), interior(coef))
        trial = thresholded(along)
        return thresholded(corrected(along, trial - coef, interior(trial))) - coef

    def newton_move(
        self, coef: FitCoefs, correlation: FitCoefs, grams: Float[Array, "m p p"], ridge: FitCoefs
    ) -> FitCoefs:
        """Move on the support, with each size majorized by a parabola. A singular fit stays."""
        geometry, thresholds, index = *self[:2], lax.iota(jnp.uint32, coef.shape[1])
        free = jax.vmap(geometry.interior)(coef) | jax.vmap(geometry.free)(coef, thresholds)
        diagonal = ridge + jax.vmap(geometry.parabolas)(coef, thresholds)
        matrix = jnp.where(free[:, :, None] & free[:, None], grams, 0)
        matrix += jnp.where(index[:, None] == index[None], diagonal[:, None], 0)
        rhs = jnp.where(free, correlation - jax.vmap(geometry.gradient)(coef, thresholds), 0)
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        move = jax.scipy.linalg.cho_solve((factor, True), rhs[..., None])[..., 0]
        move = jnp.where(jnp.isfinite(move), move, 0)
        return move if geometry.box is None else jax.vmap(geometry.feasible)(coef + move) - coef


class _Descent(NamedTuple):
    fits: Population
    score: FitRows
    length: PerFit
    steps: Count


class PopulationDescent(NamedTuple):
    """This lowers many fits by proximal gradient steps with Barzilai–Borwein lengths.

    It runs in `phases` of so many `steps`. Each phase minimizes fixed parabolas plus the majorized
    penalty, and no step raises their sum.
    """

    sample: Sample
    phases: int
    steps: Count | int
    live: Flag
    newton_columns: int = 24
    """With at most this many columns, a Gram matrix for each fit costs less than it saves."""
    overshoot: float = 1.9
    """A step may go this many times its best length. Below 2 it descends, and goes farther."""
    lengths: tuple[float, float] = 1e-4, 1e3
    """The Barzilai–Borwein lengths stay in this range."""
    least_diagonal: float = 1e-3
    """The metric keeps this part of a column's variance, once the direction is taken out."""
    screened_per_row: int = 4
    """In a wide sample the steps work on this many columns for each row, as the fits use others."""
    screened: tuple[int, int] = 128, 1024
    """That number of columns stays in this range."""

    def _model(self, coef: FitCoefs, mass: FitRows, variance: FitCoefs, ridge: Array) -> _Model:
        """Find the direction by one step of the power method, from the farthest row with weight."""
        sample, design = self.sample, self.sample.design
        far = lax.argmax(jnp.where(mass > 0, sample.distance, -1), 1, jnp.uint32)
        fitted = design.times(design.rows(far) / variance)
        fitted -= sample.mean_of(mass * fitted, mass)
        fitted = divide(fitted, jnp.sqrt(each_sum(mass * fitted * fitted)))
        direction = design.correlate(mass * fitted)
        diagonal = jnp.maximum(variance - direction * direction, self.least_diagonal * variance)
        diagonal = jax.vmap(sample.geometry.group_largest)(diagonal + ridge)
        return _Model(sample.geometry, sample.thresholds(coef), diagonal, 1 / diagonal, direction)

    def _grams(self, mass: FitRows) -> Float[Array, "m p p"]:
        X, sums = self.sample.design.dense, self.sample.design.correlate(mass)
        products = dot(mass, (X[:, :, None] * X[:, None]).reshape(len(X), -1))
        mean = divide(sums, each_sum(mass)) * float(self.sample.problem.intercept)
        return products.reshape(*sums.shape, -1) - sums[:, :, None] * mean[:, None]

    def _lower(self, fits: Population, parabolas: Parabolas) -> Population:
        """Run one phase, with the intercept minimized out. Few columns get Newton steps too."""
        sample, design, (mass, score) = self.sample, self.sample.design, parabolas
        ridge = sample.problem.separable.ridge / sample.x_scale / sample.x_scale
        ridge, variance = ridge.astype(mass.dtype)[None], sample.variances(mass)
        model = self._model(fits.coef, mass, variance, ridge)
        sizes, per_column = jax.vmap(model.geometry.sizes), jax.vmap(model.geometry.per_column)
        grams = self._grams(mass) if model.thresholds.shape[1] <= self.newton_columns else None

        def step(state: _Descent) -> _Descent:
            (coef, intercept), score, length, done = state
            correlation = design.correlate(score) - ridge * coef
            proximal = partial(model.proximal_move, coef, correlation, length)
            if grams is None:
                move = proximal()
            else:
                shift = ridge + _LEAST_VARIANCE * variance
                newton = partial(model.newton_move, coef, correlation, grams, shift)
                is_second = done % 2 == 1
                move = by_platform(
                    cpu=lambda: cond(is_second, newton, proximal),
                    default=lambda: jnp.where(is_second, newton(), proximal()),
                )
            fitted = design.times(move)
            fitted -= (mean := sample.mean_of(mass * fitted, mass))
            curvature = each_sum(mass * fitted * fitted) + each_sum(ridge * move * move)
            rise = per_column(model.thresholds * (sizes(coef + move) - sizes(coef)))
            gain = each_sum(correlation * move - rise)
            part = jnp.clip(self.overshoot * divide(gain, curvature, jnp.sign(gain)), 0, 1)
            rest = jnp.maximum(curvature - each_sum(model.direction * move) ** 2, 0)
            length = divide(each_sum(model.diagonal * move * move), rest, 1.0)
            score -= part * mass * fitted
            moved = Population(coef + part * move, intercept - part * mean)
            return _Descent(moved, score, jnp.clip(length, *self.lengths), done + 1)

        mean = sample.mean_of(score, mass)
        fits = Population(fits.coef, fits.intercept + mean)
        start = _Descent(fits, score - mass * mean, jnp.ones_like(mean), jnp.int32(0))
        end = while_loop(lambda s: self.live & (s.steps < self.steps), step, start, per_test=4)
        return end.fits

    def concentrate(self, fits: Population, first: Parabolas) -> tuple[Population, Majorization]:
        """Lower the fits on the `first` parabolas, and in each later phase on those of the loss."""

        def phase(last: tuple[Population, Majorization]) -> tuple[Population, Majorization]:
            fits = self._lower(last[0], last[1].parabolas)
            return fits, self.sample.majorize(self.sample.residuals(fits))

        return repeated(phase, (fits, Majorization(fits.intercept, first, first.mass)), self.phases)

    def on_few_columns(self, fits: Population, first: Parabolas) -> tuple[Population, Majorization]:
        """Do `concentrate` on the columns that some fit has or is about to take in, if few."""
        sample, (n, p) = self.sample, self.sample.bucket
        count = min(max(self.screened_per_row * n, self.screened[0]), self.screened[1])
        saves_time = 3 * count <= 2 * p and count <= sample.design.most_dense_columns(1)
        if not saves_time or sample.geometry.grouped:
            return self.concentrate(fits, first)
        thresholds = sample.thresholds(fits.coef)
        needed = jnp.any((fits.coef != 0) | (thresholds == 0), axis=0)

        def on_few() -> tuple[Population, Majorization]:
            score = first.score - sample.mean_of(first.score, first.mass) * first.mass
            ratio = divide(jnp.abs(sample.design.correlate(score)), thresholds)
            # Ratios count relative to each fit's largest, so that a new fit crowds out no other.
            priority = jnp.max(divide(ratio, jnp.max(ratio, axis=1, keepdims=True)), axis=0)
            index = top_indices(jnp.where(needed, 2, priority), count)
            narrow = self._replace(sample=sample.narrowed(index))
            few, majorization = narrow.concentrate(fits._replace(coef=fits.coef[:, index]), first)
            coef = jnp.zeros_like(fits.coef).at[:, index].set(few.coef)
            return few._replace(coef=coef), majorization

        crowded = 5 * jnp.sum(needed, dtype=jnp.int32) > 4 * count
        return cond(crowded, partial(self.concentrate, fits, first), on_few)
