"""tune, against finite differences of plain solves and against the best single λ.

All runs share one compiled gradient: 100 factors and λ, on a validation set.
"""

import jax
import numpy as np
import optax
import pytest
from oracles import central_difference

import robustreg_jax as rr

LOSS, OVER = rr.Rank(1.0), ("factor", "lam")


def sample(seed, n):
    """One λ cannot both spare these strong effects and drop the useless columns."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, 100))
    return X, X[:, :8] @ np.tile([3.0, -2.0], 4) + rng.standard_t(3, n)


TRAIN, VALIDATION, TEST = sample(0, 61), sample(1, 201), sample(2, 2000)


def tuned(penalty, **options):
    return rr.tune(*TRAIN, LOSS, penalty, over=OVER, validation=VALIDATION, **options)


def errors(solution, data):
    return np.abs(data[1] - np.asarray(solution.predict(data[0])))


@pytest.mark.slow
def test_a_factor_for_each_feature_beats_the_best_single_lambda():
    lams = np.geomspace(0.2, 0.005, 25)
    ones = np.ones(100)
    single = [errors(rr.solve(*TRAIN, LOSS, rr.L1(lam, factor=ones)), TEST).mean() for lam in lams]
    assert 0 < np.argmin(single) < 24  # The rival is chosen on the test data themselves.
    result = tuned(rr.L1(0.05))
    assert result.converged.all() and result.score == result.scores.min() < result.scores[0]
    assert errors(result.solution, TEST).mean() < 0.9 * min(single)
    assert result.penalty.factor[:8].max() < np.median(result.penalty.factor[8:])


def test_the_hypergradient_matches_finite_differences():
    def held_out(numbers):
        penalty = rr.L1(numbers[0], factor=numbers[1:])
        size = errors(rr.solve(*TRAIN, LOSS, penalty, tol=1e-14), VALIDATION)
        return np.minimum(size, 3 * 1.482602218505602 * np.median(size)).mean()

    rng = np.random.default_rng(0)
    point = np.array([0.05, *rng.uniform(0.5, 2, 100)])
    result = tuned(rr.L1(point[0], factor=point[1:]), steps=0)
    gradient = np.append(result.gradient["penalty.lam"], result.gradient["penalty.factor"])
    assert result.score == pytest.approx(held_out(point), rel=1e-4)
    for direction in (np.eye(101)[0], *(rng.standard_normal((3, 101)) * point)):
        expected = central_difference(held_out, point, direction, 1e-5)
        assert gradient @ direction == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_the_optimizer_steps_on_the_logs_and_may_use_the_value(capsys):
    penalty = rr.L1(0.05, factor=np.arange(100) > 0)
    start = tuned(penalty, steps=0)
    optimizer = optax.chain(
        optax.sgd(0.01), optax.contrib.reduce_on_plateau(), optax.add_noise(0.0, 1.0, key=0)
    )
    with jax.numpy_dtype_promotion("standard"):  # These parts of Optax mix integers and floats.
        result = tuned(penalty, steps=1, optimizer=optimizer, progress=True)
    step = -0.01 * 0.05 * start.gradient["penalty.lam"] / start.score
    assert np.log(result.penalty.lam / 0.05) == pytest.approx(float(step))
    assert result.penalty.factor[0] == 0
    assert "2/2" in capsys.readouterr().err


@pytest.mark.quick_cases("Rank*")
@pytest.mark.parametrize(("loss", "lam"), [(rr.Rank(), 0.2), (rr.Quantile(0.4), 0.1)], ids=repr)
def test_a_loss_at_a_vertex_is_smoothed_for_the_steps_and_not_for_the_solution(loss, lam):
    result = rr.tune(*TRAIN, loss, rr.L1(lam), over=OVER, validation=VALIDATION, steps=10)
    start, end = (rr.solve(*TRAIN, loss, term) for term in (rr.L1(lam), result.penalty))
    assert errors(end, TEST).mean() < 0.8 * errors(start, TEST).mean()
    assert result.solution.objective == pytest.approx(float(end.objective), rel=1e-6)


@pytest.mark.slow
def test_a_start_with_no_slope_is_reported():
    with pytest.warns(UserWarning, match="hypergradient is zero"):
        assert tuned(rr.L1(9.0), steps=2).penalty.lam == 9


@pytest.mark.slow
def test_points_that_did_not_converge_are_reported():
    with pytest.warns(rr.ConvergenceWarning):
        result = tuned(rr.L1(0.05), steps=1, max_steps=1)
    assert not result.converged.any() and not result.solution.converged


@pytest.mark.parametrize(
    ("loss", "options", "message"),
    [
        (rr.Rank(), {"over": ("lam", "smoothing")}, r"hypergradient is zero.*penalty alone"),
        (LOSS, {"over": "l1_ratio"}, "strictly between 0 and 1"),
        (LOSS, {"over": ()}, "over must name one of"),
        (LOSS, {"over": ("lam", "a")}, "over must name one of"),
        (LOSS, {"steps": -1}, "steps must be a nonnegative integer"),
        (LOSS, {"optimizer": optax.adam}, "optimizer must be one such as"),
    ],
)
def test_bad_arguments_are_named(loss, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rr.tune(*TRAIN, loss, rr.L1(0.1), **options)


@pytest.mark.slow
def test_under_jit_and_vmap_over_folds_a_lane_with_no_hypergradient_is_invalid():
    X, y = TRAIN[0][:40, :8], TRAIN[1][:40]

    def run(ratio):
        penalty = rr.L1(0.2, l1_ratio=ratio)
        result = rr.tune(X, y, rr.Rank(), penalty, over=("lam", "l1_ratio"), folds=2, steps=8)
        return result.scores, result.status, result.penalty.l1_ratio

    scores, status, ratio = jax.jit(jax.vmap(run))(np.array([0.5, 1.0]))
    assert not status[0].any() and (status[1] == rr.Status.invalid_input).all()
    assert scores[0, -1] < 0.9 * scores[0, 0] and 0 < ratio[0] < 1 and ratio[0] != 0.5
