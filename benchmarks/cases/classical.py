"""Regressions with no penalty beside quantreg, conquer, robustbase and MASS."""

import functools
from collections.abc import Callable
from functools import partial

import numpy as np
from peers import has_r_package, run_r
from timing import Cost

import robustreg_jax as rr

from .case import Case, Data, Group, Peer, Point

Q, KEEP = 0.75, 0.75
CALLS = {
    "pfn": ("quantreg", f'rq.fit(A, y, {Q}, method = "pfn")', "coefficients"),
    "fn": ("quantreg", f'rq.fit(A, y, {Q}, method = "fn")', "coefficients"),
    "conquer": ("conquer", f"conquer(X, y, {Q})", "coeff"),
    "ltsReg": ("robustbase", f"ltsReg(X, y, alpha = {KEEP}, mcd = FALSE)", "raw.coefficients"),
    "rlm": ("MASS", "rlm(A, y)", "coefficients"),
}
SCRIPT = """
set.seed(1)
A <- cbind(1, X)
run <- timed(function() {call})
list(cost = run$cost, coef = as.numeric(run$value${field}), s = c(run$value[["s"]], 1)[1])
"""


def sample(n: int, p: int, leverage: float = 0) -> Data:
    """Slopes of 1 and t₃ noise. A share of the rows may be bad leverage points."""
    rng = np.random.default_rng(0)
    X, bad = rng.standard_normal((n, p)), int(leverage * n)
    y = X.sum(axis=1) + rng.standard_t(3, n)
    X[:bad] += 5
    y[:bad] = rng.standard_normal(bad)
    return Data(X=X, y=y)


@functools.cache
def peer_fit(name: str, *shape: float) -> dict[str, np.ndarray]:
    (package, call, field), data = CALLS[name], sample(*shape)
    return run_r(package, SCRIPT.format(call=call, field=field), X=data.X, y=data.y)


def case(name: str, shape: tuple, make_loss: Callable[[float], object]) -> Case:
    """The loss may depend on the scale that the peer has estimated."""
    present = partial(has_r_package, CALLS[name][0])

    def samples() -> list[Data]:
        scale = float(peer_fit(name, *shape)["s"]) if present() else 1.0
        return [Data(**vars(sample(*shape)), loss=make_loss(scale))]

    def objective(data: Data, point: Point) -> float:
        residual = data.y - point.intercept - data.X @ point.coef
        return float(data.loss.of_residuals(data.y, False).value(residual, np.ones(len(residual))))

    def run(*_: object) -> tuple[Cost, Point]:
        outputs = peer_fit(name, *shape)
        return Cost(*outputs["cost"]), Point(intercept=outputs["coef"][0], coef=outputs["coef"][1:])

    title = f"{shape[0]:,} × {shape[1]:,}"
    return Case(
        title,
        samples,
        lambda data: rr.solve(data.X, data.y, data.loss),
        objective,
        Peer(name, present, run),
    )


def quantile(name: str, *shape: int) -> Case:
    return case(name, shape, lambda _: rr.Quantile(Q))


GROUPS = [
    Group("Quantile, quantreg's pfn", [quantile("pfn", 100_000, 20)]),
    Group("Quantile, quantreg's fn", [quantile("fn", 5000, 300)]),
    Group("Quantile, conquer", [quantile("conquer", 100_000, 20), quantile("conquer", 5000, 300)]),
    Group("Trimmed, robustbase", [case("ltsReg", (10_000, 10, 0.1), lambda _: rr.Trimmed(KEEP))]),
    Group("Huber, MASS", [case("rlm", (100_000, 50), lambda scale: rr.Huber(1.345 * scale))]),
]
