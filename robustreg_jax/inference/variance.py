"""From the terms that the rows add to an estimate to its covariance and its degrees of freedom.

The *units* of a sample are its independent parts: rows, or clusters. A fit draws its residuals
towards zero, the more so in a unit that has much leverage. So each unit's scores are taken as if it
had been left out, which for least squares is HC3 (MacKinnon and White 1985) and its form for
clusters (Bell and McCaffrey 2002).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..backend.arrays import LinearMap, Matrix, RowIndex, Rows, Scalar, Vector
from ..linalg.arithmetic import divide, epsilon, root
from ..linalg.iterative import conjugate_gradients
from ..linalg.random import Seed, branch, branches, uniform
from ..linalg.sums import dot, running_count, segment_sums

_RIDGE = 1e-3
"""A direction in which a unit has a leverage this near to 1 is fitted by that unit alone."""
_PROBES = 8
"""So many random vectors find the variance in such directions, to within a factor of about 3."""
_MOST_STEPS = 200  # Conjugate gradients take about one for each large leverage.
_CREDIT = 1 / 2.4
"""Leaving rows out adds h/2 to the log of a standard error, for a leverage h. At the level 0.95,
Student's t with ν degrees of freedom adds 1.2/ν. So h does the work of h/2.4 in 1/ν."""


class Sampling(NamedTuple):
    """How the rows were drawn."""

    weights: Rows
    mass: Rows
    """Each observation in a row has this weight: 1 for frequencies, and else the row's own."""
    clusters: tuple[RowIndex, ...]
    """It is empty, or numbers the clusters in one way, or in two ways and by their intersection."""
    lags: int


