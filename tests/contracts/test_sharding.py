"""Four devices, and two processes, give the result of one device."""

import json
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from oracles import central_difference, regression

import robustreg_jax as rr

RANK, LAMS, FOLDS = rr.Rank(), np.geomspace(0.6, 0.02, 6), np.arange(40) % 5


def mesh_of(kind):
    return jax.make_mesh((4,), ("devices",), axis_types=(kind,))


def split(array, mesh, *axes):
    return jax.device_put(array, NamedSharding(mesh, PartitionSpec(*axes)))


def lasso(X, y, lam=0.1):
    return rr.solve(X, y, RANK, rr.L1(lam))


def assert_holds_no_whole(program, n, p):
    text = program.as_text()
    assert f"f64[{n},{p // 4}]" in text and "all-reduce" in text
    assert not re.search(rf"f64\[(\d+,)*({n},{p}|{p},{n}|{n},4,{p // 4}|{n * p})[],]", text)


def test_a_wide_x_sharded_by_columns_is_never_gathered():
    X, y = regression(0, (40, 800))
    sharded = split(X, mesh_of(AxisType.Explicit), None, "devices")
    program = jax.jit(lasso).lower(sharded, y, 0.1).compile()
    assert_holds_no_whole(program, 40, 800)
    for lam in (0.3, 0.02):
        solution = program(sharded, y, lam)
        # The same certificate, computed here from the whole X.
        dual = np.asarray(solution.dual) / 40
        bound = dual @ y * min(1, lam / np.abs(dual @ X).max())
        value = RANK.value(y - X @ np.asarray(solution.coef), np.ones(40))
        assert solution.converged and value + lam * np.abs(solution.coef).sum() < bound * (1 + 1e-7)


@pytest.mark.slow
def test_a_tall_sharded_x_is_not_copied_for_a_solve_or_its_gradient():
    X, y = regression(0, (280, 60))  # A smaller X may be copied whole.

    def size(X, lam):
        solution = rr.solve(X, y, rr.Rank(0.5), rr.L1(lam), tol=1e-13)
        return (solution.coef**2).sum(), solution.coef

    sharded = split(X, mesh_of(AxisType.Auto), None, "devices")
    program = jax.jit(jax.grad(size, 1, has_aux=True)).lower(sharded, 0.1).compile()
    assert_holds_no_whole(program, 280, 60)
    slope, coef = program(sharded, 0.1)
    np.testing.assert_allclose(coef, size(X, 0.1)[1], atol=1e-6)
    expected = central_difference(lambda lam: size(X, lam)[0], 0.1, 1)
    assert slope == pytest.approx(expected, rel=1e-4)


def test_folds_and_lambdas_spread_over_a_mesh():
    X, y = regression(0)
    mesh = jax.make_mesh((2, 2), ("a", "b"))
    one, four = (
        rr.cross_validate(X, y, RANK, rr.L1(), LAMS, folds=FOLDS, mesh=m) for m in (None, mesh)
    )
    np.testing.assert_allclose(four.objectives, one.objectives, rtol=1e-7)
    np.testing.assert_allclose(four.scores, one.scores, rtol=1e-5)
    assert four.lam_min == one.lam_min
    with pytest.raises(ValueError, match="X is sharded"):
        rr.path(split(X, mesh, None, "a"), y, RANK, rr.L1(), LAMS, mesh=mesh)


@pytest.mark.quick_cases("shard_map")
@pytest.mark.parametrize("how", ["shard_map", "vmap"])
def test_data_sets_spread_over_a_mesh(how):
    X, y = map(np.stack, zip(*(regression(seed) for seed in range(8)), strict=True))
    mesh, lanes, run = mesh_of(AxisType.Explicit), PartitionSpec("devices"), jax.vmap(lasso)
    if how == "shard_map":
        run = jax.shard_map(run, mesh=mesh, in_specs=lanes, out_specs=lanes)
    arguments = split(X, mesh, "devices"), split(y, mesh, "devices")
    program = jax.jit(run).lower(*arguments).compile()
    assert "f64[8,40,8]" not in program.as_text()
    assert ("all-reduce" in program.as_text()) == (how == "vmap")
    expected = [lasso(*data).objective for data in zip(X, y, strict=True)]
    np.testing.assert_allclose(program(*arguments).objective, expected, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["trimmed", "l2e", "isotonic", "trend"])
@pytest.mark.parametrize("how", ["columns", "mesh", "shard_map"])
def test_searches_and_structures_on_a_mesh(family, how):
    loss, penalty = {
        "trimmed": (rr.Trimmed(), rr.L1(0.1)),
        "l2e": (rr.L2E(), rr.L1(0.02)),
        "isotonic": (rr.Huber(), rr.Isotonic()),
        "trend": (rr.Huber(), rr.TrendFilter(0.1)),
    }[family]
    (X, y), mesh, lanes = regression(0), mesh_of(AxisType.Explicit), PartitionSpec("devices")

    def run(X, y):
        return rr.solve(X, y, loss, penalty)

    if how == "columns":
        result = run(split(X, mesh, None, "devices"), y)
    elif how == "shard_map":
        mapped = jax.shard_map(jax.vmap(run), mesh=mesh, in_specs=lanes, out_specs=lanes)
        result = jax.jit(mapped)(*(split(np.stack([part] * 4), mesh, "devices") for part in (X, y)))
    else:
        over, value = ("loss.delta", loss.delta) if family == "isotonic" else ("lam", penalty.lam)
        result = rr.path(X, y, loss, penalty, [value] * 4, over=over, mesh=mesh, warm_start=False)
    assert np.all(result.converged)
    np.testing.assert_allclose(result.objective, run(X, y).objective, rtol=1e-6)


@pytest.mark.slow
def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    command = [sys.executable, str(Path(__file__).parents[1] / "one_of_two_processes.py"), port]
    workers = [
        subprocess.Popen([*command, rank], stdout=subprocess.PIPE, text=True) for rank in "01"
    ]
    try:
        outputs = [worker.communicate(timeout=400)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert [worker.returncode for worker in workers] == [0, 0]
    X, y = regression(0)
    expected = rr.path(X, y, RANK, rr.L1(), LAMS)
    for output in outputs:
        result = json.loads(next(line for line in output.splitlines() if line.startswith("{")))
        np.testing.assert_allclose(result["path"], expected.objective, rtol=1e-7)
        np.testing.assert_allclose(result["columns"], lasso(X, y).coef, atol=1e-6)
        assert "X[3, 7] is nan" in result["error"]
