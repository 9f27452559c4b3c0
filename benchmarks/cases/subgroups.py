"""`solve_subgroups` beside the R package RSAVS."""

from functools import partial

import numpy as np
from peers import has_r_package, run_r
from timing import Cost

import robustreg_jax as rr

from .case import Case, Data, Group, Peer, Point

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
  trace <- c(trace, list(c(leg$cost, state$w_vec, state$mu_vec)))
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


def objective(name: str, data: Data, point: Point) -> float:
    X, y, coef, mu = data.X, data.y, point.coef, point.mu
    loss, fusion, penalty = terms(name, len(y))
    size = np.abs(y - mu - X @ coef)
    if not isinstance(loss, rr.Absolute):
        score = np.minimum(size, getattr(loss, "delta", np.inf))
        size = score * (size - score / 2)
    return size.mean() + profile(fusion, np.abs(mu[:, None] - mu)) / 2 + profile(penalty, abs(coef))


def peer(name: str, data: Data, goal: float) -> tuple[Cost, Point]:
    """Its best setting, from the true slopes: the first at the goal, or the nearest."""
    X, y, start = data.X, data.y, data.truth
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
        points = [Point(coef=row[3 : 3 + COLUMNS], mu=row[3 + COLUMNS :]) for row in trace]
        excess = np.array([objective(name, data, point) / goal - 1 for point in points])
        last = np.argmax(excess <= LEVEL) if excess.min() <= LEVEL else len(excess) - 1
        best, spent = np.argmin(excess[: last + 1]), trace[: last + 1, :2].sum(axis=0)
        outcomes.append((max(excess[best], LEVEL), Cost(*spent, trace[last, 2]), points[best]))
    return min(outcomes, key=lambda outcome: outcome[:2])[1:]


def case(name: str) -> Case:
    def samples() -> list[Data]:
        X, y, truth, *_ = rr.datasets.subgroup_example(ROWS, COLUMNS, 1, groups=CASES[name][0])
        return [Data(X=X, y=y, truth=truth)]

    def solve(data: Data) -> rr.Solution:
        return rr.solve_subgroups(data.X, data.y, *terms(name, ROWS))

    other = Peer("RSAVS", partial(has_r_package, "RSAVS"), partial(peer, name))
    return Case(name, samples, solve, partial(objective, name), other)


GROUPS = [Group("Subgroups, RSAVS", [case(name) for name in CASES])]