class SampleUnits(NamedTuple):
    """The rows or the clusters in one way, with the leverage that they have."""

    sampling: Sampling
    cluster: RowIndex | None
    hat_root: Matrix
    """The hat matrix is this times its transpose. After a debiased lasso it is zero."""

    @property
    def copies(self) -> Rows:
        """The number of independent observations in each row."""
        return divide(self.sampling.weights, self.sampling.mass)

    @property
    def row_leverage(self) -> Rows:
        return divide(jnp.sum(self.hat_root**2, axis=1), self.copies)

    def _sums(self, values: Array) -> Array:
        return values if self.cluster is None else segment_sums(values, self.cluster)

    def _fitted_by_unit(self, sums: Matrix) -> Rows:
        assert self.cluster is not None
        return jnp.sum(self.hat_root * sums[self.cluster], axis=1)

    def _amplified(self, values: Rows, ridge: float) -> Rows:
        """Solve (I − (1 − ridge)·B)·x = values, for the clusters' blocks B of the hat matrix."""

        def operator(x: Rows) -> Rows:
            return x - (1 - ridge) * self._fitted_by_unit(self._sums(self.hat_root * x[:, None]))

        def solved(operator: LinearMap, rhs: Rows) -> Rows:
            tol = epsilon(rhs) ** 0.75
            end = conjugate_gradients(operator, rhs, lambda x: x, rtol=tol, max_steps=_MOST_STEPS)
            return end.solution

        return lax.custom_linear_solve(operator, values, solved, symmetric=True)

    def left_out(self, score: Rows, curvature: Rows) -> Rows:
        """Return the score that each row would have, had its unit been left out of the fit."""
        ridge, weights = epsilon(score) ** 0.5, self.sampling.weights
        if self.cluster is None:
            return score / jnp.maximum(1 - self.row_leverage, ridge)
        size = root(weights * curvature)
        sums = self._sums(self.hat_root * divide(weights * score, size)[:, None])
        return score + divide(size * self._amplified(self._fitted_by_unit(sums), ridge), weights)

    @property
    def n_clusters(self) -> Scalar:
        """The number of clusters that have weight."""
        return jnp.sum(self._sums(self.sampling.weights) > 0, dtype=self.hat_root.dtype)

    def covariance(self, terms: Matrix) -> Matrix:
        """Return the covariance of the weighted sum of the terms."""
        weights, mass, _, lags = self.sampling
        if self.cluster is not None:
            sums = self._sums(weights[:, None] * terms)
        elif lags:
            # The squares of moving sums give Bartlett's weights (Newey and West 1987).
            window, ends = (lags + 1, 1), [(lags, lags), (0, 0)]
            sums = lax.reduce_window(weights[:, None] * terms, 0.0, lax.add, window, (1, 1), ends)
            sums /= math.sqrt(lags + 1)
        else:
            sums = root(weights * mass)[:, None] * terms
        return dot(sums.T, sums)

    def hidden_share(self, loadings: Matrix) -> Vector:
        """Return the part of each estimate's variance that no residual shows.

        The estimates are the `loadings` times noise of variance 1. A unit hides the noise in the
        directions that it fits by itself, such as that of its own dummy.
        """
        if self.cluster is None:
            hidden = dot((1 - self.row_leverage < _RIDGE).astype(loadings.dtype), loadings**2)
            return divide(hidden, jnp.sum(loadings**2, axis=0))

        def hidden_in(seed: Seed) -> Vector:
            signs = jnp.sign(uniform(branch(seed, running_count(self.sampling.weights > 0))) - 0.5)
            probe = _RIDGE * self._amplified(signs.astype(loadings.dtype), _RIDGE)
            return jnp.sum(self._sums(loadings * probe[:, None]) ** 2, axis=0)

        hidden = jnp.mean(lax.map(hidden_in, branches(jnp.uint32(0), _PROBES)), axis=0)
        return divide(hidden, jnp.sum(loadings**2, axis=0))

    def degrees_of_freedom(self, loadings: Matrix) -> Vector:
        """Return Satterthwaite's degrees of freedom for each estimate, as Bell and McCaffrey do.

        If the units hold the parts s of its variance, and have the mean leverage h in it, they are
        about (1 − h)/Σs². The correction for the mean leverage of all rows is credited, so that it
        is not made twice.
        """
        loadings = divide(loadings, jnp.linalg.norm(loadings, axis=0, keepdims=True))
        if self.cluster is None:
            concentration = dot(divide(1, self.copies), loadings**4)
            leverage = dot(self.row_leverage, loadings**2)
        else:
            concentration = jnp.sum(self._sums(loadings**2) ** 2, axis=0)
            leverage = lax.map(
                lambda a: jnp.sum(self._sums(self.hat_root * a[:, None]) ** 2), loadings.T
            )
        # Bartlett's window leaves 3/2 of a degree for each of its lengths (Lazarus, Lewis, Stock
        # and Watson 2018).
        concentration += self.sampling.lags / (1.5 * jnp.sum(self.copies))
        inverse = concentration / jnp.maximum(1 - leverage, _RIDGE)
        if self.cluster is None:
            inverse -= _CREDIT * jnp.sum(self.hat_root**2) / jnp.sum(self.copies)
        return 1 / jnp.clip(inverse, epsilon(inverse), 1)


def _at_least(covariance: Matrix, floor: Matrix, size: Vector) -> Matrix:
    """Raise a covariance to the floor, in each direction in which it is lower."""
    scale = size[:, None] * size[None]
    excess, directions = jnp.linalg.eigh(lax.stop_gradient(divide(floor - covariance, scale)))
    directions = jnp.where(excess[None] > 0, directions, 0)
    onto_lower = dot(directions, directions.T)
    return covariance + scale * dot(onto_lower, dot(divide(floor - covariance, scale), onto_lower))


def two_way_covariance(parts: Sequence[Matrix], is_corrected: bool) -> Matrix:
    """Combine the covariances of two ways and of their intersection.

    The formula is that of Cameron, Gelbach and Miller (2011).
    With few clusters the difference can come out too small, or negative. The corrected one is at
    least that of either way, after MacKinnon, Nielsen and Webb (2024).
    """
    first, second, both = parts
    covariance, size = first + second - both, root(jnp.diagonal(lax.stop_gradient(first + second)))
    for floor in (first, second) if is_corrected else (0 * both,):
        covariance = _at_least(covariance, floor, size)
    return covariance
