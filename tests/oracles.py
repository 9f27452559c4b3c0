"""Independent references: the objectives over all pairs, and conic solves of them.

Compiling dominates the test time, so most tests share the two shapes TALL and WIDE.
"""

import cvxpy as cp
import equinox as eqx
import numpy as np

import robustreg_jax as rr

TALL, WIDE = (40, 8), (40, 60)

FAMILIES = {
    "rank-lasso": (rr.Rank(), rr.L1()),
    "rank-scad": (rr.Rank(), rr.SCAD()),
}
"""The losses and penalties that the path and cross-validation tests run on."""


def at(penalty, lam):
    return eqx.tree_at(lambda p: p.lam, penalty, np.float64(lam), is_leaf=lambda x: x is None)


def regression(seed, shape=TALL):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal(shape) + 0.5 * rng.standard_normal((shape[0], 1))
    return X, 1 + X[:, :3] @ [2.0, -1.5, 1.0] + 0.5 * rng.standard_t(3, shape[0])


def slack(dtype):
    """How far above the optimum a default solve may end."""
    return 1e-7 if dtype == np.float64 else 1e-4


def pairs(weights):
    """The pairs i < j and their weights in the rank loss."""
    weights = weights * max(1, np.count_nonzero(weights) / weights.sum())
    i, j = np.triu_indices(len(weights), 1)
    total = weights.sum()
    return i, j, weights[i] * weights[j] / (total * (total - 1))


def rank_loss(residual, weights=None):
    i, j, mass = pairs(np.ones(len(residual)) if weights is None else weights)
    return mass @ np.abs(residual[i] - residual[j])


def rank_expression(residual, weights):
    i, j, mass = pairs(weights)
    return mass @ cp.abs(residual[i] - residual[j])


def slope(penalty, size):
    """p′, from the definitions of the three penalties."""
    lam = float(penalty.lam)
    if isinstance(penalty, rr.SCAD):
        return np.clip((penalty.a * lam - size) / (penalty.a - 1), 0, lam)
    if isinstance(penalty, rr.MCP):
        return np.maximum(lam - size / penalty.a, 0)
    return np.full_like(size, lam)


def profile(penalty, size):
    """p, as the integral of its piecewise linear slope, which the trapezoid rule gets exactly."""
    knots = np.sort([0, 1, float(getattr(penalty, "a", 1)), np.inf]) * max(penalty.lam, 1e-300)
    points = np.minimum(size[..., None], knots)
    return np.trapezoid(slope(penalty, points), points)


def objective(X, y, penalty, coef, weights=None):
    coef, ratio = np.asarray(coef, float), penalty.l1_ratio
    terms = ratio * profile(penalty, np.abs(coef)) + (1 - ratio) * penalty.lam * coef**2 / 2
    return rank_loss(y - X @ coef, weights) + np.sum(penalty.factor * terms)


def minimum(expression, *constraints):
    problem = cp.Problem(cp.Minimize(expression), list(constraints))
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    return problem.value


def majorized_optimum(X, y, penalty, at, weights=None, smoothing=0.0):
    """The least value of the convex majorizer that touches the objective at `at`.

    For L1 it is the optimum. For SCAD and MCP it equals the objective exactly if `at` is
    d-stationary.
    """
    weights = np.ones(len(y)) if weights is None else weights
    size, coef = np.abs(np.asarray(at, float)), cp.Variable(X.shape[1])
    factor = np.broadcast_to(penalty.factor, size.shape)
    sparse, ridge = factor * penalty.l1_ratio, factor * (1 - penalty.l1_ratio) * penalty.lam
    offset = sparse @ (profile(penalty, size) - slope(penalty, size) * size)
    terms = (sparse * slope(penalty, size)) @ cp.abs(coef) + ridge @ cp.square(coef) / 2
    residual = cp.Variable(len(y))
    if smoothing:
        terms += weights @ cp.square(residual - y + X @ coef) / (2 * smoothing * weights.sum())
    else:
        residual = y - X @ coef
    return minimum(rank_expression(residual, weights) + terms) + offset


def assert_stationary(solution, X, y, penalty, weights=None):
    """The solution converged, reports its objective truly, and a conic solver cannot better it."""
    rel = slack(solution.coef.dtype)
    value = objective(X, y, penalty, solution.coef, weights)
    assert solution.converged
    np.testing.assert_allclose(solution.objective, value, rtol=rel)
    best = majorized_optimum(X, y, penalty, solution.coef, weights)
    np.testing.assert_allclose(value, best, rtol=rel)


def central_difference(function, point, direction, step=1e-6):
    ahead, behind = function(point + step * direction), function(point - step * direction)
    return (np.asarray(ahead) - np.asarray(behind)) / (2 * step)
