from typing import ClassVar

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import (
    TALL,
    WIDE,
    assert_solves,
    assert_stationary,
    majorized_optimum,
    minimum,
    objective,
    random_problem,
    rank_loss,
    regression,
    slack,
)

import robustreg_jax as rr
from robustreg_jax.losses import ResidualLoss

RANK = rr.Rank()


@pytest.mark.quick_cases("*-L1-*", "float64-SCAD-*")
@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("kind", [rr.L1, rr.SCAD, rr.MCP])
def test_ppmm_agrees_with_a_conic_solver(kind, seed, dtype):
    X, y, weights, numbers = random_problem(seed, WIDE)
    penalty = kind(**numbers)
    solution = rr.solve(X.astype(dtype), y.astype(dtype), RANK, penalty, weights=weights)
    assert solution.coef.dtype == dtype
    assert_stationary(solution, X, y, penalty, weights)


@pytest.mark.quick_cases("cg-*", "dual-*", "admm-0")
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    "solver",
    [rr.PPMM("cg"), rr.PPMM("cholesky"), rr.PPMM(method="dual"), rr.ADMM()],
    ids=["cg", "cholesky", "dual", "admm"],
)
def test_every_solver_reaches_the_optimum(solver, seed):
    X, y, weights, numbers = random_problem(seed, WIDE)
    penalty = rr.L1(**numbers)
    solution = rr.solve(X, y, RANK, penalty, weights=weights, solver=solver, max_steps=10**6)
    assert_stationary(solution, X, y, penalty, weights)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "kind", "dtype"),
    [
        (RANK, rr.SCAD, np.float64),
        pytest.param(rr.Quantile(0.7), rr.L1, np.float32, marks=pytest.mark.slow),
        pytest.param(rr.Absolute(), rr.MCP, np.float64, marks=pytest.mark.slow),
    ],
)
def test_the_papers_steps_in_the_dual_agree_with_a_conic_solver(loss, kind, dtype):
    for seed in range(8):
        X, y, weights, numbers = random_problem(seed, WIDE)
        penalty, solver = kind(**numbers), rr.PPMM(method="dual")
        X, y = X.astype(dtype), y.astype(dtype)
        solution = rr.solve(X, y, loss, penalty, weights=weights, solver=solver)
        assert_solves(solution, X, y, loss, penalty, weights)
    with pytest.raises(ValueError, match="matrix-free"):
        rr.PPMM("cholesky", method="dual")


@pytest.mark.parametrize("smoothing", [0.01, 0.5, 20.0])
def test_smoothing_is_the_moreau_envelope(smoothing, dtype):
    X, y, weights, numbers = random_problem(1, WIDE)
    penalty = rr.L1(**numbers)
    data = X.astype(dtype), y.astype(dtype)
    solution = rr.solve(*data, rr.Rank(smoothing), penalty, weights=weights)
    best = majorized_optimum(X, y, penalty, solution.coef, weights, smoothing)
    assert solution.objective == pytest.approx(best, rel=slack(dtype))


def test_loss_value_and_prox_match_their_definitions():
    (_, r), weights = regression(0), np.arange(40.0) % 3
    assert RANK.value(r, weights) == pytest.approx(rank_loss(r, weights))
    z = np.asarray(RANK.prox(r, 0.3, weights))
    envelope = rank_loss(z, weights) + np.average((z - r) ** 2, weights=weights) / 0.6
    assert rr.Rank(0.3).value(r, weights) == pytest.approx(envelope)


@pytest.mark.filterwarnings("ignore::robustreg_jax.ConvergenceWarning")
@pytest.mark.parametrize("seed", [0, 1, 2, 6])
def test_error_bounds_the_true_gap_at_every_step_limit(seed):
    X, y, weights, numbers = random_problem(seed, WIDE)
    penalty = rr.L1(**numbers)
    best = majorized_optimum(X, y, penalty, np.zeros(60), weights)
    for max_steps in range(0, 40, 2):
        solution = rr.solve(X, y, RANK, penalty, weights=weights, max_steps=max_steps)
        value = objective(X, y, penalty, solution.coef, weights)
        assert solution.steps <= max_steps
        assert (value - best) / value <= solution.error + 1e-9
        assert solution.converged == (solution.error <= 1e-8)


def test_dual_lets_a_user_check_the_certificate():
    X, y = regression(3, WIDE)
    solution = rr.solve(X, y, RANK, rr.L1(0.1, factor=np.ones(60)))
    dual, scores = np.asarray(solution.dual), np.linspace(-1, 1, 40)
    assert np.all(np.cumsum(np.sort(dual) - scores) >= -1e-12) and abs(dual.sum()) < 1e-12
    bound = dual @ y / 40 * min(1, 0.1 / np.abs(dual @ X / 40).max())
    assert solution.objective == pytest.approx(bound, rel=1e-8)


