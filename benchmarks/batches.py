"""Time batches of solves on whatever device JAX finds, in float32, and print a table.

    python benchmarks/batches.py [shared] [small] [families] [validation]

With ROBUSTREG_JAX_AS_ACCELERATOR=1 a CPU runs the program that an accelerator gets.
"""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from families import FAMILIES, sample
from jaxtyping import Array
from timing import machine, seconds, table, warm_seconds

import robustreg_jax as rr

HEADER = (
    "work",
    "beside",
    "first call, s",
    "warm, s",
    "the other's, s",
    "ratio",
    "objectives differ by",
)
_DELTA, _IRLS_STEPS = 1.345, 20


def _row(work: str, beside: str, ours: Callable[[], Any], other: Callable[[], Any]) -> list[Any]:
    """Both give their objectives."""
    first = seconds(ours)
    our_time, others = warm_seconds(ours, other, repeats=3, rest=0)
    excess = np.abs(np.ravel(ours()) / np.ravel(other()) - 1).max()
    return [work, beside, first, our_time, others, our_time / others, f"{excess:.0e}"]


def _certified(solution: rr.Solution) -> Array:
    return jnp.where(solution.converged, solution.objective, jnp.nan)


def _beside_map(
    work: str, solve: Callable[..., rr.Solution], shared: tuple, by_lane: tuple
) -> list[Any]:
    def batched(shared: tuple, by_lane: tuple) -> Array:
        return _certified(jax.vmap(partial(solve, *shared))(*by_lane))

    def looped(shared: tuple, by_lane: tuple) -> Array:
        return _certified(jax.lax.map(lambda lane: solve(*shared, *lane), by_lane))

    return _row(
        work, "`lax.map`", *(partial(jax.jit(f), shared, by_lane) for f in (batched, looped))
    )


def shared(n: int = 1000, p: int = 8000, lanes: int = 64) -> Iterator[list[Any]]:
    """Each response has ten slopes of 1 and t₃ noise."""
    rng = np.random.default_rng(0)
    X, slopes = (
        rng.standard_normal((n, p)),
        rng.permuted(np.tile(np.arange(p) < 10, (lanes, 1)), axis=1),
    )
    X, Y = jnp.asarray(X), jnp.asarray(slopes @ X.T + rng.standard_t(3, (lanes, n)))
    for loss, lam in (rr.Huber(), 0.15), (rr.Rank(), 0.085):
        work = f"{lanes} {type(loss).__name__} lassos on one X of {n:,} × {p:,}"
        yield _beside_map(work, partial(rr.solve, loss=loss, penalty=rr.L1(lam)), (X,), (Y,))


def _irls(X: Array, y: Array) -> Array:
    A, product = jnp.c_[jnp.ones_like(y), X], partial(jnp.matmul, precision="highest")

    def step(_: int, coef: Array) -> Array:
        weighted = A.T * jnp.minimum(1, _DELTA / jnp.abs(y - product(A, coef)))[None]
        return jnp.linalg.solve(product(weighted, A), product(weighted, y))

    coef = jax.lax.fori_loop(0, _IRLS_STEPS, step, jnp.zeros_like(A[0]))
    return jnp.mean(rr.Huber(_DELTA).profile(y - product(A, coef)))


def small(lanes: int = 10_000) -> Iterator[list[Any]]:
    def huber(X: Array, y: Array) -> Array:
        return rr.solve(X, y, rr.Huber(_DELTA))

    rng = np.random.default_rng(0)
    X = rng.standard_normal((lanes, 50, 3))
    data = jax.device_put((X, X.sum(axis=2) + rng.standard_t(3, (lanes, 50))))
    ours, other = (partial(jax.jit(jax.vmap(f)), *data) for f in (huber, _irls))
    work, beside = f"{lanes:,} Huber fits of 50 × 3", f"`vmap` of {_IRLS_STEPS} IRLS steps"
    yield _row(work, beside, lambda: _certified(ours()), other)


def families() -> Iterator[list[Any]]:
    for name, solve in FAMILIES.items():
        yield _beside_map(f"{name}, 64 problems of 60 × 20", solve, (), sample(64, 60, 20))


def validation() -> Iterator[list[Any]]:
    X, y, _ = map(jnp.asarray, rr.datasets.rank_example(2, 200, 1000))
    lams, folds = (
        float(rr.lambda_max(X, y, rr.Rank())) * np.geomspace(1, 0.1, 30),
        np.arange(200) % 5,
    )

    def separate() -> list[Array]:
        cells = (
            rr.solve(X, y, rr.Rank(), rr.L1(lam), weights=folds != k)
            for k in range(5)
            for lam in lams
        )
        return [cell.objective for cell in cells]

    together = jax.jit(
        lambda X, y: rr.cross_validate(X, y, rr.Rank(), rr.L1(), lams, folds=folds).objectives
    )
    work = "`cross_validate` in `jit`, 5 × 30 rank lassos of 200 × 1,000"
    yield _row(work, "separate solves", partial(together, X, y), separate)


PARTS = {part.__name__: part for part in (shared, small, families, validation)}


def rows(name: str) -> list[list[Any]]:
    return list(PARTS[name]())


if __name__ == "__main__":
    print(machine(), table(HEADER, []), sep="\n\n")
    for name in sys.argv[1:] or PARTS:
        for row in PARTS[name]():
            print(table(HEADER, [row]).splitlines()[-1], flush=True)
