"""What the default fit assumes about the noise, for numbers, labels and counts.

Each model gives the loss to minimize, which has one hyperparameter: the *level* of the noise. It
estimates that from held-out residuals, and scores a fit by them.
"""

import abc
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp

from ...backend.types import Flag, Rows, Scalar
from ...core.problem import Problem
from ...linalg.arithmetic import epsilon
from ...losses import Expansion, Loss, Rowwise

MOST_LEVERAGE = 0.95  # Of one row, in the approximation of its held-out residual.


class HeldOutScore(NamedTuple):
    """Of a fit."""

    error: Scalar
    """The mean negative log-likelihood of held-out rows, up to a constant."""
    level: Scalar
    """That which its residuals suggest."""
    exact: Flag
    """Whether they are only rounding errors."""


def expansion(problem: Problem, residual: Rows) -> Expansion:
    """Of the problem's loss, which is smooth."""
    return problem.loss_as(Rowwise).expand(jnp.where(problem.weights > 0, residual, 0))


def held_out_residuals(problem: Problem, residual: Rows, df: Scalar) -> Rows:
    """About what each residual would be, had one copy of its row been left out.

    It is one Newton step, with the fit's `df` shared among the rows by their curvature
    (Rad and Maleki 2020; Bellec and Shen 2022). For least squares that is generalized
    cross-validation. It takes no random folds, so the order of the rows does not matter.
    """
    at = expansion(problem, residual)
    curvature = jnp.maximum(at.curvature, 0)
    total = jnp.maximum(jnp.sum(problem.weights * curvature), epsilon(residual))
    reach = (df + int(problem.intercept)) / total
    shift = at.score * reach / (1 - jnp.minimum(reach * curvature, MOST_LEVERAGE))
    return residual + jnp.where(problem.weights > 0, shift, 0)


class Noise(eqx.Module):
    """A model of the noise in a standardized problem."""

    known: Scalar
    """The scale or the rate that the last round has found, and NaN in the first."""

    reweightings: ClassVar[int]
    """How many weighted least-squares fits take one fit's row weights near to another's."""
    least_precision: ClassVar[float] = 0.0
    """Of the normal prior on a standardized coefficient that a ridge penalty stands for."""
    l1_ratio: ClassVar[float] = 1.0
    """Of the sparse penalties."""

    @property
    def curvature(self) -> Scalar | float:
        """That of the loss in a standardized column, to which SCAD's concavity is matched."""
        return 1.0

    def held_out(self, problem: Problem, residual: Rows, df: Scalar) -> Rows:
        """The residuals of rows that are left out, for a fit with these degrees of freedom."""
        return held_out_residuals(problem, residual, df)

    @abc.abstractmethod
    def loss(self, level: Scalar) -> Loss:
        """The loss for this level."""

    @abc.abstractmethod
    def null_level(self) -> Scalar:
        """For a fit with no variables."""

    @abc.abstractmethod
    def unit(self, level: Scalar) -> Scalar:
        """The standard deviation of the noise in a row of working weight 1."""

    @abc.abstractmethod
    def working_weights(self, problem: Problem, residual: Rows) -> Rows:
        """For the least-squares problem that stands for the problem's loss near these residuals."""

    @abc.abstractmethod
    def score_held_out(self, problem: Problem, held_out: Rows) -> HeldOutScore:
        """Judge the fit that has these held-out residuals."""

    @abc.abstractmethod
    def updated(self, problem: Problem, held_out: Rows) -> Self:
        """The model that the held-out residuals of the chosen fit suggest."""
