"""The records that pass between the steps of `fit`."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..backend import Compiled
from ..backend.types import Coefs, Rows, Scalar
from ..core.design import Design
from ..core.problem import Problem, solver_weights
from ..core.solution import Solution
from ..prepare import Settings
from ..selection.criteria import Criterion
from .standardize import Scales


@Compiled
def _rescaled(X: Design, weights: Rows, centre: Coefs, scale: Coefs) -> Design:
    return X.rescaled(weights, centre, scale)


class FitTask(eqx.Module):
    """A problem in the units of the data, with some λ, and no weight on the rows set aside."""

    raw: Problem
    scales: Scales | None
    """`None` for the identity design."""
    settings: Settings
    key: PRNGKeyArray
    chooses_lam: bool = eqx.field(static=True)
    criterion: Criterion = eqx.field(static=True)
    reweights: bool = eqx.field(static=True)


class Units(NamedTuple):
    """How the standardized problem arose."""

    x_centre: Coefs
    x_scale: Coefs
    y_centre: Scalar
    y_scale: Scalar


class ScaledProblem(NamedTuple):
    """A standardized problem. Its X is left out, as results are replicated."""

    problem: Problem
    solution: Solution | None
    """The last one so far."""
    units: Units
    lams: Float[Array, " m"] | None = None
    """The grid to choose from."""

    def with_design(self, X: Design) -> Problem:
        """The problem with the standardized form of this X."""
        centre, scale, _, _ = self.units
        return replace(
            self.problem, X=X if X.identity else _rescaled(X, self.problem.weights, centre, scale)
        )


def standardized(raw: Problem, scales: Scales | None) -> tuple[Problem, Units]:
    """Return the problem on these scales. It is centred only if its model allows that."""
    assert scales is not None
    units = Units(*scales[: len(Units._fields)])
    if not raw.centred:
        units = units._replace(x_centre=0 * units.x_centre, y_centre=0 * units.y_centre)
    return in_units(raw, units), units


def in_units(raw: Problem, units: Units) -> Problem:
    """Shift and scale the data, and with them the penalty's bounds."""
    weights, X = solver_weights(raw.weights), raw.X
    return replace(
        raw,
        X=X if X.identity else X.rescaled(weights, units.x_centre, units.x_scale),
        y=jnp.where(weights > 0, raw.y - units.y_centre, 0) / units.y_scale,
        weights=weights,
        penalty=raw.penalty.in_units(units.x_scale / units.y_scale),
    )
