"""Check and time the library on whatever device JAX finds, beside the CPU, in float32.

    python benchmarks/accelerator.py

It needs only the library's own dependencies. Without an accelerator, the CPU runs the program that
one would get. The command fails if an answer on the device differs from the CPU's.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from families import FAMILIES, SEQUENCES, sample
from jaxtyping import Array
from timing import in_fresh_process, machine, seconds, table, warm_seconds

import robustreg_jax as rr

DELTA = 1.345
AGREEMENT, AGREEMENT_OF_SEARCHES = 1e-4, 2e-2
"""Objectives agree this well. A search among starts may end in another local minimum."""
SEARCHES = "Trimmed", "L2E", "Subgroups", "L2E, isotonic", "L2E, convex"
FISTA_GOAL, FISTA_BLOCK, FISTA_MOST_STEPS = 1e-4, 20, 2000
product = partial(jnp.matmul, precision="highest")


def fista(X: Array, y: Array, weights: Array, lams: Array, goals: Array) -> tuple[Array, Array]:
    """Solve a Huber lasso for each row of weights and its λ.

    It is told our objectives, and stops once every lane is near its own. The results are how
    far the worst lane is above that, and the intercepts followed by the slopes.
    """
    A, share = jnp.c_[jnp.ones_like(y), X], weights / weights.sum(1, keepdims=True)
    thresholds = lams[:, None] * (jnp.arange(A.shape[1]) > 0)
    vector = jax.lax.fori_loop(
        0, 20, lambda _, v: product(product(A, v / jnp.linalg.norm(v)), A), A[0]
    )
    length = 0.9 / (jnp.linalg.norm(vector) * share.max())

    def step(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        coef, ahead, steps = state
        score = jnp.clip(y - product(ahead, A.T), -DELTA, DELTA)
        aim = ahead + length * product(share * score, A)
        new = aim - jnp.clip(aim, -length * thresholds, length * thresholds)
        return new, new + steps / (steps + 3) * (new - coef), steps + 1

    def excess(coef: Array) -> Array:
        losses = share * rr.Huber(DELTA).profile(y - product(coef, A.T))
        return jnp.max((losses.sum(1) + (thresholds * jnp.abs(coef)).sum(1)) / goals - 1)

    def running(state: tuple[Array, ...]) -> Array:
        return (excess(state[0]) > FISTA_GOAL) & (state[2] < FISTA_MOST_STEPS)

    start = jnp.zeros_like(thresholds), jnp.zeros_like(thresholds), jnp.zeros(())
    coef = jax.lax.while_loop(running, partial(jax.lax.fori_loop, 0, FISTA_BLOCK, step), start)[0]
    return excess(coef), coef


class Job(NamedTuple):
    """`ours` gives objectives, and `plain` gives the excess of FISTA when it is told those."""

    ours: Callable[[], Array]
    plain: Callable[[Array], Array] | None = None


def certified(solution: rr.Solution) -> Array:
    return jnp.where(solution.converged, solution.objective, jnp.nan)


def lassos(n: int, p: int, count: int) -> tuple[Array, Array, Array]:
    """Data, and a grid that ends at half of what the noise alone reaches."""
    return *sample(n, p), jnp.geomspace(0.3 * np.sqrt(2 * np.log(p) / n), 0.5, count)[::-1]


def by_fista(X: Array, y: Array, lams: Array, weights: Array | None = None) -> Callable:
    weights = jnp.ones((len(lams), len(y))) if weights is None else weights
    run = jax.jit(fista)
    return lambda goals: run(X, y, weights, lams, goals)[0]


def large_solve() -> Job:
    X, y, lams = lassos(5000, 4000, 1)
    penalty = rr.L1(lams[0])
    return Job(lambda: certified(rr.solve(X, y, rr.Huber(DELTA), penalty)), by_fista(X, y, lams))


def path() -> Job:
    X, y, lams = lassos(1000, 2000, 50)
    return Job(
        lambda: certified(rr.path(X, y, rr.Huber(DELTA), rr.L1(), lams)), by_fista(X, y, lams)
    )


def validation() -> Job:
    (X, y, lams), folds = lassos(400, 800, 50), np.arange(400) % 5
    weights = jnp.repeat(folds != np.arange(5)[:, None], len(lams), axis=0).astype(y.dtype)

    def ours() -> Array:
        result = rr.cross_validate(X, y, rr.Huber(DELTA), rr.L1(), lams, folds=folds)
        return jnp.where(result.status == rr.Status.converged, result.objectives, jnp.nan)

    return Job(ours, by_fista(X, y, jnp.tile(lams, 5), weights))


def sweep() -> Job:
    """The gradient in λ of each solution's squared length. FISTA carries it forward."""
    X, y, lams = lassos(500, 200, 64)

    def length(lam: Array) -> tuple[Array, Array]:
        solution = rr.solve(X, y, rr.Huber(DELTA), rr.L1(lam))
        return jnp.sum(solution.coef**2), certified(solution)

    @jax.jit
    def plain(goals: Array) -> tuple[Array, Array]:
        run = partial(fista, X, y, jnp.ones((len(lams), len(y))), goals=goals)
        (excess, coef), (_, change) = jax.jvp(run, (lams,), (jnp.ones_like(lams),))
        return excess, 2 * jnp.sum(coef[:, 1:] * change[:, 1:], axis=1)

    gradients = jax.jit(jax.vmap(jax.grad(length, has_aux=True)))
    return Job(lambda: gradients(lams)[1], lambda goals: plain(goals)[0])


