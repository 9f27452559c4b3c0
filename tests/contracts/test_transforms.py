"""jit, vmap and export."""

import functools
import logging
import re

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from jax.experimental.sparse import BCOO
from oracles import FAMILIES, Line, at, regression

import robustreg_jax as rr
from robustreg_jax.backend import devices
from robustreg_jax.linalg.sums import dot
from robustreg_jax.selection import table as layout


def lasso(X, y, weights, lam):
    return rr.solve(X, y, rr.Rank(), rr.L1(lam), weights=weights)


def lanes(count=4):
    X, y = map(np.stack, zip(*(regression(seed) for seed in range(count)), strict=True))
    weights = np.random.default_rng(0).integers(0, 3, y.shape).astype(float)
    return X, y, weights, np.geomspace(1, 0.01, count)


def assert_lane_equals(batch, lane, plain):
    assert batch.converged[lane]
    assert batch.objective[lane] == pytest.approx(float(plain.objective), rel=2e-8)
    np.testing.assert_allclose(batch.coef[lane], plain.coef, atol=1e-5)
    np.testing.assert_allclose(batch.intercept[lane], plain.intercept, atol=1e-5)


@pytest.mark.quick_cases("lam")
@pytest.mark.parametrize("axis", range(4), ids=["X", "y", "weights", "lam"])
def test_vmap_over_each_argument_agrees_with_plain_calls(axis):
    arguments = [a if i == axis else a[1] for i, a in enumerate(lanes())]
    batch = jax.jit(jax.vmap(lasso, [0 if i == axis else None for i in range(4)]))(*arguments)
    for lane in range(4):
        plain = lasso(*(a[lane] if i == axis else a for i, a in enumerate(arguments)))
        assert_lane_equals(batch, lane, plain)
    assert batch.predict(np.ones((5, 8))).shape == (4, 5)


@pytest.mark.quick_cases("as on an accelerator")
@pytest.mark.usefixtures("platform")
def test_bad_and_slow_lanes_leave_the_others_alone():
    X, y = regression(0, (40, 230))
    X, y, weights = np.stack([X] * 8), np.stack([y] * 8), np.ones((8, 40))
    lam, ratio = np.array([0.3, 0.01, 0.1, -1, 0.1, 0.1, 0.1, 0.01]), np.ones(8)
    max_steps = np.array([500] * 7 + [3])
    ratio[2], X[4, 3, 200], y[5, 0], weights[6, 1] = 0.002, np.nan, np.inf, -1

    def run(X, y, weights, lam, ratio, max_steps):
        penalty = rr.L1(lam, l1_ratio=ratio)
        return rr.solve(X, y, rr.Rank(), penalty, weights=weights, max_steps=max_steps)

    arguments = X, y, weights, lam, ratio, max_steps
    batch = jax.jit(jax.vmap(run))(*arguments)
    invalid = [rr.Status.invalid_input] * 4
    assert batch.status.tolist() == [rr.Status.converged] * 3 + invalid + [rr.Status.max_steps]
    assert np.isnan(batch.coef[3:7]).all() and not batch.steps[3:7].any()
    for lane in range(3):
        plain = run(*(a[lane] for a in arguments))
        assert batch.objective[lane] == pytest.approx(float(plain.objective), rel=2e-8)


@pytest.mark.slow
def test_grad_of_nested_vmap_agrees_with_the_envelope_theorem():
    X, y, weights, lams = lanes()

    def total(lams):
        inner = jax.vmap(lasso, (None, None, None, 0))
        batch = jax.vmap(inner, (None, 0, 0, None))(X[0], y, weights, lams)
        return batch.objective.sum(), batch

    slopes, batch = jax.jit(jax.grad(total, has_aux=True))(lams)
    np.testing.assert_allclose(slopes, np.abs(batch.coef).sum(axis=(0, 2)), atol=1e-4)
    assert_lane_equals(
        jax.tree.map(lambda a: a[3], batch), 2, lasso(X[0], y[3], weights[3], lams[2])
    )


def test_nothing_raises_in_a_trace_even_for_constants():
    X, y = regression(0)
    status = jax.jit(lambda: rr.solve(X, y, rr.Rank(), rr.SCAD(0.1, a=2)).status)()
    assert status == rr.Status.invalid_input


