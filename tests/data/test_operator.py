"""X as a Lineax operator gives the answers of its matrix, which is never formed."""

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import scipy.fft
import scipy.sparse
from jax.extend.core import jaxprs_in_params
from jax.scipy.fft import dct
from jax.sharding import AxisType
from oracles import TALL, WIDE, assert_solves, central_difference, data_for, regression

import robustreg_jax as rr
from robustreg_jax.backend import devices
from robustreg_jax.data.operator import Operator, read_operator

X, Y = regression(0)


def closed_over(matrix):
    matrix = jnp.asarray(matrix)
    return lx.FunctionLinearOperator(lambda coef: matrix @ coef, matrix[0])


def blur(kernel, size):
    """A circular convolution, whose spectrum is a complex array of the operator."""
    spectrum = jnp.fft.rfft(kernel, size)
    like = jax.ShapeDtypeStruct((size,), kernel.dtype)
    return lx.FunctionLinearOperator(lambda x: jnp.fft.irfft(spectrum * jnp.fft.rfft(x)), like)


def blurred(kernel, signal):
    return scipy.fft.irfft(scipy.fft.rfft(kernel, len(signal)) * scipy.fft.rfft(signal))


KERNEL, SIZE = np.array([1.0, 0.6, 0.3, 0.1]), 4096
RNG = np.random.default_rng(0)
NOISE = 0.05 * RNG.normal(size=SIZE) + 20 * (RNG.random(SIZE) < 0.05)
SPIKES = 1 + blurred(KERNEL, RNG.normal(size=SIZE) * (RNG.random(SIZE) < 0.03)) + NOISE
STEPS = blurred(KERNEL, np.repeat(RNG.normal(size=32), SIZE // 32)) + NOISE


@pytest.mark.quick_cases("Rank*shape1")
@pytest.mark.parametrize("shape", [TALL, WIDE])
@pytest.mark.parametrize(
    "loss", [rr.Huber(), rr.Rank(), rr.Quantile(0.3), rr.Tukey(), rr.Logistic()], ids=repr
)
def test_an_operator_solves_the_problem_of_its_matrix(loss, shape):
    (X, y), weights, penalty = data_for(loss, 0, shape), np.arange(40) % 3 * 1.0, rr.L1(0.1)
    solution = rr.solve(closed_over(X), y, loss, penalty, weights=weights)
    assert_solves(solution, X, y, loss, penalty, weights)
    np.testing.assert_allclose(solution.predict(closed_over(X)), solution.predict(X))


@pytest.mark.quick_cases("float64")
def test_a_large_lasso_meets_the_optimality_conditions(dtype):
    lam = 0.15 / SIZE
    solution = rr.solve(blur(KERNEL.astype(dtype), SIZE), SPIKES, rr.Huber(0.1), rr.L1(lam))
    assert solution.coef.dtype == dtype and solution.converged
    coef, tol = np.asarray(solution.coef, float), 1e-7 if dtype == np.float64 else 2e-3
    score = np.clip(SPIKES - float(solution.intercept) - blurred(KERNEL, coef), -0.1, 0.1)
    pull = blurred(KERNEL, score[::-1])[::-1] / SIZE / lam
    assert np.count_nonzero(coef) > 50 and abs(score.mean()) < tol and abs(pull).max() < 1 + tol
    np.testing.assert_allclose(pull[coef != 0], np.sign(coef[coef != 0]), atol=tol)


@pytest.mark.quick_cases("lasso")
@pytest.mark.parametrize(
    ("y", "loss", "penalty"),
    [
        pytest.param(SPIKES, rr.Huber(0.1), rr.L1(0.15 / SIZE), id="lasso"),
        pytest.param(SPIKES, rr.Huber(0.1), rr.L1(0.15 / SIZE, l1_ratio=0), id="ridge"),
        pytest.param(STEPS, rr.Huber(0.1), rr.TrendFilter(1 / SIZE, 1), id="total variation"),
        pytest.param(SPIKES, rr.Quantile(0.4), rr.L1(1.2 / SIZE, l1_ratio=0.8), id="quantile"),
    ],
)
def test_the_derivative_in_a_kernel_is_that_of_differences(y, loss, penalty):
    def size(kernel):
        solution = rr.solve(blur(kernel, SIZE), y, loss, penalty, intercept=False, tol=1e-11)
        return jnp.mean(solution.coef**2)

    direction, both = np.cos(np.arange(4)), jax.jit(jax.value_and_grad(size))
    expected = central_difference(lambda kernel: both(kernel)[0], KERNEL, direction, 1e-4)
    assert both(KERNEL)[1] @ direction == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "penalty"),
    [
        (rr.Huber(), rr.Isotonic()),
        (rr.Absolute(), rr.TrendFilter(0.05, 1)),
        (rr.Tukey(), rr.NonNegative()),
        (rr.Trimmed(), rr.L1(0.1)),
        (rr.Huber(), rr.Grouped(rr.L1(0.1), np.arange(8) // 2)),
    ],
    ids=repr,
)
def test_other_terms_end_where_they_do_with_the_matrix(loss, penalty):
    ours, dense = (rr.solve(design, Y, loss, penalty) for design in (closed_over(X), X))
    assert ours.objective == pytest.approx(float(dense.objective), rel=1e-6)


@pytest.mark.slow
def test_the_selection_of_lambda_is_that_of_the_matrix():
    def results(wrap):
        terms, other = (rr.Huber(), rr.L1(0.2)), regression(1)
        path = rr.path(wrap(X), Y, *terms, n_lams=5)
        folds = rr.cross_validate(wrap(X), Y, *terms, n_lams=5)
        tuned = rr.tune(wrap(X), Y, *terms, steps=2, validation=(wrap(other[0]), other[1]))
        fitted, pivotal = rr.fit(wrap(X), Y).coef, rr.pivotal_lambda(wrap(X))
        return path.predict(wrap(X)), path.hbic, folds.scores, tuned.scores, fitted, pivotal

    for ours, dense in zip(results(closed_over), results(np.asarray), strict=True):
        np.testing.assert_allclose(ours, dense, atol=1e-5)


def test_operators_share_a_program_only_if_they_compute_the_same():
    def structure(factor, kernel):
        inner = jax.jit(lambda x: jnp.convolve(x, kernel))
        operator = lx.FunctionLinearOperator(lambda x: factor * inner(x), jnp.zeros(8))
        return jax.tree.structure(read_operator(operator))

    first, second = (read_operator(blur(kernel, 8)) for kernel in (KERNEL, 2 * KERNEL))
    assert jax.tree.structure(first) == jax.tree.structure(second)
    assert structure(2.0, KERNEL) == structure(2.0, KERNEL) != structure(2.0 + 1e-12, KERNEL)
    # A kernel inside a jitted function is an array of the operator, or else a part of its code.
    products = [
        read_operator(lx.FunctionLinearOperator(jax.jit(lambda x, k=k: k * x), KERNEL))
        for k in (KERNEL, 2 * KERNEL)
    ]
    np.testing.assert_allclose([one.times(KERNEL) for one in products], [KERNEL**2, 2 * KERNEL**2])


def test_the_sizes_of_columns_are_estimated_in_any_units():
    matrix = regression(0, WIDE)[0] * np.geomspace(1e-4, 1e4, 60)
    matrix[:, 7], share = 3.3, jnp.full(40, 1 / 40)
    norms = np.asarray(read_operator(closed_over(matrix)).norms(jnp.zeros(60), share, True))
    ratio = np.delete(norms, 7) / np.delete(matrix.std(axis=0), 7)
    assert norms[7] == 0 and ratio.min() > 0.3 and ratio.max() < 2


def test_an_image_is_flattened():
    picture = lx.FunctionLinearOperator(lambda image: image.T[:2], jnp.zeros((4, 3)))
    expected = np.arange(12.0).reshape(4, 3).T[:2].ravel()
    np.testing.assert_array_equal(read_operator(picture).times(jnp.arange(12.0)), expected)


@pytest.mark.parametrize(
    ("function", "kind", "message"),
    [
        (jnp.fft.fft, TypeError, "Stack the real and the imaginary parts"),
        (lambda x: x[:5], ValueError, "y has 40 entries, but X has 5 rows"),
        (jnp.sin, ValueError, "as it is if X is linear"),
        (lambda x: x + 1, ValueError, "as it is if X is linear"),
        (lambda x: jnp.nan * x, ValueError, "finite"),
    ],
)
def test_a_bad_operator_is_refused(function, kind, message):
    with pytest.raises(kind, match=message):
        operator = lx.FunctionLinearOperator(function, jnp.zeros(40))
        rr.objective(operator, Y, rr.Huber(), coef=np.ones(40))


@pytest.mark.parametrize("call", [rr.fit, lambda X, y: rr.solve(X, y, "rank", solver=rr.ADMM())])
def test_what_needs_the_entries_refuses_beyond_the_memory(call, monkeypatch):
    monkeypatch.setattr(devices, "limit", lambda _: 1e9)
    with pytest.raises(MemoryError, match="A dense copy of X"):
        call(blur(KERNEL, 2**15), np.cos(np.arange(2**15)))


@pytest.mark.quick_cases("Tukey*Sparse*")
@pytest.mark.parametrize(
    ("loss", "penalty"),
    [(rr.Tukey(), rr.Sparse(10)), (rr.Tukey(), rr.L1Ball(30.0)), (rr.Trimmed(), rr.MCP(0.3))],
    ids=repr,
)
def test_leverage_points_do_not_trap_a_large_operator(loss, penalty, monkeypatch):
    """A seventh of the rows are eight times as long, and follow other coefficients."""
    monkeypatch.setattr(Operator, "dense", None)
    rng, is_bad = np.random.default_rng(0), np.arange(1024) < 150
    rows, gain = rng.permutation(SIZE)[:1024], np.where(is_bad, 8, 1) * SIZE**0.5
    truth, other = (3.0 * (rng.permutation(SIZE) < 10) for _ in range(2))
    X = lx.FunctionLinearOperator(lambda c: gain * dct(c, norm="ortho")[rows], jnp.zeros(SIZE))
    y = np.where(is_bad, X.mv(other), X.mv(truth)) + rng.normal(size=1024)
    solution = rr.solve(X, y, loss, penalty)
    assert solution.converged
    np.testing.assert_allclose(solution.coef, truth, atol=0.3)


@pytest.mark.slow
def test_a_bounded_loss_deblurs_a_matrix_from_its_convex_relaxation():
    size = 512
    truth = np.repeat(np.random.default_rng(1).normal(size=8), size // 8)
    X, y = blurred(KERNEL, np.eye(size)).T, blurred(KERNEL, truth) + NOISE[:size]
    terms = rr.Tukey(1.0), rr.TrendFilter(0.3 / size, 1)
    assert rr.solve(X, y, *terms).objective <= rr.solve(X, y, *terms, init=truth).objective * 1.05


@pytest.mark.slow
@pytest.mark.parametrize("how", ["vmap", "shard_map", "path", "mesh"])
def test_batches_of_a_large_operator_are_its_single_solves(how):
    lams, mesh = np.array([0.3, 0.15]) / SIZE, jax.make_mesh((2,), ("lam",), (AxisType.Auto,))

    def least(lam):
        return rr.solve(blur(KERNEL, SIZE), SPIKES, rr.Huber(0.1), rr.L1(lam)).objective

    def along(**options):
        return rr.path(blur(KERNEL, SIZE), SPIKES, rr.Huber(0.1), "l1", lams, **options).objective

    def on_devices():
        split = jax.P("lam")
        matrix = lx.DiagonalLinearOperator(jnp.linspace(1.0, 2.0, SIZE))

        def alone(lam):
            return rr.solve(matrix, SPIKES, rr.Huber(0.1), rr.L1(lam[0])).objective[None]

        both = jax.jit(jax.shard_map(alone, mesh=mesh, in_specs=split, out_specs=split))(lams)
        return both, [alone(lams[k:])[0] for k in range(2)]

    if how == "shard_map":
        found, expected = on_devices()
    else:
        found = (
            jax.vmap(least)(lams) if how == "vmap" else along(mesh=mesh if how == "mesh" else None)
        )
        expected = list(map(least, lams))
    np.testing.assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.quick_cases("Huber*L1*", "Tukey*Trend*")
@pytest.mark.parametrize("penalty", [rr.L1(0.1), rr.TrendFilter(0.1, 1)], ids=repr)
@pytest.mark.parametrize("loss", [rr.Huber(), rr.Tukey(), rr.Rank(), rr.Quantile()], ids=repr)
def test_a_solve_and_its_gradient_neither_store_nor_visit_all_columns(loss, penalty):
    def least(kernel, y):
        return rr.solve(blur(kernel, len(y)), y, loss, penalty).objective

    def steps(jaxpr, repeats=1):
        for step in jaxpr.eqns:
            yield step, repeats
            for part in jaxprs_in_params(step.params):
                yield from steps(part, repeats * step.params.get("length", 1))

    n = 2**17
    program = list(steps(jax.make_jaxpr(jax.grad(least))(KERNEL, np.zeros(n)).jaxpr))
    sizes = (getattr(value.aval, "size", 0) for step, _ in program for value in step.outvars)
    assert n <= max(sizes) <= 128 * n
    assert max(repeats for step, repeats in program if step.primitive.name == "fft") <= 128


@pytest.mark.slow
@pytest.mark.parametrize(
    ("y", "loss", "penalty"),
    [
        (np.sign(STEPS), rr.Logistic(), rr.Grouped(rr.L1(0.9 / SIZE), np.arange(SIZE) // 4)),
        (np.round(abs(SPIKES)), rr.Poisson(), rr.L1(5 / SIZE, lower=0.0, upper=1.0)),
    ],
)
def test_the_gradient_steps_lead_to_the_minimum_for_the_sparse_matrix(y, loss, penalty):
    diagonals = [*-np.arange(4), *(SIZE - np.arange(1, 4))]
    matrix = scipy.sparse.diags([*KERNEL, *KERNEL[1:]], diagonals, (SIZE, SIZE), "csc")
    weights = np.arange(SIZE) % 3
    ours, stored = (
        rr.solve(X, y, loss, penalty, weights=weights) for X in (blur(KERNEL, SIZE), matrix)
    )
    assert ours.coef.any() and ours.objective == pytest.approx(float(stored.objective), rel=1e-7)
