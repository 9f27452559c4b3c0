"""The rank loss at 2,000 × 8,000, in turns with a plain lasso and with one pass over X."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from cases.rank import SKGLM, example, plain_lasso, solve
from timing import ABSENT, in_fresh_process, table, warm_seconds

import robustreg_jax as rr


def _rows() -> list[list]:
    rows = []
    for number in 2, 8:
        (data,) = example(number, 2000, 8000)
        X, y = np.asfortranarray(data.X), data.y  # In float32 the peer may never reach its tol.
        data.X, data.y = jnp.asarray(data.X), jnp.asarray(data.y)
        calls = [partial(solve, data, kind) for kind in (rr.L1, rr.SCAD, rr.MCP)]
        calls.append(partial(rr.fit, data.X, data.y, criterion="hbic", screen=False))
        assert all(call().converged for call in calls)
        calls.append(partial(jax.jit(jnp.matmul), data.y, data.X))
        if SKGLM.is_present():
            calls.append(lambda X=X, y=y, peer=plain_lasso(data): peer.fit(X, y).coef_)  # noqa: B008
        times = warm_seconds(*calls, repeats=5)
        (lasso, *others), one_pass = times[:4], times[4]
        ratio = lasso / times[5] if SKGLM.is_present() else ABSENT
        name = f"example {number}, {data.y.dtype}"
        rows.append([name, lasso, ratio, lasso / one_pass, *(other / lasso for other in others)])
    return rows


def ranks() -> str:
    rows = [row for double in (True, False) for row in in_fresh_process(_rows, double=double)]
    header = (
        "",
        "lasso, s",
        "/ skglm",
        "/ one pass",
        "SCAD / lasso",
        "MCP / lasso",
        "HBIC `fit` / lasso",
    )
    return table(header, rows)
