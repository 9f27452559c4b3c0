"""The problems that other packages hold pairs or n × n matrices for, at up to 100,000 rows."""

from functools import partial

import jax.numpy as jnp
from cases.groups import huber_lasso, sparse_sample
from cases.subgroups import COLUMNS, terms
from timing import cost, in_fresh_process, peak_megabytes, table

import robustreg_jax as rr


def _rank(n: int) -> partial:
    X, y, _ = map(jnp.asarray, rr.datasets.rank_example(2, n, 100))
    return partial(rr.solve, X, y, rr.Rank(), rr.L1(1.6 / n**0.5))


def _isotonic(n: int) -> partial:
    return partial(
        rr.solve, None, rr.datasets.l2e_curve("isotonic", n, 1).y, rr.L2E(), rr.Isotonic()
    )


def _subgroups(n: int) -> partial:
    X, y, *_ = rr.datasets.subgroup_example(n, COLUMNS, 1)
    return partial(rr.solve_subgroups, X, y, *terms("Huber, MCP, 2 groups", n))


PROBLEMS = {
    "Rank lasso, p = 100": _rank,
    "L2E, isotonic": _isotonic,
    "Subgroups, p = 20": _subgroups,
}


def _row(name: str, n: int) -> list:
    spent, solution = cost(PROBLEMS[name](n))
    assert solution.converged
    steps = int(solution.steps)
    return [name, n, spent.warm, steps, 1e3 * spent.warm / steps, round(spent.peak)]


def _sparse_row(entries: int) -> list:
    (data,), before = sparse_sample(0.15, entries // 100, entries), peak_megabytes()
    spent, solution = cost(partial(huber_lasso, data))
    assert solution.converged
    return [entries, spent.warm, int(solution.steps), round(before), round(spent.peak)]


def sparse() -> str:
    figures = [in_fresh_process(_sparse_row, entries) for entries in (500_000, 5_000_000)]
    return table(("entries", "warm, s", "steps", "before the solve, MB", "peak, MB"), figures)


def rows() -> str:
    figures = [in_fresh_process(_row, name, n) for name in PROBLEMS for n in (10_000, 100_000)]
    return table(("", "n", "warm, s", "steps", "a step, ms", "peak, MB"), figures)
