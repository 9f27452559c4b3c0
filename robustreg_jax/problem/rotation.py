"""Make nearly collinear columns orthogonal, which every solver then finds easy.

Only unpenalized columns can be mixed without changing the problem. It is done on the host, in
float64, and so compiles nothing and needs no memory until a solve has failed.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ..backend.arrays import host_array, on_host, placement
from ..data.design import Dense
from ..linalg.arithmetic import DEPENDENT, epsilon
from .linear import Problem, Start

_MOST_COLUMNS = 1024
_ILL = 0.25  # Columns are worth rotating if their least singular value is below ε to this power.


def _unpenalized(problem: Problem) -> Bool[np.ndarray, " p"]:
    """Mark the columns that have neither a penalty nor a bound, whatever their coefficients."""
    penalty = on_host(problem.separable)
    factor = penalty.factor if penalty.ungrouped is penalty else penalty.factor.max()
    free = np.broadcast_to(factor * penalty.lam == 0, problem.width)
    for bound in penalty.bounds.values():
        free = free & np.isinf(bound)
    return free


class Rotation(NamedTuple):
    """`centred` holds the `free` columns less their `origin`. `basis` makes it orthonormal."""

    free: Bool[np.ndarray, " p"]
    origin: Float[np.ndarray, " k"]
    centred: Float[np.ndarray, "n k"]
    basis: Float[np.ndarray, "k k"]
    """It has a column of zeros for each exact dependence."""
    share: Float[np.ndarray, " n"]

    @staticmethod
    def of(problem: Problem) -> "Rotation | None":
        """Return the rotation, unless there is none or it would not help."""
        plain = type(problem) is Problem and not problem.structured
        if not (plain and isinstance(problem.X, Dense) and problem.copy_share == 1):
            return None
        free, weights = _unpenalized(problem), host_array(problem.weights).astype(float)
        if not 1 < free.sum() <= _MOST_COLUMNS:
            return None
        X, share = host_array(problem.X.dense), weights / weights.sum()
        free = free & X[share > 0].any(axis=0)
        columns = np.where(share[:, None] > 0, X[:, free], 0).astype(float)
        origin = np.median(columns[share > 0], axis=0) * problem.centred
        centred = np.where(share[:, None] > 0, columns - origin, 0)
        mean = share @ centred * problem.centred
        origin, centred = origin + mean, np.where(share[:, None] > 0, centred - mean, 0)
        norm, eps = np.sqrt(share @ centred**2), epsilon(problem.y)
        inverse = np.divide(1, norm, out=np.zeros_like(norm), where=norm > 0)
        triangle = np.linalg.qr(np.sqrt(share)[:, None] * centred * inverse, mode="r")
        _, values, axes = np.linalg.svd(triangle, full_matrices=False)
        if not np.any(values < eps**_ILL):
            return None
        basis, kept = np.zeros((len(norm),) * 2), values > np.finfo(float).eps ** DEPENDENT
        basis[:, : kept.sum()] = inverse[:, None] * axes[kept].T / values[kept]
        return Rotation(free, origin, centred, basis, share)

    def rotated(self, problem: Problem, start: Start | None) -> tuple[Problem, Start | None]:
        """Return the problem on the orthonormal columns, and the start that has the same fit."""
        X, columns = host_array(problem.X.dense).copy(), self.centred @ self.basis
        X[:, self.free] = columns
        if start is not None:
            coef, intercept = np.array(host_array(start.coef)), on_host(start.intercept)
            if intercept is not None:
                intercept = np.asarray(intercept + self.origin @ coef[self.free], X.dtype)
            coef[self.free] = self.share * (self.centred @ coef[self.free]) @ columns
            start = start._replace(coef=coef, intercept=intercept)
        return replace(problem, X=Dense(jax.device_put(X, placement(problem)))), start

    def undone(self, coef: np.ndarray) -> tuple[np.ndarray, float, float]:
        """Return the coefficients of the given columns, and what to add to the intercept.

        The third result is the root mean square by which their rounding moves the fitted values.
        """
        given = coef.copy()
        given[self.free] = self.basis @ coef[self.free]
        drift = self.centred @ given[self.free] - (self.centred @ self.basis) @ coef[self.free]
        return given, -float(self.origin @ given[self.free]), float(self.share @ drift**2) ** 0.5
