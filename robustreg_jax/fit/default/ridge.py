"""Ridge fits for every λ, from one set of principal components.

They are weighted least-squares fits, with row weights from another fit, and so only stand for the
fits under the loss itself. The one that wins is then solved exactly.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...backend.arrays import Coefs, Count, LinearMap, Matrix, Rows, Scalar, Vector
from ...backend.sharding import replicated, varying
from ...data.design import Design
from ...linalg.arithmetic import divide, epsilon
from ...linalg.random import branch, uniform
from ...linalg.sums import dot
from ...problem.linear import Problem
from ..diagnosis import residuals
from .candidates import Candidate, Family, problem_of
from .noise import Noise

_SVD_WIDTH, _SVD_ENTRIES = 256, 2**21
"""A Gram matrix has half the digits of its columns, too few in float32 for spectra or polynomials.
Up to this size an SVD is quick enough to take its place."""


_MOST_ENTRIES, _MOST_WORK = 2**24, 2**36  # Of the scores, and of the Gram matrix of a sparse X.
_NEWTON_STEPS = 5
_TILE = 512  # Columns.
_KRYLOV = 48  # So many steps solve every ridge problem with a condition number of some hundreds.
_LAMS = 2.0 ** np.arange(10, -32, -1)
"""For standardized columns: from hardly any slopes to hardly any penalty."""
_WEAK, _OCTAVE_PRICE = 2.0**-12, 0.25
"""Below this λ each halving must gain so much log-likelihood. It frees combinations of columns that
hardly vary, and a slope on one that is only rounding would predict wildly."""
_TIE = 1e-3  # In log-likelihood. Within it the stronger penalty wins.
_MOST_DF = 0.9  # Of the rows. Nearer to interpolation, residuals tell too little.


class Components(NamedTuple):
    """Those of centred columns, for weights that sum to at most 1."""

    scores: Float[Array, "n k"]
    """Of every row, whatever its weight."""
    variances: Vector
    least: Scalar
    """The smallest variance that rounding leaves any digits."""
    coef: Callable[[Vector], Coefs]
    """From the coefficients of the components to those of the columns."""
    spectrum: tuple[Vector, Vector] | None = None
    """If these are not all: variances that stand for all, and how many each stands for."""
    shares: tuple[Rows, Rows] | None = None
    """Then also each row's part of the variance for a unit of its weight, and that weight."""

    def df(self, lam: Scalar) -> Scalar:
        """Of the ridge fit."""
        variances, counts = self.spectrum or (self.variances, 1.0)
        return jnp.sum(counts * variances / (variances + lam))

    def distances(self, scores: Float[Array, "n k"], lam: Scalar) -> Rows:
        """The squared Mahalanobis distances of the rows with these scores."""
        if self.shares is None:
            return dot(scores * scores, 1 / (self.variances + lam))
        # A row's distance from the others is its share times one factor, found by Newton's
        # method, that makes the leverages sum to the degrees of freedom.
        (shares, mass), df = self.shares, self.df(lam)

        def improved(factor: Scalar, _: None) -> tuple[Scalar, None]:
            left = 1 / (1 + mass * shares * factor)
            return factor + divide(df - jnp.sum(1 - left), jnp.sum(mass * shares * left**2)), None

        factor = lax.scan(improved, df, length=_NEWTON_STEPS)[0]
        return shares / (1 / factor + mass * shares)


def _from_eigenvectors(
    A: Matrix, vectors: Array, variances: Vector, least: Scalar | float, back: LinearMap | None
) -> Components:
    """Those of the columns or, with a map `back` to the columns, of the rows.

    Components that rounding has made are given no scores.
    """
    least *= jnp.max(variances)
    real = variances > least
    length = jnp.ones_like(variances) if back is None else jnp.sqrt(jnp.where(real, variances, 1))
    vectors *= jnp.where(real, 1 / length, 0)[None]

    def coef(own: Vector) -> Coefs:
        return dot(vectors, own) if back is None else back(dot(vectors, own))

    return Components(replicated(dot(A, vectors)), jnp.where(real, variances, 0), least, coef)  # pyright: ignore[reportArgumentType]


