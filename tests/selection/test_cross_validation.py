"""cross_validate, against separate solves on the rows of each fold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import (
    FAMILIES,
    FOLDS,
    LAMS,
    at,
    capped_error,
    data_for,
    loss_value,
    objective_of,
    regression,
    row_losses,
)
from sklearn.model_selection import TimeSeriesSplit

import robustreg_jax as rr
from robustreg_jax.backend import devices
from robustreg_jax.call import Options, prepare
from robustreg_jax.entry import read_inputs
from robustreg_jax.selection.folds import splits_of

RANK, LASSO = rr.Rank(), rr.L1()


def default_score(loss, y, fitted):
    fitted = np.asarray(fitted)
    if isinstance(loss, rr.Trimmed):
        return np.sqrt(2 * loss_value(loss, y, fitted))
    if isinstance(loss, rr.Quantile):  # Its score differs from this only beside gross outliers.
        return row_losses(loss, y, fitted).mean()
    return row_losses(loss, y, fitted).mean() if loss.classifies else capped_error(y - fitted)


def separate_solve(X, y, loss, penalty, held):
    """It never sees the held-out rows. Blank ones in their place save compiling another shape."""
    blank = np.where(held[:, None], 0, X), np.where(held, 0, y)
    return rr.solve(*blank, loss, penalty, weights=~held)


def separate_scores(X, y, loss, penalty, folds=FOLDS, lams=LAMS):
    def cell(held, lam):
        solution = separate_solve(X, y, loss, at(penalty, lam), held)
        return default_score(loss, y[held], solution.predict(X)[held])

    return np.array([[cell(folds == k, lam) for lam in lams] for k in range(folds.max() + 1)])


@pytest.mark.slow
@pytest.mark.parametrize("family", ["rank-lasso", "rank-scad", "clossr-scad"])
def test_a_fold_is_the_same_as_deleting_its_rows(family):
    (X, y), (loss, penalty) = regression(0), FAMILIES[family]
    result = rr.cross_validate(X, y, loss, penalty, LAMS, folds=FOLDS)
    for k, j in np.ndindex(5, 6):
        rows, term = k != FOLDS, at(penalty, LAMS[j])
        solution = rr.solve(X[rows], y[rows], loss, term)
        best = objective_of(solution, X[rows], y[rows], loss, term)
        assert result.objectives[k, j] == pytest.approx(best, rel=1e-7)
        score = capped_error(y[~rows] - solution.predict(X[~rows]))
        assert result.scores[k, j] == pytest.approx(score, rel=1e-5)


@pytest.mark.quick_cases("rank-lasso", "huber-lasso")
@pytest.mark.parametrize("family", FAMILIES)
def test_each_cell_equals_a_solve_on_its_rows(family):
    loss, penalty = FAMILIES[family]
    X, y = data_for(loss, 0)
    result = rr.cross_validate(X, y, loss, penalty, LAMS, folds=FOLDS)
    assert result.converged.shape == (5, 6) and result.converged.all()
    np.testing.assert_allclose(result.scores, separate_scores(X, y, loss, penalty), rtol=1e-5)
    for k, j in np.ndindex(5, 6):
        rows, term = k != FOLDS, at(penalty, LAMS[j])
        best = objective_of(separate_solve(X, y, loss, term, ~rows), X[rows], y[rows], loss, term)
        assert result.objectives[k, j] == pytest.approx(best, rel=1e-7)

    mean, error = result.scores.mean(0), np.std(result.scores, 0, ddof=1) / 5**0.5
    np.testing.assert_allclose([result.mean_score, result.standard_error], [mean, error])
    assert result.lam_min == LAMS[mean.argmin()]
    assert result.lam_1se == LAMS[mean <= (mean + error)[mean.argmin()]].max()
    refit = rr.solve(X, y, loss, at(penalty, result.lam_min))
    np.testing.assert_array_equal(result.solution.coef, refit.coef)


def test_the_size_of_an_outlier_changes_no_score():
    X, y = regression(0)
    mild, wild = (
        rr.cross_validate(X, y + far * (np.arange(40) == 7), RANK, LASSO, LAMS)
        for far in (99, 1e12)
    )
    np.testing.assert_allclose(mild.scores, wild.scores, rtol=1e-5)


def test_random_folds_follow_the_key_and_ignore_rows_of_weight_zero():
    X, y = regression(0)
    kept = np.arange(40) % 5 > 0
    spoiled = np.where(kept[:, None], X, 1e200), np.where(kept, y, -1e200)
    masked = rr.cross_validate(*spoiled, RANK, LASSO, n_lams=6, weights=kept)
    order = np.argsort(~kept, kind="stable")
    moved = rr.cross_validate(X[order], y[order], RANK, LASSO, n_lams=6, weights=kept[order])
    np.testing.assert_allclose(masked.scores, moved.scores, rtol=1e-5)
    other = rr.cross_validate(X, y, RANK, LASSO, n_lams=6, weights=kept, key=jax.random.key(1))
    assert np.abs(other.scores - masked.scores).max() > 0.01


def test_negative_fold_numbers_always_train_and_masks_say_the_same():
    X, y = regression(0)
    numbers = np.where(np.arange(40) < 5, -1, 10 * FOLDS)
    by_number = rr.cross_validate(X, y, RANK, LASSO, LAMS, folds=numbers)
    masks = numbers == 10 * np.arange(5)[:, None]
    np.testing.assert_array_equal(
        by_number.scores, rr.cross_validate(X, y, RANK, LASSO, LAMS, folds=masks).scores
    )
    solution = rr.solve(X, y, RANK, rr.L1(LAMS[2]), weights=~masks[1])
    assert by_number.scores[1, 2] == pytest.approx(
        capped_error((y - solution.predict(X))[masks[1]])
    )


def test_a_validation_set_with_the_users_score():
    (X, y), (new_X, new_y) = regression(0), regression(1, (11, 8))
    weights = np.arange(11.0)

    def squares(y, prediction, weights):
        return (y - prediction) ** 2

    result = rr.cross_validate(
        X, y, RANK, LASSO, LAMS, validation=(new_X, new_y, weights), score=squares
    )
    errors = [new_y - rr.solve(X, y, RANK, rr.L1(lam)).predict(new_X) for lam in LAMS]
    np.testing.assert_allclose(
        result.scores[0], np.average(np.square(errors), 1, weights), rtol=1e-5
    )
    assert result.lam_1se == result.lam_min


def test_a_cell_that_did_not_converge_never_wins_unnoticed():
    X, y = regression(0)
    lams = np.array([5.0, *LAMS[1:]])
    with pytest.warns(rr.ConvergenceWarning, match="25 of 30 solves"):
        result = rr.cross_validate(X, y, RANK, LASSO, lams, max_steps=4)
    assert result.mean_score.argmin() > 0 and result.lam_min == result.lam_1se == 5
    assert result.solution.converged
    with pytest.warns(rr.ConvergenceWarning):
        result = rr.cross_validate(X, y, RANK, LASSO, LAMS / 2, max_steps=4)
    assert not result.converged.any() and result.solution.status == rr.Status.max_steps


def test_a_degenerate_fold_is_left_out():
    X, y = regression(0)
    with pytest.warns(rr.ConvergenceWarning, match="too few rows"):
        result = rr.cross_validate(X, y, RANK, LASSO, LAMS, folds=FOLDS, weights=FOLDS != 2)
    assert np.isnan(result.scores[2]).all() and result.converged.sum() == 24
    np.testing.assert_allclose(result.mean_score, np.nanmean(result.scores, axis=0))
    assert result.solution.converged


def test_under_jit_and_vmap_over_data_sets_as_on_an_accelerator(patch, capsys):
    """Folds and blocks of λ run as one batch here. One data set is bad, and one λ."""
    X, y = map(np.stack, zip(*(regression(seed) for seed in range(3)), strict=True))
    expected = [separate_scores(X[i], y[i], RANK, LASSO) for i in range(2)]
    y[2, 0], lams = np.nan, np.array([*LAMS[:3], -1, *LAMS[3:]])
    patch(devices, "AS_ACCELERATOR", True)

    def run(X, y):
        result = rr.cross_validate(
            X, y, RANK, LASSO, lams, folds=FOLDS, batch_size=15, progress=True
        )
        return result.scores, result.status, result.lam_min

    scores, status, lam_min = jax.jit(jax.vmap(run))(X, y)
    np.testing.assert_allclose(scores[:2, :, lams > 0], expected, rtol=1e-5)
    assert (status[2] == rr.Status.invalid_input).all() and np.isnan(lam_min[2])
    assert (status[:2, :, 3] == rr.Status.invalid_input).all()
    np.testing.assert_array_equal(lam_min[:2], LAMS[np.mean(expected, 1).argmin(1)])
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "folds must be an integer from 2 to the 40 rows"),
        ({"folds": 41}, "folds must be an integer from 2 to the 40 rows"),
        ({"folds": 2.5}, "folds must be an integer"),
        ({"folds": FOLDS[:30]}, "40 fold numbers"),
        ({"folds": np.zeros(40)}, "whole numbers that differ"),
        ({"validation": np.arange(10)}, "mask of 40 booleans"),
        ({"validation": np.zeros(40, bool)}, "no fold has both"),
        ({"validation": (np.ones((4, 7)), np.ones(4))}, "in validation, X has 7 columns"),
        ({"validation": (np.ones((2, 8)), [1, np.nan])}, r"in validation, y .*y\[1\] is nan"),
        ({"score": "mae"}, "score must be a function"),
        ({"score": lambda y, prediction, weights: y[:2]}, "one number or one per row"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rr.cross_validate(*regression(0), RANK, LASSO, LAMS, **options)


def test_traced_fold_numbers_are_refused_with_the_remedy():
    with pytest.raises(TypeError, match="pass the masks"):
        jax.jit(lambda f: rr.cross_validate(*regression(0), RANK, LASSO, folds=f))(
            jnp.asarray(FOLDS)
        )


def test_a_split_trains_on_just_the_rows_that_it_lists():
    (X, y), splitter = regression(0), TimeSeriesSplit(3, gap=2)
    result = rr.cross_validate(X, y, RANK, LASSO, LAMS, folds=splitter)
    for scores, (train, test) in zip(result.objectives, splitter.split(X), strict=True):
        alone = rr.solve(X, y, RANK, rr.L1(LAMS[0]), weights=np.isin(np.arange(40), train))
        assert scores[0] == pytest.approx(float(alone.objective)) and train.max() < test.min()
    listed = rr.cross_validate(X, y, RANK, LASSO, LAMS, folds=splitter.split(X))
    np.testing.assert_array_equal(listed.scores, result.scores)
    with pytest.raises(ValueError, match="rows from 0 to 39"):
        rr.cross_validate(X, y, RANK, LASSO, LAMS, folds=[([0, 1], [40])])


def test_default_folds_shrink_to_the_rows_and_share_out_each_class():
    X, y = regression(0)

    def held_out(y, loss, weights):
        call = prepare(read_inputs(X, y, loss, rr.L1(0.1), weights, None), Options())
        splits = splits_of(call, None, None)
        return np.asarray(splits.held_out)[: splits.size, :40] & (weights > 0)

    assert held_out(y, RANK, 1.0 * (np.arange(40) < 4)).sum(axis=1).tolist() == [1] * 4
    masks = held_out(np.where(np.arange(40) < 5, 1, -1), rr.Logistic(), np.ones(40))
    assert masks[:, :5].sum(axis=1).tolist() == [1] * 5 and masks.sum(axis=1).tolist() == [8] * 5
