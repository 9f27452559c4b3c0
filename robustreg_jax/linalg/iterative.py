"""The iterations that the solvers share: conjugate gradients, a line search and a root finder."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from ..backend.arrays import Count, Flag, LinearMap, Scalar, Vector
from ..backend.control_flow import select, take, while_loop
from ..backend.devices import by_platform, varying
from .arithmetic import Ulps, divide, epsilon, rounding, value_and_slope, with_derivatives_of

T = TypeVar("T")

SUFFICIENT_DECREASE = 1e-4
"""Armijo's constant c, at the value of Nocedal and Wright (2006)."""

_MOST_ROOT_STEPS = 60  # Bisection alone reaches every digit of a float64 in as many.
_TRIAL_LENGTHS = 1, 0.5, 0.25, 0.1, *10.0 ** -np.arange(1.5, 4, 0.5), *10.0 ** -np.arange(4, 11)
SOLVED = 0.3
"""A linear solve has failed if it misses by more than ε to this power."""
MOST_REFINEMENTS = 12  # They stop before that once they reach ε^¾.


class CGResult(NamedTuple):
    """The end of conjugate gradients. `converged` is judged by the residual of the recurrence."""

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
    end = while_loop(unfinished, step, start, per_test=4)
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
    along, so P may be too ill-conditioned to multiply by, or confine x to a subspace.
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


def checked_solve(operator: LinearMap, solve: LinearMap, rhs: Vector, diagonal: Vector) -> Vector:
    """Solve `operator(x) = rhs` by refining a rough `solve`. The result is NaN if that fails.

    So it is for a singular operator, unless `rhs` lies in its range. `diagonal` is about that of
    the operator, and takes the units out of the residual.
    """
    unit, eps = divide(1, jnp.sqrt(diagonal)), epsilon(rhs)

    def size(residual: Vector) -> Scalar:
        return jnp.max(jnp.abs(residual) * unit)

    def refine(state: tuple[Vector, Vector, Count]) -> tuple[Vector, Vector, Count]:
        solution = state[0] + solve(state[1])
        return solution, rhs - operator(solution), state[2] + 1

    def unfinished(state: tuple[Vector, Vector, Count]) -> Flag:
        return (size(state[1]) > eps**0.75 * first) & (state[2] < MOST_REFINEMENTS)

    first = size(rhs)
    solution, residual, _ = while_loop(unfinished, refine, (jnp.zeros_like(rhs), rhs, jnp.int32(0)))
    return jnp.where(size(residual) <= eps**SOLVED * first, solution, jnp.nan)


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


def search_lengths(
    attempt: Callable[[Scalar], tuple[T, Scalar]], start: LineStep[T], live: Flag, max_trials: int
) -> LineStep[T]:
    """Do `backtrack` for a cheap `attempt`. An accelerator tries a range of lengths at once."""
    attempt = jax.jit(attempt)

    def at_once() -> LineStep[T]:
        lengths = jnp.asarray(_TRIAL_LENGTHS, start.length.dtype)
        points, gains = jax.vmap(attempt)(lengths)
        trials = LineStep(lengths, points, gains, lax.iota(jnp.int32, lengths.size) + 1)
        longest = lax.argmax(trials.accepted.at[-1].set(True), 0, jnp.uint32)
        return select(live, *varying((take(trials, longest), start)))

    return by_platform(cpu=lambda: backtrack(attempt, start, live, max_trials), default=at_once)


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
    rtol: float = 0.0,
) -> Array:
    """Find where each entry of a rising function is zero, between the two `ends`.

    `rising` returns its values and slopes. A Newton step that would leave the bracket gives way to
    bisection, so a slope of zero asks for that. The search ends once every entry x has
    |move| ≤ tol + rtol·|x|, up to rounding. The result has no derivatives until it is passed
    through `differentiable_root`.
    """

    def narrow(state: _Bracket) -> _Bracket:
        value, slope = lax.stop_gradient(rising(x := state.root))
        low, high = jnp.where(value < 0, x, state.low), jnp.where(value < 0, state.high, x)
        newton = jnp.where(value == 0, x, x - divide(value, slope, jnp.inf))
        inside = ((newton > low) & (newton < high)) | (newton == x)
        root = jnp.where(inside, newton, (low + high) / 2)
        moves = jnp.abs(root - x) > tol + rtol * jnp.abs(x) + rounding(jnp.abs(x), Ulps.operation)
        running = jnp.any(moves) & (state.steps < _MOST_ROOT_STEPS)
        return _Bracket(root, low, high, state.steps + 1, running)

    low, high = (jnp.full_like(start, end) for end in ends)
    first = _Bracket(start, low, high, jnp.int32(0), jnp.asarray(live))
    end = while_loop(lambda state: state.running, narrow, lax.stop_gradient(first), per_test=4)
    return end.root


def differentiable_root(function: Callable[[Array], Array], root: Array) -> Array:
    """Give a root of an elementwise function the derivatives of the implicit function theorem.

    Two Newton steps of length zero carry them, and are right up to the third order.
    """
    moved, at_root = root, lax.stop_gradient(function(root))
    for _ in range(2):
        value, slope = value_and_slope(function, moved)
        moved -= divide(value - at_root, slope)
    return with_derivatives_of(root, moved)


def positive_root(rising: Callable[[Array], Array], guess: Array) -> Array:
    """Find the positive root of a rising function by Newton steps in its log, with derivatives."""
    guess = lax.stop_gradient(guess)

    def in_log(log_ratio: Array) -> Array:
        return rising(guess * jnp.exp(log_ratio))

    def with_safe_slope(log_ratio: Array) -> tuple[Array, Array]:
        # A slope of at least |value| limits a step to a factor of e where the function is flat.
        value, slope = value_and_slope(in_log, log_ratio)
        return value, jnp.maximum(slope, jnp.abs(value))

    log_ratio = find_root(with_safe_slope, 0 * guess, (-jnp.inf, jnp.inf), epsilon(guess) ** 0.75)
    return guess * jnp.exp(differentiable_root(in_log, log_ratio))
