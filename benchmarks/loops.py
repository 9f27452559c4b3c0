"""Count how often the host waits for the device, in the program that an accelerator gets.

On a GPU it waits at each test of a `while_loop` and at each `cond`, but not in a loop of a fixed
length. The program is interpreted on the CPU, with a counter in each of those places.
"""

import collections
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from robustreg_jax.backend import control_flow

Counts = collections.Counter[str]
_WRAPPERS = str(Path(jax.__file__).parent), control_flow.__file__
_FOLDED = "not", "convert_element_type", "reduce_or"
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vmap_call": "call"}


def _owner(equation: JaxprEqn) -> str:
    """The library's function that the loop stands in."""
    frames = equation.source_info.traceback.frames
    frame = next((f for f in frames if not f.file_name.startswith(_WRAPPERS)), None)
    if frame is None:  # A transformation has rebuilt the loop, but not its body.
        body = equation.params.get("body_jaxpr") or equation.params.get("branches", [None])[-1]
        return next(filter(None, map(_owner, body.eqns)), "") if body else ""
    return f"{Path(frame.file_name).stem}.{frame.function_name.partition('.<locals>')[0]}"


def _apply(counts: Counts, equation: JaxprEqn, values: list[Any]) -> list[Any]:
    name, params, run = equation.primitive.name, equation.params, partial(_run, counts)

    def count() -> None:
        jax.debug.callback(partial(counts.update, [_owner(equation) or "JAX's params"]))

    if name in _CALLS:
        return run(params[_CALLS[name]], *values)
    if name == "platform_index":
        return [np.int32(params["platforms"].index(None))]
    # The compiler folds a test whose result is known, and so does this.
    known = [value for value in values if not isinstance(value, Tracer)]
    if name == "or" and any(
        np.shape(value) == () and np.asarray(value).item() is True for value in known
    ):
        return [np.ones(equation.outvars[0].aval.shape, bool)]
    if name in _FOLDED and len(known) == len(values):
        with jax.ensure_compile_time_eval():
            return [equation.primitive.bind(*values, **params)]
    if name == "cond" and not isinstance(values[0], Tracer):
        return run(params["branches"][int(values[0])], *values[1:])
    if name == "cond":
        count()
        return lax.switch(values[0], [partial(run, b) for b in params["branches"]], *values[1:])
    if name == "while":
        count()
        a, b = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def running(state: list[Any]) -> Any:
            return run(params["cond_jaxpr"], *values[:a], *state)[0]

        def advance(state: list[Any]) -> list[Any]:
            """In a batch, the lanes that have ended keep their state."""
            count()
            live, new = running(state), run(params["body_jaxpr"], *values[a:b], *state)
            flags = (lax.broadcast_in_dim(live, leaf.shape, range(live.ndim)) for leaf in new)
            return list(map(lax.select, flags, new, state))

        return lax.while_loop(lambda state: running(state).any(), advance, values[b:])
    if name == "scan":
        a, carried = params["num_consts"], params["num_carry"]

        def step(state: list[Any], entries: list[Any]) -> tuple[list[Any], list[Any]]:
            results = run(params["jaxpr"], *values[:a], *state, *entries)
            return results[:carried], results[carried:]

        start, entries = values[a : a + carried], values[a + carried :]
        end, results = lax.scan(step, start, entries, params["length"], params["reverse"])
        return [*end, *results]
    results = equation.primitive.bind(*values, **params)
    return results if equation.primitive.multiple_results else [results]


def _run(counts: Counts, program: ClosedJaxpr, *arguments: Any) -> list[Any]:
    jaxpr = program.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *arguments], strict=True))

    def read(variables: list[Any]) -> list[Any]:
        return [v.val if isinstance(v, Literal) else known[v] for v in variables]

    for equation in jaxpr.eqns:
        results = _apply(counts, equation, read(equation.invars))
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def waits(function: Callable[..., Any], *arguments: Any) -> Counts:
    """By the function that holds the loop or the branch."""
    counts, program = Counts(), jax.make_jaxpr(function)(*arguments)
    jax.block_until_ready(jax.jit(partial(_run, counts, program))(*jax.tree.leaves(arguments)))
    jax.effects_barrier()
    return counts
