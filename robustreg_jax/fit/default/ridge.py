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
from ...backend.control_flow import repeated
from ...backend.devices import replicated
from ...data.design import Design
from ...linalg.arithmetic import divide, epsilon
from ...linalg.random import branch, uniform
from ...linalg.sums import dot
from ...problem.linear import Problem
from ..diagnosis import residuals
from .candidates import Candidate, Family, problem_of
from .noise import Noise


class RidgeRules(NamedTuple):
    """The constants of the ridge fits. Errors are compared in log-likelihood."""

    octaves: range = range(10, -32, -1)
    """λ takes these powers of two, from hardly any slopes to hardly any penalty."""
    weak_octave: int = -12
    """A λ below this power frees combinations of columns that hardly vary. A slope on one that is
    only rounding would predict wildly."""
    octave_price: float = 0.25
    """So each halving of λ below that must gain this much."""
    tie: float = 1e-3
    """Within this difference the stronger penalty wins."""
    most_df: float = 0.9
    """With more degrees of freedom for each row than this, the residuals tell too little."""
    svd_width: int = 256
    """In float32 an SVD replaces the Gram matrix, if X's shorter side is at most this. That matrix
    has half the digits of its columns, which is too few for spectra."""
    svd_entries: int = 2**21
    """The SVD is also too slow for an X with more entries than this."""
    most_scores: int = 2**24
    """A sparse X gets only its leading components if all of them would have more scores."""
    most_work: int = 2**36
    """It also gets only those if its Gram matrix would take more multiplications."""
    krylov_steps: int = 48
    """This many Lanczos steps solve any ridge problem with a condition number of hundreds."""
    newton_steps: int = 5
    """This many Newton steps match the rows' leverages to the degrees of freedom of those fits."""
    tile: int = 512
    """The kernel of a wide sparse X is built from this many dense columns at a time."""


class _Components(NamedTuple):
    """The principal components of centred columns, for weights that sum to at most 1."""

    scores: Float[Array, "n k"]
    """The scores of every row, whatever its weight."""
    variances: Vector
    least: Scalar
    """The smallest variance that rounding leaves any digits."""
    coef: LinearMap
    """The map from the coefficients of the components to those of the columns."""
    complexity: Callable[[Scalar], tuple[Scalar, Rows]]
    """The map from λ to the degrees of freedom and the rows' squared Mahalanobis distances."""


def _from_eigenvectors(
    A: Matrix, root: Rows, vectors: Array, variances: Vector, noise: float, back: LinearMap | None
) -> _Components:
    """Take the eigenvectors of the columns or, with a map `back` to the columns, of the rows.

    A component with less than the part `noise` of the largest variance is only rounding, and gets
    no scores.
    """
    least = noise * jnp.max(variances)
    real = variances > least
    length = jnp.ones_like(variances) if back is None else jnp.sqrt(jnp.where(real, variances, 1))
    vectors *= jnp.where(real, 1 / length, 0)[None]
    variances = jnp.where(real, variances, 0)
    scores = jnp.where(root[:, None] > 0, replicated(dot(A, vectors)), 0)

    def coef(parts: Vector) -> Coefs:
        return dot(vectors, parts) if back is None else back(dot(vectors, parts))

    def complexity(lam: Scalar) -> tuple[Scalar, Rows]:
        return jnp.sum(variances / (variances + lam)), dot(scores**2, 1 / (variances + lam))

    return _Components(scores, variances, least, coef, complexity)


def _of_kernel(kernel: Float[Array, "n n"], root: Rows, back: LinearMap) -> _Components:
    vectors, variances = lax.linalg.eigh(jnp.where(root[:, None] > 0, root[:, None] * kernel, 0))
    return _from_eigenvectors(kernel, root, vectors, variances, epsilon(root), back)


