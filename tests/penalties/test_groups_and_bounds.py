"""`Grouped` and the bounds, against a conic solver, brute force and finite differences."""

import chex
import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import (
    TALL,
    WIDE,
    central_difference,
    data_for,
    kept_weights,
    loss_expression,
    loss_value,
    minimum,
    profile,
    row_losses,
    slack,
    slope,
    with_scale,
)

import robustreg_jax as rr

slow = pytest.mark.slow


def labels(p):
    """Unequal groups whose columns are not neighbours."""
    return np.random.default_rng(p).integers(0, p // 3 + 1, p) * 7


def random_penalty(kind, form, seed, p):
    rng = np.random.default_rng(seed)
    numbers = {"l1_ratio": [1, 1, 0.6][seed % 3], "factor": rng.uniform(0.5, 2, p)}
    numbers["factor"][labels(p) == labels(p)[0]] *= seed % 2
    lam = [0.05, 0.15, 0.02, 0.3][seed % 4]
    if "bounds" in form:
        numbers["lower"] = rng.choice([-np.inf, -0.4, 0, 0, 0.1], p, p=[0.3, 0.2, 0.2, 0.2, 0.1])
        numbers["upper"] = rng.choice([np.inf, 0.1, 0.7], p)
        lam *= seed != 4
    penalty = kind(lam, **numbers)
    return rr.Grouped(penalty, labels(p), [0, 0.4][seed // 2 % 2]) if "groups" in form else penalty


def parts(penalty, p):
    """Each term of the penalty as the columns that it measures, its weight and a plain penalty."""
    plain, sparse = penalty.ungrouped, float(getattr(penalty, "sparse", 1))
    factor = np.broadcast_to(plain.factor, p)
    terms = [([j], sparse * factor[j], plain) for j in range(p)]
    for label in np.unique(getattr(penalty, "groups", [])):
        members = np.flatnonzero(np.asarray(penalty.groups) == label)
        terms.append(
            (
                members,
                (1 - sparse) * factor[members].mean(),
                plain.replaced(lam=plain.lam * len(members) ** 0.5),
            )
        )
    return terms


def majorizer(penalty, at, variable):
    """The penalty's value at a point, and the convex function that touches it there."""
    value, expression = 0.0, 0.0
    for members, weight, plain in parts(penalty, len(at)):
        size, ratio = np.linalg.norm(at[members], keepdims=True), float(plain.l1_ratio)
        ridge, tangent = (1 - ratio) * float(plain.lam) / 2, ratio * slope(plain, size)[0]
        level = ratio * profile(plain, size)[0]
        value += weight * (level + ridge * size[0] ** 2)
        if weight:
            expression += weight * (level + tangent * (cp.norm(variable[members]) - size[0]))
            expression += weight * ridge * cp.sum_squares(variable[members]) if ridge else 0
    return value, expression


def assert_optimal(solution, X, y, loss, penalty, weights):
    """No feasible point lowers the convex majorizer. A loss that is not convex is linearized."""
    coef, rel, free = (
        np.asarray(solution.coef, float),
        slack(solution.coef.dtype),
        cp.Variable(X.shape[1]),
    )
    lower, upper = (
        np.full(len(coef), end if bound is None else bound, solution.coef.dtype)
        for bound, end in ((penalty.lower, -np.inf), (penalty.upper, np.inf))
    )
    assert solution.converged and (lower <= coef).all() and (coef <= upper).all()
    fitted, (value, expression) = (
        float(solution.intercept) + X @ coef,
        majorizer(penalty, coef, free),
    )
    loss, other = with_scale(loss, solution), cp.Variable() + X @ free
    of_loss = loss_value(loss, y, fitted, weights)
    np.testing.assert_allclose(solution.objective, of_loss + value, rtol=rel)
    if isinstance(loss, rr.Trimmed):
        loss, weights = rr.Squared(), kept_weights(loss, y - fitted, weights)
    if loss.convex:
        expression += loss_expression(loss, y, other, weights)
    else:
        share, move = weights / weights.sum(), other - fitted
        slopes = central_difference(lambda f: row_losses(loss, y, f), fitted, 1)
        expression += (
            of_loss + (share * slopes) @ move + float(loss.bound) * share @ cp.square(move)
        )
    box = [
        free[np.isfinite(end)] * side <= (end * side)[np.isfinite(end)]
        for end, side in ((lower, -1), (upper, 1))
        if np.isfinite(end).any()
    ]
    np.testing.assert_allclose(of_loss + value, minimum(expression, *box), rtol=rel)


CASES = [
    (rr.Rank(), rr.L1, "groups and bounds", WIDE, None, np.float64),
    (rr.Huber(), rr.SCAD, "groups and bounds", WIDE, None, np.float32),
    *(
        pytest.param(*case, dtype, marks=slow)
        for dtype in (np.float64, np.float32)
        for case in [
            (rr.Rank(), rr.MCP, "groups", WIDE, None),
            (rr.Quantile(0.3), rr.L1, "bounds", WIDE, None),
            (rr.Squared(), rr.L1, "groups", (40, 300), None),
            (rr.Logistic(), rr.L1, "bounds", TALL, None),
            (rr.Trimmed(0.81), rr.L1, "groups and bounds", TALL, None),
            (rr.L2E(), rr.MCP, "groups and bounds", TALL, None),
        ]
    ),
    *(
        pytest.param(*case, np.float64, marks=slow)
        for case in [
            (rr.Absolute(), rr.L1, "groups and bounds", TALL, rr.ADMM()),
            (rr.Rank(), rr.L1, "groups and bounds", WIDE, rr.PPMM("cg")),
            (rr.Tukey(), rr.Geman, "groups and bounds", TALL, rr.MM()),
            (rr.Trimmed(0.81), rr.SCAD, "bounds", TALL, rr.ProximalGradient()),
        ]
    ),
]


@pytest.mark.quick_cases("Rank-*")
@pytest.mark.parametrize(
    ("loss", "kind", "form", "shape", "solver", "precision"),
    CASES,
    ids=lambda value: getattr(value, "__name__", str(value).partition("(")[0]),
)
def test_a_conic_solver_finds_nothing_lower(loss, kind, form, shape, solver, precision):
    for seed in range(6):
        X, y = (part.astype(precision).astype(float) for part in data_for(loss, seed, shape))
        weights = (
            np.random.default_rng(seed).integers(0, 3, 40) * 1.0
            if seed % 2 and loss.convex
            else np.ones(40)
        )
        penalty = random_penalty(kind, form, seed, shape[1])
        if shape != TALL and not penalty.convex:  # Otherwise it would interpolate.
            penalty = penalty.replaced(lam=penalty.lam + 0.15)
        solution = rr.solve(
            X.astype(precision), y.astype(precision), loss, penalty, weights=weights, solver=solver
        )
        assert_optimal(solution, X, y, loss, penalty, weights)


@pytest.mark.parametrize(
    "loss",
    [rr.Huber(), pytest.param(rr.Rank(), marks=slow), pytest.param(rr.Trimmed(0.81), marks=slow)],
    ids=repr,
)
def test_derivatives_are_the_finite_differences(loss):
    X, y = data_for(loss, 1)

    def outputs(point):
        lam, sparse, upper, move = point
        penalty = rr.Grouped(rr.L1(lam, lower=-0.9, upper=upper), labels(8), sparse)
        solution = rr.solve(X, y + move * np.sin(np.arange(40.0)), loss, penalty, tol=1e-12)
        return jnp.append(solution.coef, jnp.stack([solution.intercept, solution.objective]))

    point = np.array([0.05, 0.3, 1.3, 0.0])
    assert (np.asarray(outputs(point))[:2] == [1.3, -0.9]).all()
    expected = np.stack([central_difference(outputs, point, unit, 1e-5) for unit in np.eye(4)], 1)
    np.testing.assert_allclose(jax.jit(jax.jacrev(outputs))(point), expected, atol=2e-4, rtol=1e-3)


class TestProx(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_the_group_lasso_has_its_closed_form_and_derivatives(self):
        x, groups = np.random.default_rng(0).normal(size=12), labels(12)

        def exact(x, lam):
            x = jnp.sign(x) * jnp.maximum(jnp.abs(x) - 0.7 * 0.3 * lam, 0)
            same = (groups[:, None] == groups[None]).astype(float)
            return x * jnp.maximum(
                1 - 0.7 * 0.7 * lam * jnp.sqrt(same.sum(1) / (same @ x**2 + 1e-30)), 0
            )

        def ours(x, lam):
            return rr.prox.group_threshold(x, lam, groups, 0.7, 0.3)

        assert 0 < np.count_nonzero(ours(x, 0.8)) < 12
        for derived in lambda f: f, lambda f: jax.jacrev(f, (0, 1)), lambda f: jax.hessian(f, 1):
            chex.assert_trees_all_close(
                self.variant(derived(ours))(x, 0.8), derived(exact)(x, 0.8), atol=1e-9
            )


@pytest.mark.slow
@pytest.mark.parametrize("kind", [rr.MCP, pytest.param(rr.SCAD, marks=slow)])
def test_a_concave_prox_is_the_lowest_point_of_a_grid(kind):
    rng, grid = (
        np.random.default_rng(0),
        np.stack(np.meshgrid(*[np.linspace(-1, 3, 401)] * 2), -1).reshape(-1, 2),
    )
    for penalty in kind(0.5, lower=-1, upper=3), rr.Grouped(kind(0.5, lower=-1, upper=3), [0, 0]):
        prox, values = eqx.filter_jit(penalty.prox), eqx.filter_vmap(penalty.value)(grid)
        for point, step in zip(
            rng.normal(0, 2, (60, 2)), rng.uniform(0.2, 6, (60, 2)), strict=True
        ):
            z = prox(point, step)
            least = np.min(((grid - point) ** 2 / (2 * step[None])).sum(1) + values)
            assert np.sum((z - point) ** 2 / (2 * step)) + penalty.value(z) <= least + 1e-4


@pytest.mark.parametrize("loss", [rr.Rank(), pytest.param(rr.Huber(), marks=slow)], ids=repr)
def test_lambda_max_is_where_the_first_coefficient_leaves(loss):
    X, y = data_for(loss, 0, WIDE)
    for seed in 1, 3:
        penalty = random_penalty(rr.L1, "groups and bounds", seed, 60)
        penalty = penalty.replaced(lower=np.minimum(penalty.lower, 0))
        top = float(rr.lambda_max(X, y, loss, penalty))
        fits = (
            rr.solve(X, y, loss, penalty.replaced(lam=np.float64(k * top))) for k in (1.001, 0.98)
        )
        assert [bool(solution.coef.any()) for solution in fits] == [False, True]


def test_the_pivotal_lambda_of_groups_is_that_of_permutations():
    X, groups, rng = data_for(rr.Rank(), 0, WIDE)[0], labels(60), np.random.default_rng(0)
    gradients = np.array([(2 * rng.permutation(40) - 39) @ X / (40 * 39) for _ in range(5000)])
    sizes = np.max(
        [np.sqrt(np.mean(gradients[:, groups == g] ** 2, axis=1)) for g in set(groups)], axis=0
    )
    assert rr.pivotal_lambda(X, groups=groups, draws=2000) == pytest.approx(
        1.01 * np.quantile(sizes, 0.9), rel=0.04
    )


@pytest.mark.parametrize(
    "loss",
    ["auto", *(pytest.param(loss, marks=slow) for loss in (rr.Huber(), rr.Trimmed()))],
    ids=repr,
)
def test_fit_selects_whole_groups_within_bounds_in_the_units_of_the_data(loss):
    rng, groups = np.random.default_rng(0), np.arange(16) % 4
    X = rng.standard_normal((120, 16)) * np.geomspace(0.1, 30, 16)
    truth = np.where(groups == 1, 1 / X.std(axis=0), 0)
    y, upper = (
        7 * (X @ truth + 0.3 * rng.standard_t(3, 120)),
        np.where(np.arange(16) == 5, 6.3 * truth, np.inf),
    )
    model = rr.fit(X, y, loss, rr.Grouped(rr.SCAD(upper=upper), groups))
    assert ((model.coef != 0) == (groups == 1)).all() and model.coef[5] == upper[5]
    np.testing.assert_allclose(model.coef, 7 * truth, rtol=0.2)
    assert "4 groups" in model.summary() and model.penalty.groups.shape == (16,)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rr.Grouped(rr.L1(0.1), [0, 1]), "groups has 2 labels, but X has 8 columns"),
        (lambda: rr.Grouped(rr.L1(0.1), np.arange(8) / 2), "groups must be whole numbers"),
        (lambda: rr.Grouped(rr.L1(0.1), labels(8), 1.5), "sparse must be between 0 and 1"),
        (lambda: rr.Grouped(rr.Isotonic(), labels(8)), "must be a separable one"),
        (lambda: rr.L1(0.1, lower=1, upper=0), r"upper − lower\) must be nonnegative"),
        (lambda: rr.L1(0.1, lower=np.nan), "lower must be a number"),
        (lambda: rr.L1(0.1, upper=[1, 2]), "penalty.upper has shape"),
    ],
)
def test_bad_groups_and_bounds_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rr.solve(*data_for(rr.Huber(), 0), rr.Huber(), make())


@slow
@pytest.mark.usefixtures("platform")
def test_a_batch_of_groupings_and_bounds_is_the_plain_solves():
    X, y = data_for(rr.Huber(), 0)

    def objective(groups, upper):
        return rr.solve(X, y, rr.Huber(), rr.Grouped(rr.L1(0.1, upper=upper), groups)).objective

    groups, upper = (
        np.stack([labels(8), np.arange(8), 0 * labels(8)]),
        np.array([1.0, np.inf, np.nan]),
    )
    batch = jax.jit(jax.vmap(objective))(groups, upper)
    np.testing.assert_allclose(
        batch, [objective(groups[0], 1.0), rr.solve(X, y, rr.Huber(), rr.L1(0.1)).objective, np.nan]
    )
