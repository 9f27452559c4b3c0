"""`solve_subgroups` beside the R package RSAVS, and on many rows."""

import re
import statistics
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
from peers import has_r_package, run_r
from timing import in_fresh_process, print_machine, print_table, seconds, warm_seconds

import robustreg_jax as rr

ROWS, COLUMNS, LEVEL = 1000, 20, 1e-4
CASES = {
    "Huber, MCP, 2 groups": (2, rr.Huber(0.5), rr.MCP, 0.6, 5),
    "Squared, SCAD, 3 groups": (3, rr.Squared(), rr.SCAD, 0.5, 10),
    "Absolute, MCP, 2 groups": (2, rr.Absolute(), rr.MCP, 0.7, 6),
    "Huber, L1, 2 groups": (2, rr.Huber(0.5), rr.L1, 0.5, 1.5),
}
"""The groups, the loss, the kind of both penalties, the fusion's λ, and its factor times n².

With these, one group for all rows is no better than the true groups.
"""
PEER = """
n <- length(y)
b <- {factor}  # The objective is divided by this, as the package insists on r2 >= 2.
run <- function(solver, ...) solver(
  y, X, l_type = "{loss}", l_param = 0.5, p1_type = "{kind}", p1_param = c({lam}, {a}),
  p2_type = "{kind}", p2_param = c(0.1, {a}), const_abc = c({rows} * b, 1, 1 / b),
  const_r123 = c({stiffness} / (n * b), 2 * {stiffness}, 2 / b), cd_max_iter = 0, ...)
setup <- suppressMessages(run(RSAVS_Path, lam1_vec = {lam}, lam2_vec = 0.1, dry_run = TRUE))
mu <- drop(y - X %*% start)
pairs <- as.vector(setup$additional$d_mat %*% mu)
state <- list(start, mu, 0 * mu, pairs, start, 0 * mu, 0 * pairs, 0 * start)
parts <- c("beta", "mu", "z", "s", "w", "q1", "q2", "q3")
trace <- list()
for (steps in rounds) {{
  leg <- timed(function() run(
    RSAVS:::RSAVS_Solver, initial_values = setNames(state, paste0(parts, "_init")),
    additional = setup$additional, tol = 0, max_iter = steps,
    omp_zsw = c(1, 2, 1)), 1)
  state <- leg$value[paste0(parts, "_vec")]
  trace <- c(trace, list(c(leg$seconds, state$w_vec, state$mu_vec)))
}}
list(trace = trace)
"""
ROUNDS = np.repeat([25, 100, 500], [8, 8, 2])
STIFFNESSES = 1, 3


def terms(name: str, n: int) -> tuple:
    _, loss, kind, lam, grip = CASES[name]
    return loss, kind(lam, factor=grip / n**2), kind(0.1)


def profile(term: rr.Penalty, size: np.ndarray) -> float:
    lam, a = term.lam, getattr(term, "a", np.inf)
    if isinstance(term, rr.L1):
        return term.factor * lam * size.sum()
    size, straight = np.minimum(size, a * lam), isinstance(term, rr.SCAD)
    bend = np.maximum(size - straight * lam, 0) ** 2 / (2 * (a - straight))
    return term.factor * np.sum(lam * size - bend)


def objective(name: str, X: np.ndarray, y: np.ndarray, coef: np.ndarray, mu: np.ndarray) -> float:
    loss, fusion, penalty = terms(name, len(y))
    size = np.abs(y - mu - X @ coef)
    if not isinstance(loss, rr.Absolute):
        score = np.minimum(size, getattr(loss, "delta", np.inf))
        size = score * (size - score / 2)
    return size.mean() + profile(fusion, np.abs(mu[:, None] - mu)) / 2 + profile(penalty, abs(coef))


def peer(
    name: str, X: np.ndarray, y: np.ndarray, start: np.ndarray, goal: float
) -> tuple[float, int, float]:
    """The time, steps and excess of its best setting: the first at the goal, or the nearest."""
    loss, fusion, _ = terms(name, len(y))
    outcomes = []
    for stiffness in STIFFNESSES:
        code = PEER.format(
            loss={rr.Huber: "Huber", rr.Squared: "L2", rr.Absolute: "L1"}[type(loss)],
            kind=type(fusion).__name__[0],
            lam=fusion.lam,
            a=getattr(fusion, "a", 3),
            rows=len(y) * (1 + isinstance(loss, rr.Squared)),
            factor=fusion.factor,
            stiffness=stiffness,
        )
        trace = run_r("RSAVS", code, X=X, y=y, start=start, rounds=ROUNDS)["trace"]
        points = (np.split(row[1:], [X.shape[1]]) for row in trace)
        excess = np.array([objective(name, X, y, *point) / goal - 1 for point in points])
        last = np.argmax(excess <= LEVEL) if excess.min() <= LEVEL else len(excess) - 1
        reached = excess[: last + 1].min()
        time, steps = trace[: last + 1, 0].sum(), ROUNDS[: last + 1].sum()
        outcomes.append((max(reached, LEVEL), time, steps, reached))
    return min(outcomes)[1:]


def row(name: str, with_peer: bool) -> list:
    X, y, truth, *_ = rr.datasets.subgroup_example(ROWS, COLUMNS, 1, groups=CASES[name][0])
    call = partial(rr.solve_subgroups, X, y, *terms(name, ROWS))
    first, (warm,), solution = seconds(call), warm_seconds(call), call()
    assert solution.converged
    own = [name, first, warm, int(solution.steps), int(solution.n_groups)]
    if not with_peer:
        return [*own, "not measured", "", "", ""]
    goal = objective(name, X, y, np.asarray(solution.coef), np.asarray(solution.mu))
    time, steps, excess = peer(name, X, y, truth, goal)
    return [*own, time, steps, excess, time / warm]


def tall(n: int) -> None:
    X, y, *_ = rr.datasets.subgroup_example(n, COLUMNS, 1)
    call = partial(rr.solve_subgroups, X, y, *terms(next(iter(CASES)), n))
    solution, (warm,) = call(), warm_seconds(call, repeats=3)
    assert solution.converged
    peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    print(warm, solution.steps, int(peak) / 1e3)


def main() -> None:
    print_machine()
    with_peer = has_r_package("RSAVS")
    rows = [row(name, with_peer) for name in CASES]
    header = ["Problem", "First call, s", "Warm, s", "Steps", "Groups", "RSAVS, s", "Its steps"]
    print_table("Beside RSAVS", [*header, "Its excess", "Ratio"], rows)
    if with_peer:
        print(f"\nGeometric mean: {statistics.geometric_mean(row[-1] for row in rows):.0f}")
    rows = []
    for n in 1000, 10_000, 100_000:
        warm, steps, memory = in_fresh_process(__file__, str(n))
        rows.append([n, warm, int(steps), 1e3 * warm / steps, round(memory)])
    print_table("Many rows", ["n", "Warm, s", "Steps", "A step, ms", "Peak memory, MB"], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    tall(int(sys.argv[1])) if sys.argv[1:] else main()