def _of_matrix(A: Matrix, root: Rows, rules: RidgeRules) -> _Components:
    """Decompose an array whose rows have the weights `root`²."""
    weighted, eps = jnp.where(root[:, None] > 0, root[:, None] * A, 0), epsilon(root)
    svd_is_quick = min(A.shape) <= rules.svd_width and A.size <= rules.svd_entries
    if A.dtype == jnp.float32 and svd_is_quick:
        _, lengths, axes = lax.linalg.svd(replicated(weighted), full_matrices=False)
        return _from_eigenvectors(A, root, axes.T, lengths**2, (10 * eps) ** 2, None)
    if A.shape[1] <= A.shape[0]:
        vectors, variances = lax.linalg.eigh(replicated(dot(weighted.T, weighted)))
        return _from_eigenvectors(A, root, vectors, variances, eps, None)
    kernel = replicated(dot(A, weighted.T))
    return _of_kernel(kernel, root, lambda rows: replicated(dot(rows, weighted)))


def _leading(A: Design, mass: Rows, target: Rows, rules: RidgeRules) -> _Components:
    """Find the components that the fits to the target lie in, by the method of Lanczos.

    A second run from a random probe estimates the spectrum of all components, and so the degrees of
    freedom (Golub and Meurant 2010).
    """
    (n, p), root = A.shape, jnp.sqrt(mass)

    def step(state: tuple[Array, Coefs], index: Count) -> tuple[tuple[Array, Coefs], Rows]:
        basis, new = state
        before = jnp.linalg.norm(new)
        for _ in range(2):  # The second pass removes the rounding error of the first.
            new -= dot(dot(basis, new), basis)
        length = jnp.linalg.norm(new)
        new = jnp.where(length > epsilon(new) ** 0.5 * before, new / length, 0)
        fitted = A.times(new)
        return (basis.at[index].set(new), A.correlate(mass * fitted)), fitted

    def lanczos(first: Coefs) -> tuple[Float[Array, "k p"], Float[Array, "n k"]]:
        start = jnp.zeros((rules.krylov_steps, p), first.dtype), first
        (basis, _), images = lax.scan(step, start, lax.iota(jnp.int32, rules.krylov_steps))
        return basis, images.T

    # The probe has random signs on the shorter side, where they count the rank exactly.
    draws = uniform(branch(jnp.uint32(0), lax.iota(jnp.uint32, min(n, p))))
    signs = jnp.where(draws < 0.5, -1, jnp.ones((), mass.dtype))
    probe = A.correlate(root * signs) if n < p else signs
    bases, images = lax.map(lanczos, jnp.stack([A.correlate(target), probe]))
    weighted = root[:, None] * images[1]
    vectors, variances = lax.linalg.eigh(dot(weighted.T, weighted))
    real = variances > epsilon(root) * jnp.max(variances)
    variances = jnp.where(real, variances, 1)
    # Each of these variances stands for so many of all components.
    counts = jnp.where(real, jnp.sum(probe**2) * vectors[0] ** 2 / (variances if n < p else 1), 0)
    lengths = jnp.maximum(A.row_sums(jnp.square), 0)
    lengths = divide(lengths, jnp.sum(mass * lengths))

    def complexity(lam: Scalar) -> tuple[Scalar, Rows]:
        """Take a row's distance from the others as its squared length times one common factor.

        Newton's method finds the factor at which the leverages sum to the degrees of freedom.
        """
        df = jnp.sum(counts * variances / (variances + lam))

        def improved(factor: Scalar) -> Scalar:
            left = 1 / (1 + mass * lengths * factor)
            return factor + divide(df - jnp.sum(1 - left), jnp.sum(mass * lengths * left**2))

        factor = repeated(improved, df, rules.newton_steps)
        return df, lengths / (1 / factor + mass * lengths)

    parts = _of_matrix(images[0], root, rules)
    return parts._replace(coef=lambda coef: dot(parts.coef(coef), bases[0]), complexity=complexity)


