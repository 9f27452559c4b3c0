"""`minimize`, and how a batch of solves runs.

- Many small problems take the solver's method for those, in which every operation runs over the
  lanes. The few that it leaves go to the solver itself.
- Lanes that share a wide X share each pass over it, as one matrix product. In between only those
  that have not finished work on their working sets: one by one on a CPU, and elsewhere in blocks.
- Any others run in turn on a CPU, and elsewhere all at once. So they do on a mesh, where only a
  plain batch lets the compiler spread the lanes.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..backend.control_flow import Lanes, in_live_lanes, with_batch_rule
from ..backend.devices import by_platform
from ..backend.sharding import shared_mesh
from ..problem.linear import Outcome, Problem, Start, Status
from .certificate import checked_for_collinearity
from .loop import Limits, SmallSolver, Solver, Task, run
from .working_set import WORKING_SET_SIZES

_LEAST_SMALL_LANES = 64  # Fewer would not repay the compiling of a second method.
_SMALL_BLOCK = 256  # On a CPU so many small problems stay in the cache.
_WIDE = 2**20  # The entries of X from which sharing it gains on a CPU, ...
_LEAST_SHARING = 4  # ... among so many lanes.
_MOST_SHARING = 64  # With more, a product is no quicker for each lane.
_BLOCKS, _LEAST_BLOCK = 4, 16  # Blocks run in sequence, so an accelerator gets few and large ones.


@jax.jit
def _checked(task: Task) -> Outcome:
    return checked_for_collinearity(task.problem, run(task), task.limits.tol)


def _at_once(task: Task, lane_block: int | None = None) -> Outcome:
    problem = replace(task.problem.in_batch(), lane_block=lane_block)
    return _checked(task._replace(problem=problem))


def _sharing_passes(lanes: Lanes[Task]) -> Outcome:
    def one(task: Task) -> Outcome:
        problem = replace(task.problem, lane_block=1)
        outcome = run(task._replace(problem=problem))
        check = partial(checked_for_collinearity, problem, outcome, task.limits.tol)
        return in_live_lanes(jnp.bool_(True), check, 1)

    return lanes.at_once(one, _MOST_SHARING)


def _small_first(lanes: Lanes[Task], method: SmallSolver, block: int | None) -> Outcome:
    outcome = lanes.at_once(lambda task: method(*task[1:]), block)
    left = outcome.status != Status.converged.value
    if block is None:
        return lanes.where(left, _at_once, max(lanes.size // _BLOCKS, _LEAST_BLOCK), outcome)
    return lanes.where(left, _minimize, 1, outcome)


def _in_batch(lanes: Lanes[Task]) -> Outcome:
    if shared_mesh(lanes) is not None:
        return lanes.at_once(_at_once)
    solver, problem, *_ = lanes.one(0)
    if lanes.size >= _LEAST_SMALL_LANES and (method := solver.delegate().for_small_lanes(problem)):
        small = partial(_small_first, lanes, method)
        return by_platform(cpu=partial(small, _SMALL_BLOCK), default=partial(small, None))
    n, p, shared = len(problem.y), problem.width, not jax.tree.leaves(lanes.batched.problem.X)
    wide = n * p >= _WIDE and p > WORKING_SET_SIZES[2]
    shares = solver.shares_passes and shared and wide and lanes.size >= _LEAST_SHARING
    block = max(-(-lanes.size // _BLOCKS), _LEAST_BLOCK)
    block = block if solver.shares_passes and block < lanes.size else None
    return by_platform(
        cpu=lambda: _sharing_passes(lanes) if shares else lanes.in_turn(_minimize),
        default=lambda: lanes.at_once(partial(_at_once, lane_block=block)),
    )


_minimize = with_batch_rule(_checked, _in_batch)


def minimize(
    solver: Solver[Any, Any], problem: Problem, start: Start | None, limits: Limits
) -> Outcome:
    """Run a solver. `limits.live` says whether the input is valid. Nothing is differentiated."""
    return _minimize(lax.stop_gradient(Task(solver, problem, start, limits)))
