"""Smooth and quantile losses beside mpath, skglm and scikit-learn."""

import importlib.util
import statistics

import jax
import jax.numpy as jnp
import numpy as np
from peers import has_r_package, run_r
from timing import print_machine, print_table, seconds, warm_seconds

import robustreg_jax as rr

PATHS = (
    (3, (1000, 40), rr.Closs(0.9)),
    (2, (100, 3000), rr.Closs(0.9)),
    (1, (3000, 200), rr.ClossR(10.0)),
)
NCLREG = """
run <- timed(function() nclreg(X, y, rfamily = "{family}", s = sigma, penalty = "{penalty}",
  gamma = 3.7, iter = 10000, reltol = 1e-8, standardize = FALSE))
with(run$value, list(seconds = run$seconds, lam = lambda,
  level = as.vector(b0), coef = t(unname(beta))))
"""


def judged(
    X: np.ndarray,
    y: np.ndarray,
    loss: rr.SmoothLoss,
    penalty: rr.Penalty,
    level: float,
    coef: np.ndarray,
) -> tuple[jax.Array, jax.Array]:
    """The objective, and the largest violation of stationarity relative to the penalty's slope."""

    def mean_loss(coef: jax.Array) -> jax.Array:
        fitted = level + X @ coef
        return loss.profile(y * fitted if loss.classifies else y - fitted).mean()

    value, gradient = jax.value_and_grad(mean_loss)(coef)
    slopes = penalty.thresholds(coef)
    violation = jnp.where(
        coef == 0, abs(gradient) - slopes, abs(gradient + jnp.sign(coef) * slopes)
    )
    return value + penalty.value(coef), jnp.max(violation) / (penalty.lam * penalty.factor)


def path_row(
    example: int, shape: tuple[int, int], loss: rr.SmoothLoss, kind: type, starts: list
) -> list[list]:
    X, y, _ = rr.datasets.bounded_example(example, *shape, outliers=0.1)
    X, bound = (X - X.mean(axis=0)) / X.std(axis=0), float(loss.bound)
    names = {
        "family": "closs" if loss.classifies else "clossR",
        "penalty": "enet" if kind is rr.L1 else "snet",
    }
    peer = run_r("mpath", NCLREG.format(**names), X=X, y=y, sigma=loss.sigma)
    lams, on_device, rows = peer["lam"] / bound, jnp.asarray(X), []
    judge = jax.vmap(lambda lam, *fit: judged(X, y, loss, kind(lam, factor=bound), *fit))
    their_values, their_violations = judge(lams, peer["level"], peer["coef"])
    for start in starts:

        def ours(start: str | None = start) -> rr.Path:
            return rr.path(on_device, y, loss, kind(factor=bound), lams, warm_start=start)

        first, (warm,), path = seconds(ours), warm_seconds(ours, repeats=3), ours()
        assert path.converged.all()
        values, violations = judge(lams, path.intercept, path.coef)
        rows.append(
            [
                f"{kind.__name__}, {start or 'default'}",
                f"{shape[0]:,} × {shape[1]:,}",
                first,
                warm,
                float(peer["seconds"]),
                float(peer["seconds"]) / warm,
                f"{violations.max():.0e} / {their_violations.max():.0e}",
                f"{np.mean(values / their_values - 1):+.0e}",
            ]
        )
    return rows


def beside_mpath() -> None:
    if not has_r_package("mpath"):
        print("\nmpath: not measured")
        return
    settings = ((rr.L1, [None]), (rr.SCAD, ["backward", None]))
    rows = sorted(
        (row for setting in settings for case in PATHS for row in path_row(*case, *setting)),
        key=lambda row: row[0],
    )
    header = [
        "penalty, warm_start",
        "size",
        "first, s",
        "warm, s",
        "mpath, s",
        "speed-up",
        "violation, ours / mpath",
        "objective, relative",
    ]
    print_table("A path of 100 λ beside mpath", header, rows)
    for name in dict.fromkeys(row[0] for row in rows):
        mean = statistics.geometric_mean(row[5] for row in rows if row[0] == name)
        print(f"Geometric mean for {name}: {mean:.1f}")


def compared(
    name: str, data: tuple, loss: rr.Huber | rr.Quantile, lam: float, peer: object, repeats: int
) -> list:
    """A row for one lasso and a scikit-learn estimator of the same objective."""
    X, y = data
    on_device, by_column = jnp.asarray(X), np.asfortranarray(X)

    def ours() -> rr.Solution:
        return rr.solve(on_device, y, loss, rr.L1(lam))

    def objective(level: float, coef: np.ndarray) -> float:
        residual = y - level - X @ np.asarray(coef)
        value = (
            loss.profile(residual)
            if isinstance(loss, rr.Huber)
            else residual * (loss.q - (residual < 0))
        )
        return float(value.mean() + lam * np.abs(coef).sum())

    first, solution = seconds(ours), ours()
    if repeats:
        warm, other = warm_seconds(ours, lambda: peer.fit(by_column, y), repeats=repeats)
    else:  # The peer is slow, and compiles nothing.
        (warm,), other = warm_seconds(ours), seconds(lambda: peer.fit(by_column, y))
    excess = (
        objective(peer.intercept_, peer.coef_) / objective(solution.intercept, solution.coef) - 1
    )
    return [
        name,
        lam,
        np.count_nonzero(solution.coef),
        first,
        warm,
        other,
        other / warm,
        f"{excess:+.0e}",
    ]


HEADER = [
    "",
    "λ",
    "nonzeros",
    "first, s",
    "warm, s",
    "peer, s",
    "speed-up",
    "peer's objective, relative",
]


def beside_skglm() -> None:
    if not importlib.util.find_spec("skglm"):
        print("\nskglm: not measured")
        return
    from skglm import GeneralizedLinearEstimator, datafits, penalties, solvers

    rows = []
    for example, lam in ((4, 0.1), (4, 0.04), (10, 0.1)):
        data = rr.datasets.rank_example(example, 2000, 8000)[:2]
        solver = solvers.AndersonCD(tol=1e-6, max_iter=1000)
        peer = GeneralizedLinearEstimator(datafits.Huber(1.345), penalties.L1(lam), solver)
        rows.append(compared(f"example {example}", data, rr.Huber(), lam, peer, 3))
    print_table("Huber lasso at 2,000 × 8,000 beside skglm", HEADER, rows)


def beside_scikit_learn() -> None:
    if not importlib.util.find_spec("sklearn"):
        print("\nscikit-learn: not measured")
        return
    from sklearn.linear_model import QuantileRegressor

    rows = []
    for example, q, lam in ((5, 0.5, 0.02), (11, 0.9, 0.005)):
        data, peer = (
            rr.datasets.rank_example(example, 2000, 500)[:2],
            QuantileRegressor(quantile=q, alpha=lam),
        )
        rows.append(compared(f"example {example}, q = {q}", data, rr.Quantile(q), lam, peer, 0))
    print_table("Quantile lasso at 2,000 × 500 beside QuantileRegressor", HEADER, rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_machine()
    beside_mpath()
    beside_skglm()
    beside_scikit_learn()
