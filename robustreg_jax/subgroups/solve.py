"""`solve_subgroups`: one intercept for each row, fused into groups, beside sparse slopes."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..backend import EntryPoint
from ..backend.arrays import cast, on_host
from ..backend.types import Flag, Rows
from ..core.data import Data, numeric, read_data
from ..core.design import Dense
from ..core.problem import Problem, Start, normalized
from ..core.records import records_terms
from ..core.solution import Solution, Status, fields_of
from ..linalg.quantiles import median
from ..losses import CAP, Absolute, Huber, Squared
from ..penalties import L1, MCP, SCAD, Penalty, QuadraticSpline
from ..prepare import Call, Options, Settings, check_scalars, checked_penalty, prepare, takes_frames
from ..solve import checked_limits, checked_start, summarize, warm_start
from ..solvers import Limits, minimize
from ..terms import raise_unless
from .groups import grouped, nearest
from .kkt import FusedKKT
from .pairwise_admm import PairwiseADMM
from .pilot import mixture_pilot
from .problem import FusedProblem, Fusion
from .solution import SubgroupSolution
from .sorted_fusion import SortedFusion

_SOLVERS = SortedFusion(), PairwiseADMM()


def prepare_subgroups(
    given: Data,
    loss: Any,
    fusion: Any,
    penalty: Any,
    options: Options,
    *others: Any,
    shift: bool = False,
) -> Call:
    """`prepare`, for a `FusedProblem`."""
    if not isinstance(fusion, QuadraticSpline):
        raise TypeError(f"fusion must be an instance of L1, SCAD or MCP, but got {fusion!r}")
    penalty = checked_penalty(loss, penalty, given.X.shape[1])
    if not isinstance(loss, Absolute | Huber | Squared):  # The losses with a box as their dual.
        raise ValueError(f"subgroups take Absolute, Huber or Squared, not {type(loss).__name__}")
    if fusion.bounds or (isinstance(penalty, Penalty) and penalty.bounds):
        raise ValueError("subgroups take no lower or upper bounds")
    if fusion.is_unset:
        raise ValueError("fusion.lam is None: give it a number, or let fit_subgroups choose it")
    check_scalars("fusion", fusion, arrays=())
    call = prepare(
        given, loss, penalty, options, fusion, others, shift=(shift, shift), solvers=_SOLVERS
    )
    problem = call.problem
    if not call.traced:
        raise_unless(Fusion(on_host(fusion)).requirements())
    return call._replace(
        problem=FusedProblem(**fields_of(problem), fusion=Fusion(cast(fusion, problem.y.dtype)))
    )


def matrix_data(X: Any, y: Any, weights: Any, offset: Any) -> Data:
    """`read_data`, refusing the identity design. A sparse X is made dense."""
    if X is None:
        raise TypeError(
            "X must be a matrix here. For groups with no slopes, pass a column of zeros"
        )
    given = read_data(X, y, weights, offset)
    return given._replace(X=Dense(given.X.dense))


def first_start(problem: FusedProblem, live: Flag) -> Start:
    """The pilot's slopes, where the start matters."""
    coef = jnp.zeros(problem.width, problem.y.dtype)
    return Start(
        coef if problem.convex else mixture_pilot(problem, live).coef, jnp.zeros_like(problem.y)
    )


def with_groups(problem: Problem, solution: Solution, mu: Rows) -> SubgroupSolution:
    """The solution with these intercepts. Rows of weight zero join the nearest group."""
    weights, groups = problem.weights, grouped(mu, problem.weights)
    remainder = problem.y - problem.X.times(solution.coef)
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


def solved(
    problem: FusedProblem, settings: Settings, start: Start, limits: Limits
) -> SubgroupSolution:
    """For a `normalized` problem."""
    solution = summarize(problem, minimize(settings.solver, problem, start, limits), FusedKKT.at)
    return with_groups(problem, solution, solution.intercept)


@EntryPoint
def _solve(problem: FusedProblem, settings: Settings, start: Start | None) -> SubgroupSolution:
    limits, problem = checked_limits(problem, settings, start), normalized(problem)
    return solved(problem, settings, start or first_start(problem, limits.live), limits)


def _warm_start(init: Any, call: Call) -> Start | None:
    n, mu = call.padding.given[0], None
    if isinstance(init, SubgroupSolution):
        mu = init.mu if init.mu.shape == (n,) else None
    elif isinstance(init, tuple) and len(init) == 2 and np.ndim(init[0]):
        init, mu = init[0], numeric("init", init[1])
        if mu.shape not in ((), (n,)):
            raise ValueError(f"init has intercepts of shape {mu.shape}, but X has {n} rows")
        mu = mu if mu.ndim else mu * np.ones(n, mu.dtype)
    start = warm_start(init, call)
    if start is None:
        return None
    score = np.zeros(start.score.shape) if mu is None else start.score
    mu = None if mu is None else call.padding.rows(mu)
    return checked_start(Start(start.coef, score, mu), call)  # pyright: ignore[reportArgumentType]


@records_terms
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
    offset: ArrayLike | None = None,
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
        tol: As in `solve`, like `max_steps` and `offset`.

    Returns:
        A `SubgroupSolution`. To have both λ chosen for you, use `fit_subgroups`.

    Raises:
        ValueError, TypeError: As `solve` does.
    """
    options = Options(True, solver, tol, max_steps, None)
    call = prepare_subgroups(
        matrix_data(X, y, weights, offset), loss, fusion, penalty, options, init
    )
    return call.finished(_solve(call.problem, call.settings, _warm_start(init, call)))
