"""`solve_subgroups`: one intercept for each row, fused into groups, beside sparse slopes."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .arrays import numeric
from .backend import EntryPoint
from .inputs import (
    Data,
    all_hold,
    cast,
    check_scalars,
    checked_penalty,
    on_host,
    raise_unless,
    shaped_data,
)
from .labelled import takes_frames
from .linalg.devices import replicated
from .linalg.groups import grouped, nearest
from .linalg.products import dot
from .linalg.sorting import median
from .linalg.types import Flag, Rows
from .losses import Absolute, Huber, Squared
from .losses.base import CAP
from .penalties import L1, MCP, SCAD, Penalty
from .penalties.fusion import Fusion
from .posing import Options, Posed, Settings, is_valid, pose, prepared
from .problem import FusedProblem, Problem, Start
from .reporting import report
from .solution import Solution, Status, SubgroupSolution, fields_of
from .solve import start_requirements, summarize, warm_start
from .solvers import Limits, PairwiseADMM, SortedFusion, minimize
from .solvers.fusion.pilot import pilot

_SOLVERS = SortedFusion(), PairwiseADMM()


def pose_fused(
    given: Data,
    loss: Any,
    fusion: Any,
    penalty: Any,
    options: Options,
    *others: Any,
    shifted: Data | None = None,
) -> Posed:
    """`pose`, for a `FusedProblem`."""
    if not isinstance(fusion, L1 | SCAD | MCP):
        raise TypeError(f"fusion must be an instance of L1, SCAD or MCP, but got {fusion!r}")
    penalty = checked_penalty(loss, penalty, given.X.shape[1])
    if not isinstance(loss, Absolute | Huber | Squared):
        raise ValueError(f"subgroups take Absolute, Huber or Squared, not {type(loss).__name__}")
    if fusion.is_open:
        raise ValueError("fusion.lam is None: give it a number, or let fit_subgroups choose it")
    check_scalars("fusion", fusion, arrays=())
    posed = pose(given, loss, penalty, options, fusion, others, shifted=shifted, solvers=_SOLVERS)
    problem, solver = posed.problem, posed.settings.solver
    if isinstance(solver, PairwiseADMM):
        solver.check_rows(len(given.y), problem.y.dtype)
    if not posed.traced:
        raise_unless(Fusion(on_host(fusion)).requirements())
    return posed._replace(
        problem=FusedProblem(**fields_of(problem), fusion=Fusion(cast(fusion, problem.y.dtype)))
    )


def matrix_data(X: Any, y: Any, weights: Any) -> Data:
    """`shaped_data`, refusing the identity design."""
    if X is None:
        raise TypeError(
            "X must be a matrix here. For groups with no slopes, pass a column of zeros"
        )
    return shaped_data(X, y, weights)


def first_start(problem: FusedProblem, live: Flag) -> Start:
    """The pilot's slopes, where the start matters."""
    coef = jnp.zeros(problem.width, problem.y.dtype)
    return Start(coef if problem.convex else pilot(problem, live).coef, jnp.zeros_like(problem.y))


def with_groups(problem: Problem, solution: Solution, mu: Rows) -> SubgroupSolution:
    """The solution with these intercepts. Rows of weight zero join the nearest group."""
    weights, groups = problem.weights, grouped(mu, problem.weights)
    remainder = problem.y - replicated(dot(problem.X, solution.coef))
    labels = jnp.where(weights > 0, groups.label, nearest(groups.centre, groups.number, remainder))
    mu, middle = groups.centre[labels], median(mu, weights)
    reach = CAP * problem.location()[1]
    level = middle + jnp.sum(problem.share * jnp.clip(mu - middle, -reach, reach))
    valid = solution.status != Status.invalid_input.value
    fields: dict[str, Any] = fields_of(solution) | {"intercept": level}
    return SubgroupSolution(
        **fields,
        mu=mu,
        labels=jnp.where(valid, labels.astype(jnp.int32), -1),
        n_groups=jnp.where(valid, groups.number.astype(jnp.int32), 0),
        _centres=groups.centre,
        _offsets=groups.centre - level,
    )


def solved(problem: FusedProblem, settings: Settings, start: Start, live: Flag) -> SubgroupSolution:
    """For a `prepared` problem."""
    limits = Limits(settings.tol, settings.max_steps, live)
    solution = summarize(problem, minimize(settings.solver, problem, start, limits))
    return with_groups(problem, solution, solution.intercept)


@EntryPoint
def _solve(problem: FusedProblem, settings: Settings, start: Start | None) -> SubgroupSolution:
    live = is_valid(problem, settings)
    problem = prepared(problem)
    if start is not None:
        live &= all_hold(start_requirements(start))
    return solved(problem, settings, start or first_start(problem, live), live)


def _warm_start(init: Any, posed: Posed) -> Start | None:
    n, mu = posed.padding.given[0], None
    if isinstance(init, SubgroupSolution):
        mu = init.mu if init.mu.shape == (n,) else None
    elif isinstance(init, tuple) and len(init) == 2 and np.ndim(init[0]):
        init, mu = init[0], numeric("init", init[1])
        if mu.shape not in ((), (n,)):
            raise ValueError(f"init has intercepts of shape {mu.shape}, but X has {n} rows")
        mu = mu if mu.ndim else mu * np.ones(n, mu.dtype)
    start = warm_start(init, posed)
    if start is None:
        return None
    score = np.zeros(start.score.shape) if mu is None else start.score
    mu = None if mu is None else posed.padding.rows(mu)
    return cast(Start(start.coef, score, mu), posed.problem.y.dtype)  # pyright: ignore[reportArgumentType]


@takes_frames
def solve_subgroups(
    X: ArrayLike,
    y: ArrayLike,
    loss: Absolute | Huber | Squared,
    fusion: L1 | SCAD | MCP,
    penalty: Penalty | None = None,
    *,
    solver: SortedFusion | PairwiseADMM | None = None,
    weights: ArrayLike | None = None,
    init: Solution | ArrayLike | tuple[ArrayLike, ArrayLike] | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | Array | None = None,
) -> SubgroupSolution:
    """Minimize loss(y − mu − X·coef) + Σ_{i<j} fusion(muᵢ − muⱼ) + penalty(coef) (Cheng 2021).

    With SCAD or MCP the result is a local minimum: by default the one that descent reaches from
    one group for each row. It keeps groups that lie apart, even if one group for all would cost
    less. The result is differentiable as that of `solve` is, with the groups held fixed.

    Args:
        X: The n × p design. A vector is one column.
        y: The n responses.
        loss: `Absolute()`, `Huber()` or `Squared()`.
        fusion: `L1`, `SCAD` or `MCP`. The loss is a mean and this is a sum over pairs, so a useful
            one is `MCP(lam, factor=10 / n**2)`, with `lam` about 1.5 times the noise's scale.
        penalty: On the slopes. `None` is none.
        solver: `None` is `SortedFusion()`.
        weights: Frequencies, as in `solve`. A pair counts by the product of its rows' weights.
        init: An earlier solution, slopes, or the tuple `(coef, mu)`.
        tol: As in `solve`, like `max_steps`.

    Raises:
        ValueError, TypeError: As `solve` does.
    """
    options = Options(True, solver, tol, max_steps, None)
    posed = pose_fused(matrix_data(X, y, weights), loss, fusion, penalty, options, init)
    start = _warm_start(init, posed)
    if start is not None and not posed.traced:
        raise_unless(start_requirements(on_host(start)))
    solution = _solve(posed.problem, posed.settings, start)
    report(solution, posed)
    return posed.padding.cropped(solution)
