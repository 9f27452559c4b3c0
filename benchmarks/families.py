"""One problem of any size for each family: as it grows, and by how often the host waits for it."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from loops import waits
from timing import cost, in_fresh_process, table

import robustreg_jax as rr

BASE = 2000, 100


def _lam(X: Array) -> float:
    """About what the noise alone reaches."""
    return 0.6 * np.sqrt(2 * np.log(X.shape[1]) / len(X))


def _solve(loss: object, X: Array, y: Array) -> rr.Solution:
    return rr.solve(X, y, loss, rr.L1(_lam(X)))


def _subgroups(X: Array, y: Array) -> rr.Solution:
    y, fusion = y + 4 * (np.arange(len(y)) % 2), rr.MCP(0.6, factor=5 / len(y) ** 2)
    return rr.solve_subgroups(X, y, rr.Huber(0.5), fusion, rr.MCP(_lam(X)))


FAMILIES: dict[str, Callable[[Array, Array], rr.Solution]] = {
    "Huber": partial(_solve, rr.Huber()),
    "Quantile": lambda X, y: rr.solve(X, y, rr.Quantile(0.75), rr.L1(_lam(X) / 2)),
    "Rank": partial(_solve, rr.Rank()),
    "ClossR": partial(_solve, rr.ClossR(1.0)),
    "Trimmed": partial(_solve, rr.Trimmed()),
    "L2E": lambda X, y: rr.solve(X, y, rr.L2E(), rr.L1(4 * _lam(X))),
    "Subgroups": _subgroups,
}
SEQUENCES = {"L2E, isotonic": rr.Isotonic(), "L2E, convex": rr.Convex()}

PROCEDURES = {
    "5 × 50 cross-validation": partial(rr.cross_validate, loss=rr.Huber(), penalty=rr.L1()),
    "`fit`": rr.fit,
    "`fit`, `Trimmed`": partial(rr.fit, loss=rr.Trimmed()),
    "`fit_subgroups`": lambda X, y: rr.fit_subgroups(X, y + 4 * (np.arange(len(y)) % 2)),
}


def sample(*shape: int) -> tuple[Array, Array]:
    """Three slopes of 1, and 0.4 times t₃ noise."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal(shape)
    return jnp.asarray(X), jnp.asarray(X[..., :3].sum(-1) + 0.4 * rng.standard_t(3, shape[:-1]))


def _grown(name: str) -> list:
    (n, p), figures = BASE, []
    for shape in BASE, (10 * n, p), (n, 10 * p):
        data = sample(*shape)
        program = jax.jit(FAMILIES[name]).lower(*data).compile()
        (spent, solution), buffers = cost(partial(program, *data)), program.memory_analysis()
        assert solution.converged
        parts = "argument", "temp", "output"
        figures.append(
            [spent.warm, sum(getattr(buffers, f"{k}_size_in_bytes") for k in parts) / 1e6]
        )
    base, *others = np.array(figures)
    return [name, *base.tolist(), *(others / base).ravel().tolist()]


def growth() -> str:
    rows = [in_fresh_process(_grown, name) for name in FAMILIES]
    return table(("", "warm, s", "MB", "rows: time", "memory", "columns: time", "memory"), rows)


def _loops(name: str) -> list:
    if name in SEQUENCES:
        y = jnp.asarray(rr.datasets.l2e_curve(name.split()[-1], 300).y)
        call = lambda y: rr.solve(None, y, rr.L2E(), SEQUENCES[name]), y
    else:
        call = (FAMILIES | PROCEDURES)[name], *sample(200, 20)
    counts = waits(*call)
    return [name, counts.total(), f"`{counts.most_common(1)[0][0]}`"]


def loops() -> str:
    names = *FAMILIES, *SEQUENCES, *PROCEDURES
    rows = [in_fresh_process(_loops, name, double=False, as_accelerator=True) for name in names]
    return table(("", "waits", "most waits are in"), rows)
