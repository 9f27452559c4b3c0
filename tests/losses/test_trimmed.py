"""The trimmed loss and its solvers, against all subsets of the rows."""

import itertools

import jax
import numpy as np
import pytest
from oracles import (
    TALL,
    WIDE,
    assert_solves,
    central_difference,
    kept_weights,
    loss_value,
    objective_of,
    regression,
)
from scipy.stats import norm

import robustreg_jax as rr

TRIMMED = rr.Trimmed()
quiet = pytest.mark.filterwarnings("ignore::robustreg_jax.ConvergenceWarning")


def contaminated(seed, shape=TALL, far=10.0):
    """The first fifth of the rows are bad leverage points."""
    (X, y), bad = regression(seed, shape), shape[0] // 5
    X[:bad], y[:bad] = far * X[:bad], far * y[:bad][::-1]
    return X, y


def best_of_all_subsets(X, y, h, lam):
    """The lasso of each subset, by trying every pattern of signs."""
    rows = np.array(list(itertools.combinations(range(len(y)), h)))
    A, b = (values[rows] - values[rows].mean(1, keepdims=True) for values in (X, y[:, None]))
    best = np.inf
    for signs in map(np.array, itertools.product((-1, 0, 1), repeat=X.shape[1])):
        used = A * np.abs(signs)
        coef = np.linalg.pinv(used.mT @ used) @ (used.mT @ b - h * lam * signs[:, None])
        values = np.mean((b - used @ coef) ** 2, (1, 2)) / 2 + lam * np.abs(coef).sum((1, 2))
        best = min(best, values.min())
    return best


