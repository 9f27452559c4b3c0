"""The records that pass between the entry points, the solvers and the derivative rules.

A `Problem` goes into a solver with a `Start`, and an `Outcome` with the best `Iterate` comes out.
Solvers work on the `CentredData`, and block descent and its derivatives in the `Metric` of a
majorizer.
"""

import enum
import math
from dataclasses import replace
from typing import Any, Literal, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Int

from ..backend import StoredProgram
from ..backend.arrays import AnyArray, Coefs, Count, Flag, Rows, Scalar
from ..data.design import CentredDesign, Design
from ..linalg.arithmetic import divide, epsilon, or_one
from ..linalg.quantiles import centre_and_spread, median, untied_weights
from ..losses import Loss, ResidualLoss, Squared
from ..penalties import Geometry, Penalty, Regularizer
from ..prox.sorted import frequencies
from ..terms import Module, Requirement, nonnegative

P = TypeVar("P", bound="Problem")

L = TypeVar("L", bound=ResidualLoss)
BATCH_SHARE = 0.25
"""One lane of a batch may copy at most this part of X. Reading in place costs at most 4 times more.
"""
SMALL_DESIGN = 2**14  # An X of so few entries is copied whole, even if it is sharded or shared.
_LEAST_IF_ITERATIVE = 0.03  # A wider range of the metric would slow the prox's conjugate gradients.


def solver_weights(weights: Rows) -> Rows:
    """Return the weights as frequencies, hidden from XLA's constant folding.

    Under a user's `jit` the default weights are constants, and folding their sums takes seconds.
    """
    return frequencies(jax.lax.optimization_barrier(weights))


def weight_requirements(weights: AnyArray) -> list[Requirement]:
    """Require frequencies that stand for at least two rows, since ranks compare pairs."""
    count, total = (weights > 0).sum(), weights.sum()
    enough = (count >= 2) | (total >= 2)
    return [
        nonnegative("weights", weights),
        Requirement("the number of rows with positive weight", count, enough, "at least 2"),
    ]