def small_fit() -> Job:
    X, y = sample(200, 20)
    return Job(lambda: certified(rr.fit(X, y)))


JOBS = {
    "A Huber lasso, 5,000 × 4,000": large_solve,
    "A path of 50 λ, 1,000 × 2,000": path,
    "5 × 50 cross-validation, 400 × 800": validation,
    "64 λ with gradients, 500 × 200": sweep,
    "`fit`, 200 × 20": small_fit,
}


def timed(job: Job) -> tuple[np.ndarray, list[Any]]:
    """The objectives, then the first and the warm time, FISTA's warm time and its excess."""
    first, goals = seconds(job.ours), jnp.ravel(job.ours())
    if job.plain is None:
        return np.asarray(goals), [first, *warm_seconds(job.ours, repeats=3, rest=0), None, None]
    plain = partial(job.plain, goals)
    times = warm_seconds(job.ours, plain, repeats=2, rest=0)
    return np.asarray(goals), [first, *times, f"{float(plain()):.0e}"]


def measure(names: list[str]) -> tuple[str, dict[str, tuple[np.ndarray, list[Any]]]]:
    """Run the named families and jobs on this process's default device."""
    results = {}
    for name in names:
        if name in JOBS:
            results[name] = timed(JOBS[name]())
        elif name in SEQUENCES:
            y = rr.datasets.l2e_curve(name.split()[-1], 300).y
            results[name] = np.asarray(certified(rr.solve(None, y, rr.L2E(), SEQUENCES[name]))), []
        else:
            results[name] = np.asarray(certified(FAMILIES[name](*sample(200, 20)))), []
    return machine(), results


def report(names: list[str] | None = None) -> tuple[str, bool]:
    """Return the tables in Markdown, and whether all answers agree."""
    names = names or [*FAMILIES, *SEQUENCES, *JOBS]
    run = partial(
        in_fresh_process, measure, names, double=False, XLA_PYTHON_CLIENT_PREALLOCATE="false"
    )
    (device, on_device), (_, on_cpu) = run(as_accelerator=True), run(JAX_PLATFORMS="cpu")
    answers, times = [], []
    for name in names:
        difference = np.max(np.abs(on_device[name][0] / on_cpu[name][0] - 1))
        agrees = difference <= (AGREEMENT_OF_SEARCHES if name in SEARCHES else AGREEMENT)
        answers.append([name, f"{difference:.0e}", "yes" if agrees else "NO"])
        if name in JOBS:
            times += [[name, "device", *on_device[name][1]], ["", "CPU", *on_cpu[name][1]]]
    tables = (
        table(("", "objectives differ by", "agree"), answers),
        table(
            ("", "on", "first call, s", "warm, s", "FISTA, s", "its objective is above by"), times
        ),
    )
    return "\n\n".join([device, *tables]), all(row[-1] == "yes" for row in answers)


if __name__ == "__main__":
    text, agree = report()
    print(text)
    sys.exit(not agree)