def test_new_numbers_compile_nothing(caplog):
    X, y = regression(0)
    rr.solve(X, y, rr.Rank(), rr.L1(0.1))
    as_array = jnp.asarray(0.3)
    rr.solve(X, y, rr.Rank(), rr.L1(as_array))  # This compiles the cast of a weakly typed scalar.
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        for lam in (1, 0.2, np.float32(0.05), as_array):
            penalty = rr.L1(lam, l1_ratio=0.9)
            rr.solve(X, y + 1, rr.Rank(0.1), penalty, weights=[2] * 40, tol=1e-5, max_steps=99)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1)
        assert "Compiling" in caplog.text


def test_terms_pass_into_a_users_jit_and_new_numbers_do_not_trace_it_again():
    @jax.jit
    @chex.assert_max_traces(n=1)
    def solve(y, loss, penalty):
        return rr.solve(X, y, loss, penalty)

    X, y = regression(0)
    for shift, delta, lam in (0, 1, 0.1), (5, 0.5, 1), (-1, np.float64(2), 0.01):
        terms = rr.Huber(delta), rr.L1(lam)
        inside, plain = solve(y + shift, *terms), rr.solve(X, y + shift, *terms)
        chex.assert_trees_all_equal_shapes_and_dtypes(inside, plain)
        chex.assert_trees_all_close(inside.predict(X), plain.predict(X), atol=1e-6)


def exported_text(function, targets, *shapes):
    with jax.enable_x64(False):
        specs = [jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes]
        return export.export(jax.jit(function), platforms=targets)(*specs).mlir_module()


def solve_and_gradient(terms, X, y, lam):
    def size(X, y, lam):
        solution = rr.solve(X, y, terms[0], eqx.tree_at(lambda p: p.lam, at(terms[1], 1), lam))
        return jnp.sum(solution.predict(X) ** 2) + solution.objective

    return jax.value_and_grad(size, (0, 1, 2))(X, y, lam)


def as_sparse(X):
    rows, columns = np.arange(3000, dtype=np.int32) % len(X), np.arange(3000, dtype=np.int32) // 3
    return BCOO((X[rows, columns], np.c_[rows, columns]), shape=X.shape)