class Problem(Module):
    """Minimize loss(y − intercept − X·coef) + penalty(coef). All leaves have one floating type."""

    X: Design
    y: Rows
    weights: Rows
    """They are frequencies."""
    loss: Loss
    penalty: Regularizer
    intercept: bool = eqx.field(static=True)
    copy_share: float = eqx.field(default=1.0, static=True)
    """A solver may copy this part of X, which is less if X is sharded or shared by a batch."""
    known_location: tuple[Scalar, Scalar] | None = None
    """It saves the two sorts of `location()`, where several solves share that."""
    unpadded: tuple[Scalar, Scalar] | None = None
    """X had this shape before it was padded, if it was."""
    offset: Rows | None = eqx.field(default=None, kw_only=True)
    """A known part of the fitted values. For a loss with units it is taken from y instead."""
    lane_block: int | None = eqx.field(default=None, static=True, kw_only=True)
    """So many lanes of a batch work on their working sets at once. `None` stands for all."""

    copy_weight: Scalar | None = eqx.field(default=None, kw_only=True)
    """One independent observation has this mean weight, if some rows are copies of each other."""

    def requirements(self) -> list[Requirement]:
        """Return the conditions on the hyperparameters of its terms."""
        return self.loss.requirements() + self.penalty.requirements()

    def in_batch(self) -> "Problem":
        """Return the problem as one of many lanes that are held at once."""
        if math.prod(self.X.shape) <= SMALL_DESIGN:  # Unchanged, it need not be traced again.
            return self
        return replace(self, copy_share=min(self.copy_share, BATCH_SHARE))

    def on_rows(self, weights: Rows) -> Self:
        """Return least squares with these weights, which a trimmed loss is near its solution."""
        return replace(self, loss=Squared(), weights=weights)

    def by_observations(self) -> Self:
        """Scale the weights to sum to about the number of independent rows.

        The factor has few digits, so that whole weights still add exactly in any order.
        """
        if self.copy_weight is None:
            return self
        factor = lax.reduce_precision(1 / self.copy_weight, exponent_bits=8, mantissa_bits=7)
        return replace(self, weights=factor * self.weights, copy_weight=None)

    def location(self) -> tuple[Scalar, Scalar]:
        """Return the robust centre and spread of the `response`. Without units the spread is 1."""
        if self.known_location is not None:
            return self.known_location
        if not self.loss.has_units:
            one = jnp.ones((), self.y.dtype)
            if self.loss.classifies and self.offset is None:
                return jnp.zeros_like(one), one
            response = self.response - self.y * float(self.loss.classifies)
            return median(*lax.stop_gradient((response, self.weights))), one
        return centre_and_spread(*lax.stop_gradient((self.y, self.weights)))

    @property
    def width(self) -> int:
        """The number of coefficients."""
        return self.X.shape[1]

    @property
    def given_shape(self) -> tuple[Scalar | int, Scalar | int]:
        """The user's number of rows and of coefficients, for whatever padding must not change."""
        return self.unpadded or (len(self.y), self.width)

    @property
    def intercept_shape(self) -> tuple[int, ...]:
        """The shape of the intercept, which in subgroups has an entry for each row."""
        return ()

    @property
    def separable(self) -> Penalty:
        """The penalty, where it is known to be no structure."""
        assert isinstance(self.penalty, Penalty)
        return self.penalty

    @property
    def geometry(self) -> Geometry:
        """The penalty's groups and bounds."""
        return self.separable.geometry(jnp.zeros(self.width, self.y.dtype))

    @property
    def structured(self) -> bool:
        """Whether it has a structure, or the identity design."""
        return self.X.identity or not isinstance(self.penalty, Penalty)

    @property
    def wants_sparse_pilot(self) -> Flag | bool:
        """Whether a first fit for a structure has to choose among the columns."""
        n, p = self.given_shape
        return self.penalty.selects or 2 * p > n

    @property
    def response(self) -> Rows:
        """The loss's `working_response` less the offset. Residuals are this less the fit."""
        response = self.loss.working_response(self.y)
        return response if self.offset is None else response - self.offset

    @property
    def share(self) -> Rows:
        """The weights, scaled to sum to 1."""
        return self.weights / jnp.sum(self.weights)

    @property
    def observations(self) -> Scalar:
        """The number of independent rows, which is the n of a criterion."""
        return jnp.sum(self.weights) / (1 if self.copy_weight is None else self.copy_weight)

    @property
    def untied(self) -> Rows:
        """The weights that a scale of the residuals is taken with."""
        if not self.loss.has_units:
            return self.weights
        return untied_weights(self.y, self.weights, self.location()[0])

    def allowing_for_ties(self) -> Self:
        """Return the problem with the loss that `fit` uses for this y."""
        return replace(self, loss=self.loss.for_ties(jnp.any(self.untied != self.weights)))

    @property
    def residual_loss(self) -> ResidualLoss:
        """The loss as a function of the residuals."""
        return self.loss.of_residuals(self.y, self.intercept)

    def loss_as(self, kind: type[L]) -> L:
        """Return `residual_loss`, which is known to be of this kind."""
        loss = self.residual_loss
        assert isinstance(loss, kind)
        return loss

    @property
    def convex(self) -> bool:
        """Whether every local minimum is a global one."""
        return self.loss.convex and self.penalty.convex

    @property
    def needs_intercept(self) -> bool:
        """Whether the solver has to find the intercept along with the coefficients."""
        return self.intercept and not self.residual_loss.shift_invariant

    @property
    def centred(self) -> bool:
        """Whether constants may be taken out of y and the columns without changing `coef`."""
        return self.intercept or self.residual_loss.shift_invariant

    @property
    def floats(self) -> bool:
        """Whether neither term fixes the level of a sequence. The median residual then does."""
        return self.X.identity and self.penalty.ordered and self.residual_loss.shift_invariant


class Status(enum.IntEnum):
    """Why a solver stopped.

    `Solution.status` holds these as integers, so that it can be traced and batched.
    `rr.Status(int(solution.status))` gives the name. Only `converged` carries a certificate. A
    result that combines several solves has the status of the worst one that it rests on.
    """

    converged = 0
    """The certificate holds: `error <= tol`."""
    max_steps = 1
    """The step limit came first. The result is the best iterate."""
    stalled = 2
    """Neither objective nor certificate improved any more. The result is the best iterate."""
    invalid_input = 3
    """Inside a trace, an argument that would have raised outside one. The result is NaN."""
    collapsed = 4
    """The scale of `L2E` or `SScale` fell to zero, on rows that the result fits exactly."""
    unbounded = 5
    """There is no finite minimum, as with separated classes. The objective is near its infimum,
    and so are the coefficients that have a limit near theirs. The others are merely large."""


def as_ended(status: Int[AnyArray, "..."]) -> Any:
    """Count `unbounded` as `converged`, for a search that needs only the fit or its objective."""
    return status * (status != Status.unbounded.value).astype(status.dtype)


class Start(NamedTuple):
    """A warm start. Zero scores stand for none."""

    coef: Coefs
    score: Rows
    intercept: Scalar | None = None
    """The intercept, if it is known. A `FusedProblem` has one for each row."""
    scale: Scalar | None = None
    """It is the `Iterate.scale` of a solve that is to be resumed."""
    tentative: Literal[True] | None = None
    """If it is set, the solver may try its own start too, if this one looks poor."""
    explicit: Literal[True] | None = None
    """It is the user's `init`, and so counts even if it is all zeros."""
    sole: Literal[True] | None = None
    """No other start may be tried, even if this one has no penalized variables."""


