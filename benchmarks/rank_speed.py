"""Speed and memory of the rank lasso beside its peers, in float64 to a gap of 1e-6.

    python benchmarks/rank_speed.py [large] [admm] [tfre] [first] [batch] [memory]

Run it with nothing else running. A peer that is not installed is reported as not measured.
"""

import importlib.util
import statistics
import sys
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike
from timing import in_fresh_process, print_machine, print_table, seconds, warm_seconds

import robustreg_jax as rr

TOL = 1e-6
PAPER_LAMBDA = {(2, 200): 0.282, (2, 2000): 0.094, (8, 2000): 0.093}  # Tables 1 and 2.
ABSENT = "not measured"


def installed(name: str) -> bool:
    return importlib.util.find_spec(name) is not None


def rank_lasso(X: ArrayLike, y: ArrayLike, lam: ArrayLike, **options: object) -> rr.Solution:
    return rr.solve(X, y, rr.Rank(), rr.L1(lam), tol=TOL, **options)


def plain_lasso(X: np.ndarray, y: np.ndarray) -> Callable[[], object]:
    """skglm's least-squares lasso, on the column-major copy that it is fastest with."""
    from skglm import Lasso

    (n, p), X = X.shape, np.asfortranarray(X)
    return lambda: Lasso(alpha=1.1 * np.sqrt(2 * np.log(p) / n), tol=TOL).fit(X, y).coef_


def large() -> None:
    rows = []
    for example in (2, 8):
        X, y, _ = rr.datasets.rank_example(example, 2000, 8000)
        ours = partial(rank_lasso, jnp.asarray(X), jnp.asarray(y), PAPER_LAMBDA[example, 2000])
        solution = ours()
        assert solution.converged
        times = warm_seconds(ours, *([plain_lasso(X, y)] if installed("skglm") else []))
        peer = (times[1], times[0] / times[1]) if installed("skglm") else (ABSENT, ABSENT)
        rows.append((example, np.count_nonzero(solution.coef), solution.steps, times[0], *peer))
    header = ("example", "nonzeros", "Newton steps", "ours, s", "skglm Lasso, s", "ratio")
    print_table("2,000 × 8,000, warm", header, rows)


def small_table(other: str, *figures: object) -> None:
    header = ("λ", f"{other}, s", "PPMM, s", "speed-up", f"{other}'s excess objective")
    print_table(f"200 × 1,000, example 2, warm, beside {other}", header, [figures])


def admm() -> None:
    X, y, _ = rr.datasets.rank_example(2, 200, 1000)
    ours = partial(rank_lasso, jnp.asarray(X), jnp.asarray(y), PAPER_LAMBDA[2, 200])
    baseline = partial(ours, solver=rr.ADMM())
    assert ours().converged and baseline().converged
    time, slow = warm_seconds(ours, baseline)
    excess = float(baseline().objective / ours().objective - 1)
    small_table("ADMM", PAPER_LAMBDA[2, 200], slow, time, round(slow / time), excess)


def tfre() -> None:
    """tfre picks its own λ, on a loss twice ours. We solve the same problem."""
    if not installed("TFRE"):
        return small_table("tfre", *[ABSENT] * 5)
    from TFRE import TFRE

    X, y, _ = rr.datasets.rank_example(2, 200, 1000)
    np.random.seed(0)
    peer = TFRE()
    slow = seconds(lambda: peer.fit(X, y, second_stage="none").TFRE_Lasso.beta_TFRE_Lasso)
    lam, coef = peer.TFRE_Lasso.tfre_lambda.item() / 2, peer.TFRE_Lasso.beta_TFRE_Lasso[1:]
    ours = partial(rank_lasso, jnp.asarray(X), jnp.asarray(y), lam)
    value = rr.Rank().value(jnp.asarray(y - X @ coef), jnp.ones(len(y))) + lam * np.abs(coef).sum()
    (time,) = warm_seconds(ours)
    small_table("tfre", lam, slow, time, round(slow / time), float(value / ours().objective - 1))


def first_call(who: str, n: int, p: int) -> None:
    X, y, _ = rr.datasets.rank_example(2, n, p)
    jnp.zeros(1).block_until_ready()  # Like the imports, starting the backend is not timed.
    call = plain_lasso(X, y) if who == "skglm" else partial(rank_lasso, X, y, PAPER_LAMBDA[2, n])
    print(seconds(call))


def first() -> None:
    rows, sides = [], ["ours", "skglm"] if installed("skglm") else ["ours"]
    for shape in ((200, 1000), (2000, 8000)):
        runs = [
            [in_fresh_process(__file__, "--first", who, *map(str, shape))[0] for who in sides]
            for _ in range(5)
        ]
        times = [statistics.median(side) for side in zip(*runs, strict=True)]
        peer = (times[1], times[0] / times[1]) if installed("skglm") else (ABSENT, ABSENT)
        rows.append(("{:,} × {:,}".format(*shape), times[0], *peer))
    header = ("size", "ours, s", "skglm Lasso, s", "ratio")
    print_table("First call in a new process, compiling included", header, rows)


def batch() -> None:
    X, y, _ = map(jnp.asarray, rr.datasets.rank_example(2, 200, 1000))

    def over(transform: Callable[..., Callable[..., rr.Solution]]) -> Callable[[], rr.Solution]:
        def run(X: Array, y: Array, lams: Array) -> rr.Solution:
            return transform(lambda lam: rank_lasso(X, y, lam))(lams)

        return partial(jax.jit(run), X, y, jnp.geomspace(0.5, 0.05, 16))

    batched, looped = over(jax.vmap), over(lambda solve: partial(jax.lax.map, solve))
    assert batched().converged.all()
    times = warm_seconds(batched, looped)
    header = ("vmap, s", "lax.map, s", "ratio")
    print_table("16 λ from 0.5 to 0.05 at 200 × 1,000", header, [(*times, times[0] / times[1])])


def memory() -> None:
    rows = []
    for example, n, p, lam in ((8, 2000, 8000, 0.093), (2, 100_000, 100, 0.005)):
        X, y, _ = map(jnp.asarray, rr.datasets.rank_example(example, n, p))
        program = jax.jit(rank_lasso).lower(X, y, lam).compile()
        assert program(X, y, lam).converged
        (time,) = warm_seconds(partial(program, X, y, lam), repeats=3)
        buffers = program.memory_analysis()
        extra = (buffers.temp_size_in_bytes + buffers.output_size_in_bytes) / X.nbytes
        rows.append((f"{n:,} × {p:,}", X.nbytes / 1e6, extra, time))
    print_table("Memory", ("size", "X, MB", "buffers beyond X, in X", "warm, s"), rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:2] == ["--first"]:
        first_call(sys.argv[2], int(sys.argv[3]), int(sys.argv[4]))
    else:
        print_machine()
        for part in (large, admm, tfre, first, batch, memory):
            if part.__name__ in (sys.argv[1:] or [part.__name__]):
                part()