@pytest.mark.parametrize("solver", [None, rr.ConcentrationSteps()], ids=["default", "fast-slts"])
def test_with_up_to_twelve_rows_it_finds_the_best_subset(solver):
    for seed in range(20 if solver is None else 4):
        rng = np.random.default_rng(seed)
        n, p, lam = rng.integers(8, 13), rng.integers(1, 4), rng.choice([0, 0.03, 0.3])
        h, (X, y) = rng.integers(n // 2 + 1, n), regression(seed)
        X[:2] += 6 * (seed % 2)
        X[:, p:] = 0
        X, y = (X.round(), y.round()) if seed % 5 == 4 else (X, y)
        terms, weights = (rr.Trimmed(h / n), rr.L1(lam)), np.arange(40) < n
        solution = rr.solve(X, y, *terms, weights=weights, solver=solver)
        best = best_of_all_subsets(X[:n, :p], y[:n], h, lam)
        assert solution.objective == pytest.approx(best, rel=1e-7, abs=1e-20)


def test_the_prox_is_the_best_over_all_subsets_with_ties_and_repeats():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        x, step = rng.integers(-3, 4, 7) * 1.0, rng.choice([0.0, 0.5, 40])
        z, h = np.asarray(rr.prox.trimmed(x, 0.6, step)), 4

        def value(z, x=x, step=step):
            return step * loss_value(rr.Trimmed(0.6), z, 0 * z) + np.sum((z - x) ** 2) / 2

        subsets = (np.isin(np.arange(7), rows) for rows in itertools.combinations(range(7), h))
        assert value(z) == pytest.approx(
            min(value(x / (1 + step / h * subset)) for subset in subsets)
        )
        weights = rng.integers(0, 3, 7) + np.eye(7, dtype=int)[0] * 2
        rows, z = np.repeat(np.arange(7), weights), rr.prox.trimmed(x, 0.6, step, weights)
        repeated = np.bincount(
            rows,
            rr.prox.trimmed(
                np.pad(x[rows], (0, 16 - len(rows))), 0.6, step, np.arange(16) < len(rows)
            )[: len(rows)],
            7,
        )
        np.testing.assert_allclose(z, np.where(weights > 0, repeated / np.maximum(weights, 1), x))


def test_the_prox_has_the_derivatives_of_its_piece():
    rng = np.random.default_rng(0)
    point, direction = np.r_[rng.standard_normal(7), rng.uniform(1, 2, 8)], rng.standard_normal(15)

    def prox(values):
        return rr.prox.trimmed(values[:7], 0.6, values[7], values[8:])

    expected = central_difference(prox, point, direction)
    np.testing.assert_allclose(jax.jvp(prox, (point,), (direction,))[1], expected, atol=1e-7)
    np.testing.assert_allclose(jax.jacrev(prox)(point) @ direction, expected, atol=1e-7)


def test_weights_are_repeats_and_the_scale_is_consistent():
    (X, y), weights = regression(0), np.random.default_rng(0).integers(0, 2, 40)
    weights[:6] = 3
    rows = np.resize(np.repeat(np.arange(40), weights), 40)
    weighted = rr.solve(X, y, TRIMMED, rr.L1(0.05), weights=weights)
    repeated = rr.solve(
        X[rows], y[rows], TRIMMED, rr.L1(0.05), weights=np.arange(40) < weights.sum()
    )
    assert weights.sum() <= 40
    np.testing.assert_allclose(weighted.coef, repeated.coef, atol=1e-6)
    kept = kept_weights(TRIMMED, y - np.asarray(weighted.predict(X)), weights)
    np.testing.assert_allclose(np.asarray(weighted.row_weights) * weights, kept)
    noise = 3 * norm.ppf((np.arange(2000) + 0.5) / 2000)
    for keep in 0.5, 0.75, 1.0:
        assert rr.Trimmed(keep).scale(noise, np.ones(2000)) == pytest.approx(3, rel=1e-3)


@pytest.mark.slow
def test_wild_rows_cost_no_digits_and_loosen_no_certificate(dtype):
    for seed, far in itertools.product(range(3), (1e3, 1e12)):
        X, y = (values.astype(dtype) for values in contaminated(seed, WIDE, far))
        solution = rr.solve(X, y, TRIMMED, rr.L1(0.1))
        assert (solution.coef.dtype == dtype and not solution.row_weights[:8].any()) or far < 1e6
        clean = rr.solve(X, y, rr.Trimmed(30 / 32), rr.L1(0.1), weights=np.arange(40) >= 8)
        assert solution.objective <= clean.objective * (1 + 1e-4)
        if far > 1e6:
            assert_solves(solution, X.astype(float), y.astype(float), TRIMMED, rr.L1(0.1))


def test_rare_dummies_twins_and_constants():
    for seed in range(4):
        X, y = regression(seed)
        X[:, 3:] = 0
        X[[0, 1, 2], [3, 4, 5]], X[:, 6], X[:, 7] = 1, X[:, 0], 2.5
        y[:3] += [30, -50, 80]
        solution = rr.solve(X, y, TRIMMED)
        # A row with a dummy of its own is free, so the optimum fits all three.
        np.testing.assert_allclose(solution.predict(X)[:3], y[:3], atol=1e-6)
        assert solution.coef[7] == 0
        assert_solves(solution, X, y, TRIMMED, rr.L1(0.0))


def test_exact_fits_and_all_rows_kept():
    X, y = regression(0)
    line = np.where(np.arange(40) < 9, y, 1 + 2 * X[:, 1])
    exact = rr.solve(X, line, TRIMMED)
    np.testing.assert_allclose(exact.coef, 2 * np.eye(8)[1], atol=1e-9)
    assert not exact.row_weights[:9].any()
    constant = rr.solve(X, np.where(np.arange(40) < 9, y, 4), TRIMMED, rr.L1(0.1))
    assert constant.intercept == 4 and not constant.coef.any()
    assert_solves(rr.solve(X, y, rr.Trimmed(1), rr.L1(0.1)), X, y, rr.Squared(), rr.L1(0.1))


def test_keys_repeat_and_agree_and_a_start_is_never_lost():
    X, y = contaminated(1, WIDE)
    penalty = rr.L1(0.2)  # With a tenth of it the fits nearly interpolate, and keys do differ.
    ends = [rr.solve(X, y, TRIMMED, penalty, key=jax.random.key(k)) for k in (0, 1, 2, 3, 4)]
    np.testing.assert_array_equal(ends[0].coef, rr.solve(X, y, TRIMMED, penalty).coef)
    assert len({end.coef.tobytes() for end in ends}) > 1
    values = [float(end.objective) for end in ends]
    assert max(values) <= 1.01 * min(values)
    hasty = rr.MultiStart(starts=1, generations=1)
    assert rr.solve(X, y, TRIMMED, penalty, solver=hasty, init=ends[0]).objective <= values[0] * (
        1 + 1e-8
    )


@pytest.mark.slow
def test_a_wide_search_on_few_columns_finds_what_one_on_all_does():
    X, y = regression(0, (40, 300))
    y[:8] += 20
    penalty = rr.L1(0.25, factor=np.linspace(1, 2, 300))
    ours, baseline = (
        rr.solve(X, y, TRIMMED, penalty, solver=s) for s in (None, rr.ConcentrationSteps(100))
    )
    assert_solves(ours, X, y, TRIMMED, penalty)
    assert ours.objective <= baseline.objective * (1 + 1e-8)


@pytest.mark.slow
def test_many_rows_are_searched_by_a_sample_that_keeps_rare_dummies():
    X, y = contaminated(0, (6000, 4))
    X[:, 3], y[-2:] = np.arange(6000) >= 5998, X[-2:, :3] @ [2, -1.5, 1] + 41
    with jax.enable_x64(False):
        solution = rr.solve(X, y, TRIMMED)
    np.testing.assert_allclose(solution.coef, [2, -1.5, 1, 40], atol=0.06)


@quiet
def test_proximal_gradient_descends_to_a_local_minimum():
    solver, penalty = rr.ProximalGradient(), rr.SCAD(0.2, l1_ratio=0.9)
    for seed in range(3):
        (X, y), start = regression(seed), np.random.default_rng(seed).standard_normal(8)
        X[:, 0] += 1e3 * seed
        y[:6] += 1e12 if seed else 20
        options = {"solver": solver, "init": start, "weights": 1 + np.arange(40) % 3 * 0.7 * seed}
        runs = [rr.solve(X, y, TRIMMED, penalty, max_steps=k, **options) for k in (0, 5, 20, 60)]
        values = [objective_of(run, X, y, TRIMMED, penalty, options["weights"]) for run in runs]
        np.testing.assert_allclose([run.objective for run in runs], values, rtol=1e-9)
        assert np.all(np.diff(values) < 0) and not runs[1].converged
        assert_solves(
            rr.solve(X, y, TRIMMED, penalty, **options), X, y, TRIMMED, penalty, options["weights"]
        )


@pytest.mark.slow
def test_proximal_gradient_from_its_own_starts_and_without_an_intercept():
    X, y = regression(0)
    y[:6] += 20
    solution = rr.solve(X, y, TRIMMED, solver=rr.ProximalGradient(), intercept=False)
    assert not solution.row_weights[:6].any()
    assert_solves(solution, X, y, TRIMMED, rr.L1(0.0), intercept=False)


@pytest.mark.slow
def test_many_starts_take_a_bounded_loss_past_leverage_points():
    loss, penalty, gains = rr.Tukey(2.0), rr.L1(0.01), []
    for seed in range(5):
        X, y = regression(seed)
        X[:8, :3], y[:8] = X[:8, :3] + 10, -30
        plain, searched = (rr.solve(X, y, loss, penalty, solver=s) for s in (None, rr.MultiStart()))
        assert_solves(searched, X, y, loss, penalty)
        assert np.linalg.norm(searched.coef[:3] - np.array([2, -1.5, 1])) < 0.7
        gains.append(plain.objective / searched.objective - 1)
    assert min(gains) > -1e-8 and max(gains) > 0.2


def test_bad_input_is_named_or_gets_a_status():
    X, y = regression(0)
    for keep, message in (0, "above 0"), (1.5, "at most 1"), (np.nan, "keep"), (0.01, "one row"):
        with pytest.raises(ValueError, match=message):
            rr.solve(X, y, rr.Trimmed(keep))
        with pytest.raises(ValueError, match="keep"):
            rr.prox.trimmed(y, keep)
    for solver in rr.MultiStart, rr.ConcentrationSteps, rr.ProximalGradient:
        with pytest.raises(ValueError, match="starts must be a positive integer"):
            solver(starts=0)
    with pytest.raises(ValueError, match=r"ADMM does not handle Trimmed.* MultiStart takes"):
        rr.solve(X, y, TRIMMED, solver=rr.ADMM())
    with pytest.raises(TypeError, match="key must be"):
        rr.solve(X, y, TRIMMED, key=3)
    X[5, 2] = np.nan
    with pytest.raises(ValueError, match=r"X\[5, 2\] is nan"):
        rr.solve(X, y, TRIMMED, weights=np.arange(40) != 5)


def test_the_simulation_follows_the_paper():
    X, y, coef = rr.datasets.trimmed_example(4000, 200)
    noise = y - X @ coef
    noise -= noise[400:].mean()
    assert np.mean(coef == 0) == pytest.approx(0.1, abs=0.05)
    np.testing.assert_allclose(
        [noise[:400].mean(), noise[:400].var(), noise[400:].var()], [20, 2, 1], rtol=0.15
    )
    np.testing.assert_allclose(np.corrcoef(X.T)[0, :4], 0.5 ** np.arange(4), atol=0.05)
    np.testing.assert_allclose(np.median(np.abs(X), 0), norm.ppf(0.75))
    X, _, coef = rr.datasets.trimmed_example(leverage=10, coef=[1, 2])
    assert X[:10].mean() > 7 and np.flatnonzero(coef).tolist() == [0, 1]


def test_keys_agree_where_the_fit_nearly_interpolates():
    X, y, _ = rr.datasets.trimmed_example(*WIDE, 1, outliers=0.2, leverage=10)
    ends = [rr.solve(X, y, rr.Trimmed(), rr.L1(0.05), key=jax.random.key(k)) for k in range(3)]
    objectives = [float(end.objective) for end in ends]
    assert np.count_nonzero(ends[0].coef) > 20 and max(objectives) < 1.02 * min(objectives)


def test_the_search_in_a_sample_is_not_captured_by_the_far_rows_that_it_favours():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((10_000, 10))
        y = X.sum(axis=1) + rng.standard_t(3, 10_000)
        X[:1000], y[:1000] = X[:1000] + 20, rng.standard_normal(1000)
        np.testing.assert_allclose(rr.solve(X, y, rr.Trimmed()).coef, 1, atol=0.3)
