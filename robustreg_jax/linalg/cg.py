"""Matrix-free preconditioned conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import ArrayLike

from ..backend.control_flow import while_loop
from ..backend.types import Count, Flag, LinearMap, Scalar, Vector
from .arithmetic import divide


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
