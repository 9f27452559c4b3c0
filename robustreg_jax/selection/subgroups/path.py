"""`subgroup_path`: the solutions on a two-way grid of λ."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ...backend import EntryPoint
from ...inputs import all_hold, cast, on_host, raise_unless
from ...labelled import takes_frames
from ...linalg.types import Scalar
from ...losses import Absolute, Huber, Squared
from ...penalties import L1, MCP, SCAD, Penalty
from ...posing import Options, Posed, Settings, is_valid, prepared
from ...problem import FusedProblem, Start
from ...reporting import report_cells
from ...solution import SubgroupSolution, fields_of
from ...solvers import PairwiseADMM, SortedFusion
from ...solvers.fusion.pilot import pilot
from ...subgroups import solved
from ...summaries import Facts
from ...terms import nonnegative
from ..grid import checked_values
from ..path import best_entry
from .criterion import LEAST_ROWS, MOST_GROUPS, SizeLimits, appraised, unit_price
from .grid import falling, fusion_grid, largest_lambdas, over_cells, pose_open, problem_at

_COUNT = 8
_RATIO = 0.02  # Of the penalty's last λ to its first.


class SubgroupPath(SubgroupSolution):
    """A `SubgroupSolution` with two leading axes: for the fusion's λ, and for the penalty's."""

    fusion_lam: Float[Array, "*batch a b"]
    lam: Float[Array, "*batch a b"]
    bic: Float[Array, "*batch a b"]
    """The criterion of `fit_subgroups`. Lower is better, and it is infinite if not `converged`."""

    def _terms(self) -> Facts:
        chosen = f"fusion_lam {float(self.fusion_lam):.4g}, lam {float(self.lam):.4g}"
        return {"at": chosen} | super()._terms()

    def best(self) -> "SubgroupPath":
        """The entry with the lowest `bic`, without the two axes. Stray rows are still apart."""
        axis, count = self.bic.ndim - 2, self.bic.shape[-2] * self.bic.shape[-1]
        flat = jax.tree.map(lambda a: a.reshape(*a.shape[:axis], count, *a.shape[axis + 2 :]), self)
        return best_entry(flat, flat.bic)


class _Grids(eqx.Module):
    fusion_lams: Float[Array, " a"] | None
    lams: Float[Array, " b"] | None


@EntryPoint
def _path(problem: FusedProblem, settings: Settings, grids: _Grids) -> SubgroupPath:
    valid = is_valid(problem, settings)
    problem, fusion_lams, lams = prepared(problem), grids.fusion_lams, grids.lams
    first = pilot(problem, valid & (not problem.convex))
    tops = largest_lambdas(problem, settings.tol, valid)  # Unused, it is not compiled.
    if fusion_lams is None:
        fusion_lams = fusion_grid(problem, first, lambda: tops[0], _COUNT)
    if lams is None:
        top = jnp.where((tops[1] > 0) & (tops[1] < jnp.inf), tops[1], 1)
        lams = falling(top, _RATIO * top, _COUNT)
    start = Start(first.coef, jnp.zeros_like(problem.y))

    each = unit_price(lax.stop_gradient(problem))

    def cell(fusion_lam: Scalar, lam: Scalar) -> SubgroupPath:
        live = valid & all_hold([nonnegative("lams", jnp.stack([fusion_lam, lam]))])
        solution = solved(problem_at(problem, fusion_lam, lam), settings, start, live)
        fixed = lax.stop_gradient((problem, solution.coef, solution.mu))
        bic = appraised(*fixed, SizeLimits(MOST_GROUPS, LEAST_ROWS), each).bic
        bic = jnp.where(solution.converged, bic, jnp.inf)
        return SubgroupPath(**fields_of(solution), fusion_lam=fusion_lam, lam=lam, bic=bic)

    cells, shape = over_cells(problem, cell, fusion_lams, lams), (fusion_lams.size, lams.size)
    return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), cells)


def _checked(name: str, given: Any, posed: Posed) -> Any:
    values = checked_values(name, given)
    if values is not None and not posed.traced:
        raise_unless([nonnegative(name, on_host(values))])
    return cast(values, posed.problem.y.dtype)


@takes_frames
def subgroup_path(
    X: ArrayLike,
    y: ArrayLike,
    loss: Absolute | Huber | Squared,
    fusion: L1 | SCAD | MCP,
    penalty: Penalty | None = None,
    fusion_lams: ArrayLike | None = None,
    lams: ArrayLike | None = None,
    *,
    solver: SortedFusion | PairwiseADMM | None = None,
    weights: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | Array | None = None,
) -> SubgroupPath:
    """`solve_subgroups` for each pair of λ, in one program and from one pilot.

    Args:
        fusion_lams: By default 8 values that fall from one group to many: for `L1` from
            `subgroup_lambda_max`, and otherwise to half the scale of the noise.
        lams: For the penalty. By default 8 values that fall from `subgroup_lambda_max` to a
            fiftieth of it, or just zero if there is no penalty.

    The terms' own `lam` are not used. The other arguments are those of `solve_subgroups`.
    """
    options = Options(True, solver, tol, max_steps, None)
    if penalty is None and lams is not None:
        raise ValueError("lams is for the penalty, but penalty is None")
    lams = [0.0] if penalty is None else lams  # pyright: ignore[reportAssignmentType]
    posed = pose_open(X, y, weights, (loss, fusion, penalty), options, fusion_lams, lams)
    grids = _Grids(_checked("fusion_lams", fusion_lams, posed), _checked("lams", lams, posed))
    result = _path(posed.problem, posed.settings, grids)
    report_cells(result.status, posed, "Those entries are best iterates: see `status`.")
    return posed.padding.cropped(result)
