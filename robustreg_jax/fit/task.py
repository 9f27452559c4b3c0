"""The records that the procedures of `fit` share, and the standardizing that they begin with."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..backend import Compiled
from ..backend.types import Coefs, Rows, Scalar
from ..core.design import Design
from ..core.problem import Problem, solver_weights
from ..core.solution import Solution
from ..linalg.arithmetic import or_one
from ..linalg.quantiles import centre_and_spread
from ..prepare import Settings
from ..selection.criteria import Criterion
from .standardize import Standardized, standardize


@Compiled
def _rescaled(X: Design, weights: Rows, centre: Coefs, scale: Coefs) -> Design:
    return X.rescaled(weights, centre, scale)


class FitTask(eqx.Module):
    """A problem in the units of the data, with some λ."""

    raw: Problem
    settings: Settings
    key: PRNGKeyArray
    chooses_lam: bool = eqx.field(static=True)
    criterion: Criterion = eqx.field(static=True)
    reweights: bool = eqx.field(static=True)
    chooses_rate: bool = eqx.field(default=False, static=True)
    unpenalized: bool = eqx.field(default=False, static=True)


class Units(NamedTuple):
    """How the standardized problem arose."""

    x_centre: Coefs
    x_scale: Coefs
    y_centre: Scalar
    y_scale: Scalar


class Screening(NamedTuple):
    """What it takes to tell which rows a problem has set aside, and why."""

    weights: Rows
    """With those rows."""
    far: Bool[Array, " n"]
    """The outliers in X."""


class ScaledProblem(NamedTuple):
    """A standardized problem. Its X is left out, as results are replicated."""

    problem: Problem
    solution: Solution | None
    """The last one so far."""
    units: Units
    reference_lam: Scalar
    """The pivotal λ or, after the default fit, the one that it chose."""
    lams: Float[Array, " m"]
    """The grid to choose from."""
    screening: Screening | None = None

    def with_design(self, X: Design) -> Problem:
        """The problem with the standardized form of this X."""
        centre, scale, _, _ = self.units
        return replace(
            self.problem, X=X if X.identity else _rescaled(X, self.problem.weights, centre, scale)
        )


def standardized(raw: Problem) -> tuple[Problem, Units, Standardized]:
    """With y in units of its own spread. The last result is centred even if the problem is not."""
    weights = solver_weights(raw.weights)
    X, x_centre, x_scale, _ = columns = standardize(raw.X, weights)
    y_centre, y_scale = jnp.zeros((), weights.dtype), jnp.ones((), weights.dtype)
    if raw.loss.has_units:
        y_centre, y_scale = centre_and_spread(raw.y, weights)
        y_scale = or_one(y_scale)
    y = jnp.where(weights > 0, raw.y - y_centre, 0) / y_scale
    problem = replace(raw, X=X, y=y, weights=weights)
    units = Units(x_centre, x_scale, y_centre, y_scale)
    if not raw.centred:
        units = units._replace(x_centre=0 * x_centre, y_centre=0 * y_centre)
        X = raw.X.rescaled(weights, units.x_centre, x_scale)
        problem = replace(problem, X=X, y=jnp.where(weights > 0, raw.y, 0) / y_scale)
    return replace(problem, penalty=raw.penalty.in_units(x_scale / y_scale)), units, columns