PROGRAMS = {
    **{name: functools.partial(solve_and_gradient, terms) for name, terms in FAMILIES.items()},
    "trend filter": lambda X, y, lam: (
        jax.grad(lambda y: rr.solve(None, y, rr.L2E(), rr.TrendFilter(lam, 2, X[:, 0])).coef[0])(y)
        + dot(X, X[0])
    ),
    "sparse": lambda X, y, lam: rr.solve(X, y, rr.Huber(), rr.Sparse(lam)).coef,
    "distance": lambda X, y, lam: (
        rr.solve(None, y, rr.Huber(), rr.Distance(rr.L1Ball(lam), 10.0, X.T)).coef
    ),
    "knots": lambda X, y, lam: (
        rr.solve(X, y, rr.Huber(), rr.Distance(rr.Sparse(lam), 1e8, rr.Difference(2))).coef
    ),
    "mm": lambda X, y, lam: rr.solve(X, y, rr.Gloss(), rr.SCAD(lam), solver=rr.MM()).coef,
    "trimmed fit": lambda X, y, lam: rr.fit(X, y, rr.Trimmed()).coef,
    "proximal gradient": lambda X, y, lam: (
        rr.solve(X[:, :9], y, rr.Trimmed(), rr.MCP(lam), solver=rr.ProximalGradient()).coef
    ),
    "model": lambda X, y, lam: jax.grad(
        lambda lam: (
            rr.solve_model(
                Line(X[0], y[0]), X, y, rr.Trimmed(), rr.L1(lam), penalized=lambda m: m.coef
            ).model.level
        )
    )(lam),
    "s": lambda X, y, lam: solve_and_gradient((rr.SScale(), rr.L1()), X, y, lam),
    "groups, counts and sparse X": lambda X, y, lam: jax.grad(
        lambda lam: rr.solve(
            as_sparse(X),
            y,
            rr.RobustPoisson(),
            rr.Grouped(rr.L1(lam, lower=0), np.arange(1000) // 7),
            offset=X[:, 0],
        ).coef[0]
    )(lam),
    "a rank curve": lambda X, y, lam: (
        jax.grad(lambda y: rr.solve(None, y, rr.Rank(), rr.Convex(np.arange(200) // 2)).coef[0])(y)
        + dot(X, X[0])
    ),
    "a sparse fit": lambda X, y, lam: rr.fit(as_sparse(X), y).coef,
    "a grouped rank fit": lambda X, y, lam: (
        rr.fit(X, y, penalty=rr.Grouped(rr.MCP(upper=lam), np.arange(1000) // 7)).coef
    ),
    "infer": lambda X, y, lam: rr.infer(rr.solve(X, y, rr.Huber(), rr.L1(lam)), X, y).p_value,
    "bootstrap": lambda X, y, lam: rr.bootstrap(X[:, :3], y, rr.Huber(), draws=100).interval(),
    "stability": lambda X, y, lam: rr.stability_selection(X, y, rr.Huber(), rr.L1(lam)).selected,
    "bounded fit": lambda X, y, lam: rr.fit(X, y, rr.Tukey()).coef,
    "subgroups": lambda X, y, lam: jax.grad(
        lambda y: rr.solve_subgroups(X, y, rr.Absolute(), rr.SCAD(lam), rr.MCP(lam)).mu[0]
    )(y),
    "pairs": lambda X, y, lam: (
        rr.solve_subgroups(X, y, rr.Huber(), rr.L1(lam), solver=rr.PairwiseADMM()).mu
    ),
    "subgroup fit": lambda X, y, lam: rr.fit_subgroups(X, y).assign(X, y),
    "admm": lambda X, y, lam: rr.solve(X, y, rr.Rank(), rr.L1(lam), solver=rr.ADMM()).coef,
    "default fit": lambda X, y, lam: jax.grad(lambda y: rr.fit(X, y).coef[0])(y),
    "classifier fit": lambda X, y, lam: rr.fit(X[:, :9], y, rr.NoisyLogistic()).coef,
    "fit": lambda X, y, lam: rr.fit(X, y, criterion="cv").predict(X),
    "path": lambda X, y, lam: rr.path(X, y, rr.Rank(), rr.L1()).best().coef,
    "tune": lambda X, y, lam: rr.tune(X, y, rr.Rank(lam), rr.L1(lam), over="factor").score,
}


@pytest.mark.quick_cases("rank-lasso", "l2e-lasso", "subgroups")
@pytest.mark.parametrize("program", PROGRAMS)
def test_export_is_float32_at_full_precision_with_no_callback(program, patch):
    patch(layout, "runs_on_cpu", lambda *_: False)
    text = exported_text(PROGRAMS[program], ["cuda", "tpu"], (200, 1000), (200,), ())
    assert not re.search(r"custom_call @\S*callback|\.(send|recv|outfeed) ", text)
    # Attributes such as dimension lists are 64-bit by definition. Values must not be.
    values = re.sub(r"\w+ = dense<[^>]*> : tensor<[^>]*>(?=[,}])", "", text)
    # Nor is the counter ours in the loop that JAX 0.12 makes of a running sum.
    values = re.sub(r"(?s)func.func private @chlo.scan.impl.*?(?=func.func|$)", "", values)
    assert not re.search(r"tensor<(\d+x)*(f64|i64|ui64)>", values)
    products = [line for line in text.splitlines() if "dot_general " in line]
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.slow
def test_vmap_lowers_to_batched_operations_on_an_accelerator():
    def path(X, y, lams):
        return jax.vmap(lambda lam: rr.solve(X, y, rr.Rank(), rr.L1(lam)).coef)(lams)

    text = exported_text(path, ["cuda"], (200, 1000), (200,), (16,))
    passes = [
        line for line in text.splitlines() if re.search(r"dot_general .*<200x1000xf32>", line)
    ]
    assert passes and all("16" in line.split("->")[-1] for line in passes)
    assert "16x200x1000x" not in "".join(passes)


@pytest.mark.slow
def test_a_batch_holds_no_copy_of_x_for_each_lane(patch):
    patch(devices, "AS_ACCELERATOR", True)

    def scores(X, y):
        return rr.cross_validate(X, y, rr.Rank(), rr.L1(), [0.2, 0.1], folds=8).scores

    X, y = (jax.ShapeDtypeStruct(shape, np.float64) for shape in ((20_000, 400), (20_000,)))
    buffers = jax.jit(scores).lower(X, y).compile().memory_analysis()
    assert buffers.temp_size_in_bytes < 3 * 20_000 * 400 * 8  # The 16 lanes' vectors take 1.5.
