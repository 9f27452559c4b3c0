"""`solve_subgroups`: one intercept for each row, fused into groups, beside sparse slopes."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float, Int

from ..backend import Compiled, StoredProgram
from ..backend.arrays import Flag, Predictions, Rows, cast, device_array, host_array, on_host
from ..call import Call, Options, Settings, check_scalars, checked_penalty, prepare
from ..data.data import one_per_row, scalar
from ..data.design import Dense, refuse_identity
from ..data.frames import listed, numeric, row_labels
from ..entry import Inputs, read_inputs
from ..linalg.quantiles import median
from ..losses import CAP, Absolute, Huber, Squared
from ..penalties import L1, MCP, SCAD, Penalty, QuadraticSpline
from ..problem.linear import Problem, Start, Status, normalized
from ..results.base import Facts, Names
from ..results.solution import Solution
from ..solve import checked_limits, checked_start, summarize, warm_start
from ..solvers import Limits, minimize
from ..terms import along, brief, fields_of, raise_unless
from .optimality import FusedKKT
from .pairwise_admm import PairwiseADMM
from .pilot import mixture_pilot
from .problem import FusedProblem, Fusion, grouped, nearest
from .sorted_fusion import SortedFusion

_SOLVERS = SortedFusion(), PairwiseADMM()


@Compiled
def _padded_with_nan(
    centres: Float[Array, "*batch n"], count: Int[Array, "*batch"]
) -> Float[Array, "*batch n"]:
    position = lax.broadcasted_iota(jnp.int32, centres.shape, centres.ndim - 1)
    return jnp.where(position < count[..., None], centres, jnp.nan)


@Compiled
def _nearest_groups(
    offsets: Float[Array, "*batch n"],
    count: Int[Array, "*batch"],
    y: Float[Array, " m"],
    fitted: Predictions,
) -> Int[Array, "*batch m"]:
    remainder = jnp.broadcast_to(y, fitted.shape) - fitted
    labels = jnp.vectorize(nearest, signature="(n),(),(m)->(m)")(offsets, count, remainder)
    return jnp.where(jnp.isfinite(remainder), labels.astype(jnp.int32), -1)


@Compiled
def _with_offsets(
    offsets: Float[Array, "*batch n"],
    count: Int[Array, "*batch"],
    labels: Int[Array, "..."],
    fitted: Predictions,
) -> Predictions:
    labels = jnp.broadcast_to(labels, fitted.shape)
    known = (labels >= 0) & (labels < count[..., None])
    return jnp.where(known, jnp.take_along_axis(offsets, labels, -1), jnp.nan) + fitted


class SubgroupSolution(Solution):
    """What `solve_subgroups` returns: a `Solution` with one intercept for each row.

    `intercept` is the mean of those, with wild ones capped, and `centres` has one for each group.
    `assign` finds the groups of new rows, and `predict` takes them.

    Attributes:
        mu: The rows' intercepts, exactly equal within a group.
        labels: Each row's group, counted from 0 in ascending order of `mu`. A row of weight zero
            forms no group, and gets the one that `assign` would give it.
        n_groups: How many there are.
    """

    mu: Float[Array, "*batch n"] = eqx.field(metadata=along("rows"))
    labels: Int[Array, "*batch n"] = eqx.field(metadata=along("rows"))
    n_groups: Int[Array, "*batch"]
    _centres: Float[Array, "*batch n"] = eqx.field(metadata=along("rows"))
    """The last centre is repeated to fill the array."""
    _offsets: Float[Array, "*batch n"] = eqx.field(metadata=along("rows"))
    """They are the centres less `intercept`."""

    @property
    def centres(self) -> Float[Array, "*batch k"]:
        """The groups' intercepts. In a trace or a batch there are n, and NaN past `n_groups`."""
        if self.n_groups.ndim or isinstance(self.n_groups, Tracer):
            return _padded_with_nan(self._centres, self.n_groups)
        count = int(host_array(self.n_groups))
        centres = host_array(self._centres)[:count]
        return centres if isinstance(self._centres, np.ndarray) else jax.device_put(centres)  # pyright: ignore[reportReturnType]

    def _terms(self) -> Facts:
        count = int(self.n_groups)
        return super()._terms() | {"groups": f"{count} group{'s' * (count != 1)}"}

    def _facts(self, names: Names) -> Facts:
        facts = super()._facts(names)
        if self.n_groups:
            centres, sizes = listed(self.centres, brief), listed(np.bincount(self.labels))
            facts["groups"] = f"{int(self.n_groups)}\ncentres {centres}\nrows {sizes}"
        return facts

    def assign(
        self, X: ArrayLike, y: ArrayLike, *, offset: ArrayLike | None = None
    ) -> Int[Array, "*batch m"]:
        """The groups of new rows: for each, the one whose centre is nearest to y − X·coef.

        Args:
            X: m rows with the columns of the fit.
            y: Their responses.
            offset: As in `predict`.

        Returns:
            m labels. A row with a NaN or an infinity gets −1.
        """
        row_labels(X=X, y=y)
        fitted = self.predict(X, offset=offset)
        y = device_array(one_per_row("y", y, fitted.shape[-1]), fitted.dtype)
        return _nearest_groups(self._offsets, self.n_groups, y, fitted)

    def predict(
        self,
        X: ArrayLike | None,
        labels: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
    ) -> Predictions:
        """The fitted values for new rows: `X @ coef` plus the centre of each row's group.

        Args:
            X: m rows with the columns of the fit.
            labels: Their groups. If those are not known, `intercept` takes the place of the
                centres.
            offset: A known part of the fitted values. It is needed if the fit had one.

        Returns:
            m values, with NaN for a label that names no group.
        """
        if X is None:
            refuse_identity()
        fitted = super().predict(X, offset=offset)
        if labels is None:
            return fitted
        row_labels(X=X, labels=labels)
        labels = numeric("labels", labels)
        if labels.dtype.kind not in "iu" or labels.shape[-1:] not in ((), fitted.shape[-1:]):
            got = f"{labels.dtype} of shape {labels.shape}"
            raise ValueError(f"labels must be one integer for each row of X, but got {got}")
        labels = device_array(labels, np.int32)
        return _with_offsets(self._offsets, self.n_groups, labels, fitted)