def _components(A: Design, mass: Rows, target: Rows, rules: RidgeRules) -> _Components:
    """Decompose centred columns, given the weighted response that will be fitted."""
    (n, p), root, rank = A.shape, jnp.sqrt(mass), min(A.shape)
    if A.sparse and (n * rank > rules.most_scores or n * p * rank > rules.most_work):
        return _leading(A, mass, target, rules)
    if p <= max(n, A.most_dense_columns(1)):
        return _of_matrix(A.dense, root, rules)

    def add_tile(tile: Count, kernel: Array) -> Array:
        index = tile * rules.tile + lax.iota(jnp.uint32, rules.tile)
        columns = jnp.where(index[None] < p, A.columns(jnp.minimum(index, p - 1)), 0)
        return kernel + dot(columns, jnp.where(root[None] > 0, columns.T * root[None], 0))

    tiles = jnp.uint32(0), jnp.uint32(-(-p // rules.tile))
    kernel = lax.fori_loop(*tiles, add_tile, jnp.zeros((n, n), root.dtype))
    return _of_kernel(kernel, root, lambda rows: A.correlate(root * rows))


def _reweighted(problem: Problem, noise: Noise, last: Candidate, rules: RidgeRules) -> Candidate:
    """Return the best weighted ridge fit, with the working weights and response of the last fit."""
    problem, n = problem_of(problem, noise, last), jnp.sum(problem.weights)
    loss, residual = problem.residual_loss, residuals(problem, last.coef, last.intercept)
    weight = noise.working_weights(problem, residual)
    mass, score = problem.share * weight, problem.share * loss.score(residual, problem.weights)
    fitted = jnp.where(mass > 0, problem.X.times(last.coef) + last.intercept, 0)
    # The target is the weights times the working response, which no outlier makes large.
    target, total = mass * fitted + score, jnp.sum(mass)
    x_mean, y_mean = jnp.zeros_like(last.coef), jnp.zeros_like(total)
    if problem.intercept:
        x_mean, y_mean = problem.X.correlate(mass) / total, jnp.sum(target) / total
    target -= mass * y_mean
    parts = _components(problem.X.mapped(jnp.subtract, x_mean), mass, target, rules)
    gradient = dot(target, parts.scores)

    def tried(lam: Scalar) -> tuple[Scalar, Scalar, Scalar, Scalar]:
        """Return the error that chooses λ, and the candidate's error, noise parameter and df.

        λ is chosen with each row's own leverage. The sparse fits have only the mean one, so the
        error to compare with theirs has that too.
        """
        df, distance = parts.complexity(lam)
        predicted = y_mean + dot(parts.scores, gradient / (parts.variances + lam))
        misses = jnp.where(mass > 0, problem.response - predicted, 0)
        variance = (distance + int(problem.intercept) / total) / n
        leverage = jnp.where(problem.weights > 0, weight * variance, 0)
        variance /= jnp.maximum(1 - leverage, epsilon(variance))
        by_row = misses + variance * loss.score(misses, problem.weights)
        held_out = jnp.stack([noise.held_out(problem, misses, df), by_row])
        errors, parameters, _ = lax.map(partial(noise.score_held_out, problem), held_out)
        strong_enough = (lam > parts.least) & (lam * n >= noise.least_precision)
        sound = strong_enough & (df + 1 < rules.most_df * n) & (errors[1] < jnp.inf)
        return jnp.where(sound, errors[1], jnp.inf), errors[0], parameters[0], df

    octaves = np.array(rules.octaves, total.dtype)
    lams = jnp.asarray(np.exp2(octaves))
    values, errors, parameters, dfs = lax.map(tried, lams)
    values += rules.octave_price * np.maximum(rules.weak_octave - octaves, 0) / n
    best = lax.argmax(values <= jnp.min(values) + rules.tie / n, 0, jnp.uint32)
    coef = parts.coef(gradient / (parts.variances + lams[best]))
    return Candidate(
        search_df=jnp.zeros_like(problem.y[0]),
        family=jnp.int32(Family.ridge),
        lam=lams[best],
        coef=coef,
        intercept=y_mean - jnp.sum(x_mean * coef),
        df=dfs[best],
        error=jnp.where(values[best] < jnp.inf, errors[best], jnp.inf),
        noise_parameter=parameters[best],
    )


def best_ridge(problem: Problem, noise: Noise, start: Candidate) -> Candidate:
    """Reweight from `start`, choosing λ anew each time (Gu 1992)."""
    step = partial(_reweighted, problem, noise, rules=RidgeRules())
    return repeated(step, start, noise.reweightings)
