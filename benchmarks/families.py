"""One problem of any size for each family: in batches, as it grows, and by its loops."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from loops import iterations
from timing import cost, in_fresh_process, table, warm_seconds

import robustreg_jax as rr

SMALL, LANES, BASE = (60, 20), 64, (2000, 100)


def _lam(X: Array) -> float:
    """About what the noise alone reaches."""
    return 0.6 * np.sqrt(2 * np.log(X.shape[1]) / len(X))


def _solve(loss: object, X: Array, y: Array) -> rr.Solution:
    return rr.solve(X, y, loss, rr.L1(_lam(X)))


def _subgroups(X: Array, y: Array) -> rr.Solution:
    y, fusion = y + 4 * (np.arange(len(y)) % 2), rr.MCP(0.6, factor=5 / len(y) ** 2)
    return rr.solve_subgroups(X, y, rr.Huber(0.5), fusion, rr.MCP(_lam(X)))


FAMILIES: dict[str, Callable[[Array, Array], rr.Solution]] = {
    "Rank": partial(_solve, rr.Rank()),
    "ClossR": partial(_solve, rr.ClossR(1.0)),
    "Trimmed": partial(_solve, rr.Trimmed()),
    "L2E": lambda X, y: rr.solve(X, y, rr.L2E(), rr.L1(4 * _lam(X))),
    "Subgroups": _subgroups,
}
SEQUENCES = {"L2E, isotonic": rr.Isotonic(), "L2E, convex": rr.Convex()}


def sample(*shape: int) -> tuple[Array, Array]:
    """Three slopes of 1, and 0.4 times t₃ noise."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal(shape)
    return jnp.asarray(X), jnp.asarray(X[..., :3].sum(-1) + 0.4 * rng.standard_t(3, shape[:-1]))


def _batch(name: str) -> list:
    solve, data = FAMILIES[name], sample(LANES, *SMALL)
    programs = jax.vmap(solve), lambda *data: jax.lax.map(lambda own: solve(*own), data)
    calls = [partial(jax.jit(program), *data) for program in programs]
    assert all(call().converged.all() for call in calls)
    batched, looped = warm_seconds(*calls, repeats=11, rest=0)
    return [name, batched, looped, batched / looped]


def batches() -> str:
    rows = [in_fresh_process(_batch, name) for name in FAMILIES]
    return table(("", "`vmap`, s", "`lax.map`, s", "ratio"), rows)


def _grown(name: str) -> list:
    (n, p), figures = BASE, []
    for shape in BASE, (10 * n, p), (n, 10 * p):
        data = sample(*shape)
        program = jax.jit(FAMILIES[name]).lower(*data).compile()
        (own, solution), buffers = cost(partial(program, *data)), program.memory_analysis()
        assert solution.converged
        parts = "argument", "temp", "output"
        figures.append([own.warm, sum(getattr(buffers, f"{k}_size_in_bytes") for k in parts) / 1e6])
    base, *others = np.array(figures)
    return [name, *base.tolist(), *(others / base).ravel().tolist()]


def growth() -> str:
    rows = [in_fresh_process(_grown, name) for name in FAMILIES]
    return table(("", "warm, s", "MB", "rows: time", "memory", "columns: time", "memory"), rows)


def _loops(name: str) -> list:
    if name in SEQUENCES:
        y = jnp.asarray(rr.datasets.l2e_curve(name.split()[-1], 300).y)
        counts = iterations(lambda y: rr.solve(None, y, rr.L2E(), SEQUENCES[name]), y)
    else:
        counts = iterations(FAMILIES[name], *sample(200, 100))
    return [name, counts.total(), ", ".join(f"`{k}` {v:,}" for k, v in counts.most_common(3))]


def loops() -> str:
    rows = [in_fresh_process(_loops, name) for name in [*FAMILIES, *SEQUENCES]]
    return table(("", "iterations", "most of them in"), rows)