def read_subgroup_inputs(
    X: Any, y: Any, loss: Any, penalty: Any, *rows: Any, init: Any = None
) -> Inputs:
    """Read the inputs as any entry point does, but refuse `X=None` and make a sparse X dense."""
    if X is None:
        raise TypeError("X must be a matrix here. For groups alone, pass a column of zeros")
    inputs = read_inputs(X, y, loss, penalty, *rows, init=init)
    if not inputs.source.has_intercept:
        raise ValueError("the formula must keep its intercept, which the groups' centres stand for")
    return inputs._replace(data=inputs.data._replace(X=Dense(inputs.data.X.dense)))


def prepare_subgroups(
    inputs: Inputs, fusion: Any, options: Options, *others: Any, centres: bool = False
) -> Call:
    """Check the terms, and prepare a call whose problem is a `FusedProblem`."""
    if not isinstance(fusion, QuadraticSpline):
        raise TypeError(f"fusion must be an instance of L1, SCAD or MCP, but got {fusion!r}")
    loss, penalty = inputs.loss, checked_penalty(inputs)
    if not isinstance(loss, Absolute | Huber | Squared):  # The losses with a box as their dual.
        raise ValueError(f"subgroups take Absolute, Huber or Squared, not {type(loss).__name__}")
    if fusion.bounds or (isinstance(penalty, Penalty) and penalty.bounds):
        raise ValueError("subgroups take no lower or upper bounds")
    if fusion.is_unset:
        raise ValueError("fusion.lam is None: give it a number, or let fit_subgroups choose it")
    check_scalars("loss", loss)
    check_scalars("fusion", fusion)
    scalar("fusion.factor", fusion.factor)
    call = prepare(inputs, options, fusion, others, centres=centres, solvers=_SOLVERS)
    if not call.traced:
        raise_unless(Fusion(on_host(fusion)).requirements())
    term = Fusion(cast(fusion, call.problem.y.dtype))
    return call._replace(problem=FusedProblem(**fields_of(call.problem), fusion=term))


