"""A Huber lasso with 65,536 unknowns seen through 8,192 rows of a DCT, beside FISTA in JAX.

FISTA knows its step length, restarts its momentum, and has no stopping test: it is told the first
step at which it has the library's objective.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import scipy.fft
from jax.scipy.fft import dct
from timing import in_fresh_process, peak_megabytes, seconds, table, warm_seconds

import robustreg_jax as rr

N, P, DELTA = 8192, 65_536, 1.345
CASES = (200, 0.3), (500, 0.2), (500, 0.15), (500, 0.1)
"""Each has so many true nonzeros, and λ at this part of λ_max."""
EQUAL = {"float32": 1e-6, "float64": 1e-12}  # Objectives this close, relatively, count as equal.
MOST_STEPS = 5000


def _fista(times: Callable, y: jax.Array, lam: float, steps: int, state: tuple) -> tuple:
    correlate, length = jax.linear_transpose(times, state[0]), N / P

    def step(_: int, state: tuple) -> tuple:
        coef, ahead, momentum = state
        aim = ahead + length / N * correlate(jnp.clip(y - times(ahead), -DELTA, DELTA))[0]
        new = aim - jnp.clip(aim, -length * lam, length * lam)
        momentum = jnp.where((ahead - new) @ (new - coef) > 0, 1, momentum)
        following = (1 + jnp.sqrt(1 + 4 * momentum**2)) / 2
        return new, new + (momentum - 1) / following * (new - coef), following

    return jax.lax.fori_loop(0, steps, step, state)


def _row(nonzeros: int, part: float) -> list:
    rng, truth = np.random.default_rng(0), np.zeros(P)
    rows = np.sort(rng.choice(P, N, replace=False))
    truth[rng.choice(P, nonzeros, replace=False)] = rng.normal(size=nonzeros)
    y = P**0.5 * scipy.fft.dct(truth, norm="ortho")[rows] + rng.normal(size=N)
    y[rng.choice(N, N // 10, replace=False)] += 100 * rng.normal(size=N // 10)
    y, zeros = jnp.asarray(y), jnp.zeros(P)

    def times(coef: jax.Array) -> jax.Array:
        return P**0.5 * dct(coef, norm="ortho")[rows]

    def objective(coef: jax.Array) -> float:
        coef = np.asarray(coef, float)
        size = np.abs(np.asarray(y) - P**0.5 * scipy.fft.dct(coef, norm="ortho")[rows])
        within = np.minimum(size, DELTA)
        return np.mean(within * (size - within / 2)) + lam * np.abs(coef).sum()

    X = lx.FunctionLinearOperator(times, jax.eval_shape(lambda: zeros))
    lam = part * float(jnp.abs(X.T.mv(jnp.clip(y, -DELTA, DELTA))).max()) / N
    ours = partial(rr.solve, X, y, rr.Huber(DELTA), rr.L1(lam), intercept=False)
    first, solution, peak = seconds(ours), ours(), peak_megabytes()
    assert solution.converged

    fista, start = jax.jit(partial(_fista, times)), (zeros, zeros, jnp.ones(()))
    goal, state, steps = objective(solution.coef) * (1 + EQUAL[y.dtype.name]), start, 0
    while objective(state[0]) > goal and steps < MOST_STEPS:
        state, steps = fista(y, lam, 1, state), steps + 1
    warm, peer = warm_seconds(ours, partial(fista, y, lam, steps, start))
    found = int(np.count_nonzero(solution.coef))
    return [y.dtype.name, nonzeros, part, found, first, round(peak), warm, peer, steps]


def sensing() -> str:
    header = "", "true nonzeros", "λ/λ_max", "nonzeros", "first call, s", "peak, MB", "warm, s"
    figures = [in_fresh_process(_row, *case, double=d) for d in (False, True) for case in CASES]
    return table((*header, "FISTA, s", "its steps"), figures)
