"""The iterations that the solvers share: conjugate gradients, a line search and a root finder."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..backend.arrays import Count, Flag, LinearMap, Scalar, Vector
from ..backend.control_flow import while_loop
from .arithmetic import divide

T = TypeVar("T")

SUFFICIENT_DECREASE = 1e-4
"""Armijo's constant c, at the value of Nocedal and Wright (2006)."""

_MOST_ROOT_STEPS = 60  # Bisection alone reaches every digit of a float64 in as many.


class CGResult(NamedTuple):
    """`converged` says whether the residual of the recurrence met the tolerance."""

    solution: Vector
    steps: Count
    converged: Flag


class _CGState(NamedTuple):
    solution: Vector
    residual: Vector
    direction: Vector
    energy: Scalar
    steps: Count
    definite: Flag


def conjugate_gradients(
    operator: LinearMap,
    rhs: Vector,
    preconditioner: LinearMap,
    *,
    rtol: ArrayLike,
    max_steps: ArrayLike,
) -> CGResult:
    """Solve `operator(x) = rhs` from x = 0, for a symmetric positive semidefinite operator.

    Coordinates that `preconditioner` maps to zero stay zero, which restricts the system to the
    others. The residual is measured in the preconditioner's norm, relative to the first one. A
    zero `rhs` takes no step, and a direction without positive curvature ends the iteration.
    """
    direction = preconditioner(rhs)
    energy = jnp.sum(rhs * direction)
    goal = rtol * rtol * energy

    def unfinished(state: _CGState) -> Flag:
        return (state.energy > goal) & state.definite & (state.steps < max_steps)

    def step(state: _CGState) -> _CGState:
        image = operator(state.direction)
        curvature = jnp.sum(state.direction * image)
        definite = curvature > 0
        length = jnp.where(definite, divide(state.energy, curvature), 0)
        residual = state.residual - length * image
        descent = preconditioner(residual)
        energy = jnp.sum(residual * descent)
        return _CGState(
            solution=state.solution + length * state.direction,
            residual=residual,
            direction=descent + energy / state.energy * state.direction,
            energy=energy,
            steps=state.steps + 1,
            definite=definite,
        )

    start = _CGState(jnp.zeros_like(rhs), rhs, direction, energy, jnp.int32(0), jnp.bool_(True))
    end = while_loop(unfinished, step, start)
    return CGResult(end.solution, end.steps, end.energy <= goal)


def split_conjugate_gradients(
    remainder: LinearMap,
    precondition: Callable[[Vector], tuple[Vector, Vector]],
    rhs: Vector,
    rtol: ArrayLike,
    max_steps: ArrayLike,
) -> CGResult:
    """Solve (P + remainder)·x = rhs, given only solves with P (Eisenstat 1981).

    `precondition(r)` is the z with P·z = r, and that product. The search directions carry theirs
    along, so P may be too stiff to multiply by, or confine x to a subspace.
    """
    zeros = jnp.zeros_like(rhs)

    def operator(pair: Vector) -> Vector:
        move, image = jnp.split(pair, 2)
        return jnp.append(image + remainder(move), zeros)

    solution, steps, converged = conjugate_gradients(
        operator,
        jnp.append(rhs, zeros),
        lambda pair: jnp.concatenate(precondition(pair[: rhs.size])),
        rtol=rtol,
        max_steps=max_steps,
    )
    return CGResult(solution[: rhs.size], steps, converged)


class LineStep(NamedTuple, Generic[T]):
    """The last trial of a line search."""

    length: Scalar
    point: T
    gain: Scalar
    """The decrease in the objective, over the decrease that the slope predicts."""
    trials: Count

    @property
    def accepted(self) -> Flag:
        """Whether Armijo's rule holds: f(x + t·d) ≤ f(x) + c·t·∇f·d."""
        return self.gain >= SUFFICIENT_DECREASE


def backtrack(
    attempt: Callable[[Scalar], tuple[T, Scalar]], start: LineStep[T], live: Flag, max_trials: int
) -> LineStep[T]:
    """Shorten a step from length 1 until it is `accepted`.

    `attempt(length)` returns the point there and its gain. `start` has no gain and no trials.
    """

    def try_shorter(last: LineStep[T]) -> LineStep[T]:
        # The parabola through the last trial is least at this part of it. The cut is kept between
        # a tenth and a half (Dennis and Schnabel 1983, section 6.3.2).
        cut = jnp.clip(jnp.nan_to_num(0.5 / (1 - last.gain)), 0.1, 0.5)
        length = jnp.where(last.trials == 0, 1, cut * last.length)
        return LineStep(length, *attempt(length), last.trials + 1)

    return while_loop(lambda s: live & ~s.accepted & (s.trials < max_trials), try_shorter, start)


class _Bracket(NamedTuple):
    root: Array
    low: Array
    high: Array
    steps: Count
    running: Flag


def find_root(
    rising: Callable[[Array], tuple[Array, Array]],
    start: Array,
    ends: tuple[ArrayLike, ArrayLike],
    tol: ArrayLike,
    live: Flag | bool = True,
) -> Array:
    """Find where each entry of a rising function is zero, between the two `ends`.

    `rising` returns its values and slopes. A Newton step that would leave the bracket gives way to
    bisection, so a slope of zero asks for that. The search ends once no entry moves by more than
    `tol`. It cannot be differentiated.
    """

    def narrow(state: _Bracket) -> _Bracket:
        value, slope = rising(x := state.root)
        low, high = jnp.where(value < 0, x, state.low), jnp.where(value < 0, state.high, x)
        newton = jnp.where(value == 0, x, x - divide(value, slope, jnp.inf))
        inside = ((newton > low) & (newton < high)) | (newton == x)
        root = jnp.where(inside, newton, (low + high) / 2)
        running = jnp.any(jnp.abs(root - x) > tol) & (state.steps < _MOST_ROOT_STEPS)
        return _Bracket(root, low, high, state.steps + 1, running)

    low, high = (jnp.full_like(start, end) for end in ends)
    first = _Bracket(start, low, high, jnp.int32(0), jnp.asarray(live))
    return while_loop(lambda state: state.running, narrow, first).root