class Iterate(NamedTuple):
    """A candidate solution with its certificate."""

    coef: Coefs
    intercept: Scalar
    """The intercept, or any constant if the loss is blind to it."""
    residual: Rows
    """It is y − intercept − X·coef, and zero in rows of weight zero."""
    score: Rows
    objective: Scalar
    error: Scalar
    scale: Scalar
    """It is the step of the loss's prox that the solver had settled on, or the noise scale of L2E.
    """


class Outcome(NamedTuple):
    """The best iterate, and how the solver ended."""

    best: Iterate
    status: Count
    steps: Count


class Standing(NamedTuple):
    """Where a candidate stands in a search that keeps the best one."""

    value: Scalar
    """The objective or the criterion. Lower is better, and NaN stands for no candidate."""
    certified: Flag | Count | bool = True
    """Whether its certificate holds. A search with more grades than two gives an integer."""

    def beats(self, best: "Standing", margin: Scalar | float = 0.0) -> Flag:
        """Whether this candidate takes the place of the best one so far.

        A certified one beats one that is not. Between equals the value must be lower by more than
        the margin, so the earlier one wins a tie.
        """
        lower = self.value < best.value - margin
        better = jnp.where(self.certified == best.certified, lower, self.certified > best.certified)
        return ~jnp.isnan(self.value) & (better | jnp.isnan(best.value))


def margin_by_error(noise: Scalar, error: Scalar, best_error: Scalar) -> Scalar:
    """Return the margin with which the smaller error decides between objectives within `noise`."""
    return jnp.where(error < best_error, -noise, noise)


def normalized(problem: P) -> P:
    """Return the problem as the solvers take it: with frequencies, and the location of y known."""
    problem = replace(problem, weights=solver_weights(problem.weights))
    return replace(problem, known_location=problem.location())


@StoredProgram
def _location(y: Rows, weights: Rows) -> tuple[Scalar, Scalar]:
    return centre_and_spread(*lax.stop_gradient((y, solver_weights(weights))))


def located(problem: P) -> P:
    """Find the location of y, for several solves to share. The weights stay as they are."""
    if problem.known_location is not None or not problem.loss.has_units:
        return problem
    return replace(problem, known_location=_location(problem.y, problem.weights))


class CentredData(NamedTuple):
    """The data with their origins taken out, where the problem allows that."""

    design: CentredDesign
    y: Rows
    y_origin: Scalar
    spread: Scalar
    """A positive robust scale of y."""

    def intercept(self, coef: Coefs) -> Scalar:
        """The intercept that centring implies."""
        return self.y_origin - jnp.sum(self.design.origin * coef)


def centre(problem: Problem) -> CentredData:
    """Centre y and, implicitly, the columns. Rows of weight zero become zero in y."""
    share = problem.share
    y_origin, spread = problem.location()
    origin = problem.X.robust_origin(share)
    if not problem.centred:
        y_origin, origin = jnp.zeros_like(y_origin), jnp.zeros_like(origin)
    y = jnp.where(share > 0, problem.response - y_origin, 0)
    return CentredData(CentredDesign(problem.X, origin, share), y, y_origin, or_one(spread))


def centred_copy(problem: Problem, origin: Coefs) -> CentredDesign:
    """Copy X less the origin, so that its products keep their digits however large that is."""
    share = problem.share
    return CentredDesign(problem.X.rescaled(share, origin), jnp.zeros_like(origin), share)


class Metric(NamedTuple):
    """The majorizer's curvatures, once each column's weighted mean is moved into the intercept."""

    diagonal: Coefs
    """The curvatures in the coefficients are all positive."""
    raised: Coefs
    """This part of them is not the majorizer's, as where a row has no weight left."""
    mean: Coefs
    mass: Scalar
    """It is the curvature in the intercept."""


def metric_of(problem: Problem, design: CentredDesign, mass: Rows) -> Metric:
    """Return the metric for `mass`, the rows' shares times their safe curvatures."""
    whole, least = jnp.sum(mass), epsilon(mass) ** 0.5
    if design.X.identity:
        mean, exact = divide(mass, whole) * float(problem.intercept), mass
        floor = whole / problem.given_shape[0]
        floor *= _LEAST_IF_ITERATIVE if problem.penalty.iterative else least
        if problem.loss.convex and not problem.penalty.iterative:
            # A row keeps its score however far away it is, and the step has to cover that way.
            # A row of weight zero may have to move along with it.
            lightest = jnp.min(jnp.where(mass > 0, mass, floor))
            floor = jnp.minimum(floor, jnp.where(mass > 0, mass, lightest))
    else:
        sums, squares = design.X.moments(mass)
        mean = divide(sums, whole) * float(problem.intercept)
        exact = jnp.maximum(squares - mean * sums, 0)
        floor = jnp.where(squares > 0, least * squares, jnp.mean(squares))
    diagonal = jnp.maximum(exact, jnp.where(floor == 0, 1, floor))
    return Metric(diagonal, diagonal - exact, mean, jnp.where(whole == 0, 1, whole))