def test_nearly_collinear_free_columns_do_not_hide_a_gap():
    X, y = regression(0, WIDE)
    twin = X.copy()
    twin[:, 0] = X[:, 1] + 1e-5 * X[:, 0]  # The span of the first two columns is unchanged.
    penalty = rr.L1(0.2, factor=np.arange(60) >= 2)
    solution = rr.solve(twin, y, RANK, penalty, tol=1e-4)
    assert solution.objective <= majorized_optimum(X, y, penalty, np.zeros(60)) * (1 + 1e-4)


@pytest.mark.slow
def test_the_working_set_climbs_past_its_last_bucket(dtype):
    X, y = regression(0, (40, 230))
    for penalty, least in ((rr.L1(0.1, l1_ratio=0.002), 193), (rr.L1(0.01), 33)):
        solution = rr.solve(X.astype(dtype), y.astype(dtype), RANK, penalty)
        assert np.count_nonzero(solution.coef) >= least
        assert_stationary(solution, X, y, penalty)
    # An almost exact fit is degenerate: its dual needs columns whose coefficients are zero.
    y = X[:, 0] + 1e-6 * y
    solution = rr.solve(X.astype(dtype), y.astype(dtype), RANK, rr.L1(0.05))
    assert_stationary(solution, X, y, rr.L1(0.05))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [rr.SCAD, rr.MCP])
def test_stage_two_converges_with_coefficients_on_the_concave_part(kind):
    for seed in range(25):
        X, y = regression(seed, WIDE)
        penalty = kind(0.2, factor=np.full(60, 0.9))
        solution = rr.solve(X, y / 4, RANK, penalty)
        lasso = rr.solve(X, y / 4, RANK, rr.L1(0.2, factor=penalty.factor))
        assert solution.converged
        assert solution.objective <= objective(X, y / 4, penalty, lasso.coef) * (1 + 1e-4)


@pytest.mark.slow
def test_stage_two_descends_where_the_concavity_cancels_the_curvature_of_the_loss():
    for seed in range(12):
        X, y, _ = rr.datasets.rank_example(3, 200, 8, seed)
        for lam in (0.2, 0.25, 0.3):
            assert rr.solve(X, y / 2.2, RANK, rr.SCAD(lam)).steps < 200


@pytest.mark.quick_cases("HardThreshold")
@pytest.mark.parametrize("kind", [rr.HardThreshold, rr.Geman, rr.LogSum])
def test_the_other_penalties_work_with_the_rank_loss(kind):
    for seed in range(5):
        X, y, weights, numbers = random_problem(seed, TALL)
        solution = rr.solve(X, y, RANK, kind(**numbers), weights=weights)
        assert_stationary(solution, X, y, kind(**numbers), weights)


def test_a_warm_start_saves_steps():
    X, y = regression(0)
    cold = rr.solve(X, y, RANK, rr.L1(0.1))
    again = rr.solve(X, y, RANK, rr.L1(0.1), init=cold, tol=1e-6)
    assert again.steps <= 3 < cold.steps
    assert_stationary(rr.solve(X, y, RANK, rr.L1(0.1), init=np.full(8, 50)), X, y, rr.L1(0.1))


def test_admm_finds_a_stationary_point_of_scad():
    X, y = regression(0)
    solution = rr.solve(X, y, RANK, rr.SCAD(0.2), solver=rr.ADMM(), tol=1e-6)  # The paper's tol.
    best = majorized_optimum(X, y, rr.SCAD(0.2), solution.coef)
    assert objective(X, y, rr.SCAD(0.2), solution.coef) == pytest.approx(best, rel=1e-5)


class Deviation(ResidualLoss):
    """Mean |r|, known to the solvers only by its value and prox."""

    shift_invariant: ClassVar[bool] = False

    def value(self, residual, weights):
        return jnp.sum(weights * jnp.abs(residual)) / jnp.sum(weights)

    def prox(self, point, step, weights):
        return rr.prox.soft_threshold(point, step)


@pytest.mark.parametrize("intercept", [True, False])
def test_admm_takes_any_loss_with_a_prox(intercept):
    X, y = regression(0)
    solution = rr.solve(X, y, Deviation(), rr.L1(0.1), intercept=intercept)
    coef, level = cp.Variable(TALL[1]), cp.Variable() * intercept
    best = minimum(cp.norm1(y - level - X @ coef) / 40 + 0.1 * cp.norm1(coef))
    value = np.mean(np.abs(y - solution.predict(X))) + 0.1 * np.abs(solution.coef).sum()
    assert value == pytest.approx(best, rel=1e-7)
    assert solution.objective == pytest.approx(best, rel=1e-7)


def test_a_pair_that_a_solver_cannot_handle_is_refused():
    with pytest.raises(ValueError, match=r"PPMM does not handle Deviation with L1.*ADMM takes"):
        rr.solve(*regression(0), Deviation(), rr.L1(0.1), solver=rr.PPMM())