def first_start(problem: FusedProblem, live: Flag) -> Start:
    """Return the pilot's slopes, where the start matters."""
    coef = jnp.zeros(problem.width, problem.y.dtype)
    coef = coef if problem.convex else mixture_pilot(problem, live).coef
    return Start(coef, jnp.zeros_like(problem.y))


def with_groups(problem: Problem, solution: Solution, mu: Rows) -> SubgroupSolution:
    """Give the solution these intercepts. Rows of weight zero join the nearest group."""
    weights, groups = problem.weights, grouped(mu, problem.weights)
    remainder = problem.y - problem.X.times(solution.coef)
    labels = jnp.where(weights > 0, groups.label, nearest(groups.centre, groups.number, remainder))
    mu, middle = groups.centre[labels], median(mu, weights)
    reach = CAP * problem.location()[1]
    intercept = middle + jnp.sum(problem.share * jnp.clip(mu - middle, -reach, reach))
    valid = solution.status != Status.invalid_input.value
    fields: dict[str, Any] = fields_of(solution) | {"intercept": intercept}
    return SubgroupSolution(
        **fields,
        mu=mu,
        labels=jnp.where(valid, labels.astype(jnp.int32), -1),
        n_groups=jnp.where(valid, groups.number.astype(jnp.int32), 0),
        _centres=groups.centre,
        _offsets=groups.centre - intercept,
    )


def solved(
    problem: FusedProblem, settings: Settings, start: Start, limits: Limits
) -> SubgroupSolution:
    """Solve a `normalized` problem, and attach the derivatives and the groups."""
    solution = summarize(problem, minimize(settings.solver, problem, start, limits), FusedKKT.at)
    return with_groups(problem, solution, solution.intercept)


@StoredProgram
def _solve(problem: FusedProblem, settings: Settings, start: Start | None) -> SubgroupSolution:
    limits, problem = checked_limits(problem, settings, start), normalized(problem)
    return solved(problem, settings, start or first_start(problem, limits.live), limits)


def _warm_start(init: Any, call: Call) -> Start | None:
    n, mu = call.padding.given[0], None
    if isinstance(init, SubgroupSolution):
        mu = init.mu if init.mu.shape == (n,) else None
    elif isinstance(init, tuple) and len(init) == 2 and np.ndim(init[0]):
        init, mu = (numeric("init", part) for part in init)
        if mu.shape not in ((), (n,)):
            raise ValueError(f"init has intercepts of shape {mu.shape}, but X has {n} rows")
        mu = mu if mu.ndim else mu * np.ones(n, mu.dtype)
    start = warm_start(init, call)
    if start is None:
        return None
    score = np.zeros(start.score.shape) if mu is None else start.score
    mu = None if mu is None else call.padding.rows(mu)
    return checked_start(Start(start.coef, score, mu), call)  # pyright: ignore[reportArgumentType]


def solve_subgroups(
    X: ArrayLike,
    y: ArrayLike,
    loss: Absolute | Huber | Squared | str,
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

    def fused_solution(inputs: Inputs) -> SubgroupSolution:
        call = prepare_subgroups(inputs, fusion, Options(solver, tol, max_steps))
        solution = _solve(call.problem, call.settings, _warm_start(inputs.init, call))
        return call.with_terms(call.finished(solution))

    inputs = read_subgroup_inputs(X, y, loss, penalty, weights, offset, init=init)
    return inputs.for_each_response(fused_solution)
