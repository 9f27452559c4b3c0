"""What the default fit assumes about the noise, for numbers, labels and counts.

Each model gives the loss to minimize, which has one hyperparameter: the *level* of the noise. It
estimates that from held-out residuals, scores a fit by them, and says which rows agree with it.
"""

import abc
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...backend.types import Flag, Rows, Scalar
from ...core.problem import Problem
from ...linalg.arithmetic import epsilon
from ...losses import Expansion, Loss, Rowwise
from .leverage import Leverage

MOST_LEVERAGE = 0.95  # Of one row, in the approximation of its held-out residual.


class HeldOutScore(NamedTuple):
    """Of a fit."""

    error: Scalar
    """The mean negative log-likelihood of held-out rows, up to a constant."""
    level: Scalar
    """That which its residuals suggest."""
    exact: Flag
    """Whether they are only rounding errors."""


class Uncertainty(NamedTuple):
    """The variance of each row's prediction from the other rows, over that of the noise."""

    chosen: Rows
    """By the fit that was chosen."""
    dense: Rows
    """By the best ridge fit, which knows of all columns."""


class Prediction(NamedTuple):
    """How the fit of the kept rows suits every row."""

    kept: Rows
    """The weights that it had."""
    residual: Rows
    held_out: Rows
    variance: Uncertainty
    df: Scalar
    """The residual degrees of freedom."""

    @property
    def used(self) -> Scalar:
        """The degrees of freedom of the fit itself."""
        return jnp.sum(self.kept) - self.df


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
    """The scale or the rate that a screening of the rows has found, and NaN before the first."""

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
    def refit_level(self, level: Scalar) -> Scalar:
        """For a fit that was chosen at this level, once the rows have been screened again."""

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
    def first_rows(self, problem: Problem, leverage: Leverage) -> Bool[Array, " n"]:
        """Those that the first fit rests on."""

    @abc.abstractmethod
    def screen(
        self, problem: Problem, far: Bool[Array, " n"], fit: Prediction
    ) -> tuple[Bool[Array, " n"], Self]:
        """The rows that agree with the fit, and the model that they suggest. `problem` has all."""
