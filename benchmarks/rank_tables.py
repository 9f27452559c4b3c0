"""Tables 1 to 7 of Tang, Wang and Jiang (2021), whose figures are in tang_2021.csv.

    python benchmarks/rank_tables.py [solvers] [simulations] [--keel FOLDER]

The folder holds data sets of the KEEL repository (Alcalá-Fdez et al. 2011), each as NAME.dat or as
NAME.npz with the arrays X and y. Those that are absent are reported as not measured.
"""

import argparse
import csv
import warnings
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.preprocessing import PolynomialFeatures, minmax_scale
from timing import ABSENT, print_machine, print_table, seconds

import robustreg_jax as rr

with Path(__file__).with_name("tang_2021.csv").open() as file:
    PAPER = {(int(row["table"]), row["problem"]): row for row in csv.DictReader(file)}
PENALTIES = {"lasso": rr.L1, "SCAD": rr.SCAD, "MCP": partial(rr.MCP, a=1.85)}
SOLVERS = rr.PPMM(), rr.PPMM(method="dual"), rr.ADMM()
KEEL = {
    "baseball": 5,
    "compactiv": 4,
    "concrete": 7,
    "dee": 10,
    "friedman": 10,
    "mortgage": 5,
    "puma32h": 3,
    "wizmir": 7,
}
"""The degree of each set's polynomials."""
FIRST_ROWS = {"compactiv": 6553, "puma32h": 1639}  # The paper takes a fold of this size.


def kkt_residual(X: jax.Array, y: jax.Array, penalty: rr.Penalty, end: rr.Solution) -> float:
    """The paper's η. Its third term is zero here, as the residuals are those of `coef`."""
    residual, dual = y - X @ end.coef, end.dual / len(y)
    threshold = {rr.L1: rr.prox.soft_threshold, rr.SCAD: rr.prox.scad_threshold}.get(
        type(penalty), partial(rr.prox.mcp_threshold, a=1.85)
    )
    pairs = (
        (residual, rr.prox.rank(residual + dual)),
        (end.coef, threshold(end.coef + dual @ X, penalty.lam)),
    )
    return max(float(np.linalg.norm(a - b) / (1 + np.linalg.norm(a))) for a, b in pairs)


def solved(X: jax.Array, y: jax.Array, penalty: rr.Penalty, **options: object) -> tuple:
    """The solution to the paper's tolerance, and the seconds that it took."""
    ends = []
    time = seconds(lambda: ends.append(rr.solve(X, y, rr.Rank(), penalty, tol=1e-6, **options)))
    return ends[0], time


def beside(table: int, problem: object, **ours: str) -> list[str]:
    """Each of our figures, followed by the paper's."""
    return [cell for name in ours for cell in (ours[name], PAPER[table, str(problem)][name])]


def with_papers(*names: str) -> list[str]:
    return [cell for name in names for cell in (name, "the paper's")]


def recovery(table: int, example: int, end: rr.Solution, truth: np.ndarray) -> list[str]:
    found, true = np.asarray(end.coef) != 0, truth != 0
    error, wrong, missed = np.linalg.norm(end.coef - truth), found & ~true, true & ~found
    return beside(table, example, l2=f"{error:.2g}", fp=str(wrong.sum()), fn=str(missed.sum()))


def solvers() -> None:
    rows, costs = [], []
    for example in range(1, 13):
        X, y, truth = map(jnp.asarray, rr.datasets.rank_example(example))
        penalty = rr.L1(float(PAPER[1, str(example)]["lam"]))
        for solver in SOLVERS * (example == 1):  # This compiles them.
            solved(X, y, penalty, solver=solver, max_steps=1)
        ends, times = zip(*(solved(X, y, penalty, solver=s) for s in SOLVERS), strict=True)
        objective = beside(1, example, objective=f"{ends[0].objective:.3g}")
        rows.append([example, *objective, *recovery(1, example, ends[0], np.asarray(truth))])
        residuals = [f"{kkt_residual(X, y, penalty, end):.0e}" for end in ends]
        marks = ["★" * (not end.converged) for end in ends]
        costs.append([example, *residuals, *map("{:.2g}{}".format, times, marks)])
    print_table(
        "Table 1", ["example", *with_papers("objective", "ℓ₂ error", "false", "missed")], rows
    )
    header = "example", "η, primal", "dual", "ADMM", "seconds, primal", "dual", "ADMM"
    print_table("Table 1: the solvers", header, costs)


def simulations() -> None:
    rows, worst, times = [], 0.0, []
    for example in range(1, 13):
        X, y, truth = rr.datasets.rank_example(example, 2000, 8000)
        X, y = jnp.asarray(X), jnp.asarray(y)
        for table, (name, kind) in zip((2, 4, 6), PENALTIES.items(), strict=True):
            penalty = kind(float(PAPER[table, str(example)]["lam"]))
            end, time = solved(X, y, penalty)
            assert end.converged
            worst = max(worst, kkt_residual(X, y, penalty, end))
            times += [time] * (example > 1)
            rows.append([example, name, *recovery(table, example, end, truth)])
    header = ["example", "penalty", *with_papers("ℓ₂ error", "false", "missed")]
    print_table("Tables 2, 4 and 6", header, rows)
    print(f"\nη is at most {worst:.0e}. A solve takes {min(times):.2g} to {max(times):.2g} s.")


def keel_data(folder: Path, name: str) -> tuple[jax.Array, jax.Array] | None:
    """All monomials of the inputs, which are scaled to [−1, 1]."""
    if (path := folder / f"{name}.npz").exists():
        X, y = (np.load(path)[part] for part in ("X", "y"))
    elif (path := folder / f"{name}.dat").exists():
        values = np.loadtxt(path, delimiter=",", comments="@")
        X, y = values[:, :-1], values[:, -1]
    else:
        return None
    X, y = X[: FIRST_ROWS.get(name)], y[: FIRST_ROWS.get(name)]
    X = PolynomialFeatures(KEEL[name]).fit_transform(minmax_scale(X, (-1, 1)))
    return jnp.asarray(X), jnp.asarray(y)


def keel(folder: Path) -> None:
    rows = []
    for name in KEEL:
        if (data := keel_data(folder, name)) is None:
            rows.append([name, ABSENT, *[None] * 7])
            continue
        cells, residuals = [], []
        for table, kind in zip((3, 5, 7), PENALTIES.values(), strict=True):
            penalty = kind(float(PAPER[table, name]["lam"]))
            end, _ = solved(*data, penalty)
            residuals.append(kkt_residual(*data, penalty, end))
            objective = f"{end.objective:.4g}" + "★" * (not end.converged)
            cells += beside(table, name, objective=objective)
        rows.append([name, "{:,} × {:,}".format(*data[0].shape), *cells, f"{max(residuals):.0e}"])
    title = "Tables 3, 5 and 7: the objective"
    print_table(title, ("data", "size", *with_papers(*PENALTIES), "largest η"), rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parts = {"solvers": solvers, "simulations": simulations}
    parser.add_argument("parts", nargs="*", metavar="|".join(parts))
    parser.add_argument("--keel", type=Path)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", rr.ConvergenceWarning)
    print_machine()
    print("★ marks a solve that did not converge.")
    for part in arguments.parts or ([] if arguments.keel else parts):
        parts[part]()
    if arguments.keel:
        keel(arguments.keel)