def _of_kernel(kernel: Float[Array, "n n"], root: Rows, back: LinearMap) -> Components:
    vectors, variances = lax.linalg.eigh(jnp.where(root[:, None] > 0, root[:, None] * kernel, 0))
    return _from_eigenvectors(kernel, vectors, variances, epsilon(root), back)


def _of_matrix(A: Matrix, root: Rows) -> Components:
    weighted, eps = jnp.where(root[:, None] > 0, root[:, None] * A, 0), epsilon(root)
    if A.dtype == jnp.float32 and min(A.shape) <= _SVD_WIDTH and A.size <= _SVD_ENTRIES:
        _, lengths, axes = lax.linalg.svd(replicated(weighted), full_matrices=False)
        return _from_eigenvectors(A, axes.T, lengths**2, (10 * eps) ** 2, None)
    if A.shape[1] <= A.shape[0]:
        vectors, variances = lax.linalg.eigh(replicated(dot(weighted.T, weighted)))
        return _from_eigenvectors(A, vectors, variances, eps, None)
    return _of_kernel(
        replicated(dot(A, weighted.T)), root, lambda rows: replicated(dot(rows, weighted))
    )


def _sparse_kernel(A: Design, root: Rows) -> Float[Array, "n n"]:
    n, p = A.shape

    def add_tile(tile: Count, kernel: Array) -> Array:
        index = tile * _TILE + lax.iota(jnp.uint32, _TILE)
        columns = jnp.where(index[None] < p, A.columns(jnp.minimum(index, p - 1)), 0)
        return kernel + dot(columns, jnp.where(root[None] > 0, columns.T * root[None], 0))

    tiles = jnp.uint32(0), jnp.uint32(-(-p // _TILE))
    return lax.fori_loop(*tiles, add_tile, jnp.zeros((n, n), root.dtype))


def _krylov(A: Design, mass: Rows, first: Coefs) -> tuple[Float[Array, "k p"], Float[Array, "n k"]]:
    """An orthonormal basis by the method of Lanczos, and its image under A."""

    def step(state: tuple[Array, Coefs], index: Count) -> tuple[tuple[Array, Coefs], Rows]:
        basis, new = state
        before = jnp.linalg.norm(new)
        for _ in range(2):
            new -= dot(dot(basis, new), basis)
        length = jnp.linalg.norm(new)
        new = jnp.where(length > epsilon(new) ** 0.5 * before, new / length, 0)
        fitted = A.times(new)
        return (basis.at[index].set(new), A.correlate(mass * fitted)), fitted

    start = jnp.zeros((_KRYLOV, first.size), first.dtype), first
    (basis, _), images = lax.scan(step, start, lax.iota(jnp.int32, _KRYLOV))
    return basis, images.T


def _leading(A: Design, mass: Rows, target: Rows) -> Components:
    """Those that the fits to the target lie in. A random probe gives the spectrum of the others."""
    (n, p), root = A.shape, jnp.sqrt(mass)
    # Signs on the shorter side, where they count the components that are not 0 exactly.
    draws = uniform(branch(jnp.uint32(0), lax.iota(jnp.uint32, min(n, p))))
    signs = jnp.where(draws < 0.5, -1, jnp.ones((), mass.dtype))
    probe = A.correlate(root * signs) if n < p else signs
    bases, images = lax.map(partial(_krylov, A, mass), jnp.stack([A.correlate(target), probe]))
    weighted = root[:, None] * images[1]
    vectors, variances = lax.linalg.eigh(dot(weighted.T, weighted))
    real = variances > epsilon(root) * jnp.max(variances)
    counts = jnp.sum(probe**2) * vectors[0] ** 2 / (jnp.where(real, variances, 1) if n < p else 1)
    own, lengths = _of_matrix(images[0], root), jnp.maximum(A.row_sums(jnp.square), 0)
    return own._replace(
        coef=lambda parts: dot(own.coef(parts), bases[0]),
        spectrum=(jnp.where(real, variances, 0), jnp.where(real, counts, 0)),
        shares=(divide(lengths, jnp.sum(mass * lengths)), mass),
    )


def components(A: Design, mass: Rows, target: Rows) -> Components:
    """For centred columns, with the weighted response that will be fitted."""
    (n, p), root = A.shape, jnp.sqrt(mass)
    if A.sparse and (n * min(n, p) > _MOST_ENTRIES or n * p * min(n, p) > _MOST_WORK):
        return _leading(A, mass, target)
    if A.sparse and p > n and p > A.most_dense_columns(1):
        return _of_kernel(_sparse_kernel(A, root), root, lambda rows: A.correlate(root * rows))
    return _of_matrix(A.whole(), root)


def _held_out_variance(problem: Problem, weight: Rows, distance: Rows) -> Rows:
    """Of each row's prediction from the others, given its squared Mahalanobis distance."""
    level = int(problem.intercept) / jnp.sum(problem.share * weight)
    variance = (distance + level) / jnp.sum(problem.weights)
    leverage = jnp.where(problem.weights > 0, weight * variance, 0)
    return variance / jnp.maximum(1 - leverage, epsilon(variance))


def _reweighted(problem: Problem, noise: Noise, last: Candidate) -> Candidate:
    problem, n = problem_of(problem, noise, last), jnp.sum(problem.weights)
    loss, residual = problem.residual_loss, residuals(problem, last.coef, last.intercept)
    weight = noise.working_weights(problem, residual)
    mass, score = problem.share * weight, problem.share * loss.score(residual, problem.weights)
    fitted = jnp.where(mass > 0, problem.X.times(last.coef) + last.intercept, 0)
    # The weights times the working response, which no outlier makes large.
    target, total = mass * fitted + score, jnp.sum(mass)
    mean, level = jnp.zeros_like(last.coef), jnp.zeros_like(total)
    if problem.intercept:
        mean, level = problem.X.correlate(mass) / total, jnp.sum(target) / total
    parts = components(problem.X.mapped(jnp.subtract, mean), mass, target - mass * level)
    scores, variances, least, coef, *_ = parts
    near = jnp.where(mass[:, None] > 0, scores, 0)
    gradient = dot(target - mass * level, near)

    def tried(lam: Scalar) -> tuple[Scalar, Scalar, Scalar, Scalar]:
        """λ is chosen with each row's own leverage. The sparse fits have only the mean one, so
        the error to compare with theirs has that too."""
        df = parts.df(lam)
        misses = jnp.where(
            mass > 0, problem.response - level - dot(near, gradient / (variances + lam)), 0
        )
        variance = _held_out_variance(problem, weight, parts.distances(near, lam))
        held_out = (
            noise.held_out(problem, misses, df),
            misses + variance * loss.score(misses, problem.weights),
        )
        (error, exact), (noise_level, _), _ = lax.map(
            partial(noise.score_held_out, problem), jnp.stack(held_out)
        )
        sound = (df + 1 < _MOST_DF * n) & (lam > least)
        sound &= lam * n >= noise.least_precision
        return jnp.where(sound & (exact < jnp.inf), exact, jnp.inf), error, noise_level, df

    lams = jnp.asarray(_LAMS, total.dtype)
    values, errors, levels, dfs = lax.map(tried, lams)
    values += _OCTAVE_PRICE * jnp.maximum(jnp.log2(_WEAK / lams), 0) / n
    index = lax.argmax(values <= jnp.min(values) + _TIE / n, 0, jnp.uint32)
    inverse = 1 / (variances + lams[index])
    best = coef(gradient * inverse)
    return Candidate(
        family=jnp.int32(Family.ridge),
        lam=lams[index],
        coef=best,
        intercept=level - jnp.sum(mean * best),
        df=dfs[index],
        error=jnp.where(values[index] < jnp.inf, errors[index], jnp.inf),
        level=levels[index],
    )


def best_ridge(problem: Problem, noise: Noise, start: Candidate) -> Candidate:
    """Reweight from `start`, choosing λ anew each time (Gu 1992)."""
    return lax.scan(
        lambda last, _: (varying(_reweighted(problem, noise, last)), None),
        varying(start),
        length=noise.reweightings,
    )[0]
