"""The search over λ for a loss that needs no scale, such as the rank or the trimmed loss.

The knots of SCAD and MCP are in the units of y, and belong at the scale of the noise, which is not
known yet. So each candidate has y divided by the residual scale of the fit before it, and starts
from that fit. The first is the lasso at the pivotal λ. The sweep goes down until the model is
clearly too large and then back up, which prunes the variables that got in while the scale was still
inflated. HBIC or BIC judges the candidates.
"""

from dataclasses import replace
from functools import partial
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..backend.arrays import Coefs, Count, Flag, Rows, Scalar
from ..backend.control_flow import select, take, while_loop
from ..call import Settings
from ..data.buckets import ample_rows, bucket
from ..linalg.arithmetic import to_ladder
from ..losses import LEAST_SCALE, SubsetLoss, Trimmed
from ..problem.hyperparameters import problem_with
from ..problem.linear import Outcome, Problem, Standing, Start, Status
from ..selection.criteria import information, mean_price, residual_scale
from ..selection.path import falling
from ..solvers import minimize
from ..solvers.loop import Limits, blank_iterate
from ..solvers.population import some_rows
from .diagnosis import residuals
from .reweighting import reweight


class Choice(NamedTuple):
    """A solve of the problem with y divided by `unit`, at `lam`."""

    outcome: Outcome
    lam: Scalar
    unit: Scalar
    weights: Rows
    """They are the problem's weights, less those of the outliers if the solve was reweighted."""


def with_choice(problem: Problem, lam: Scalar, unit: Scalar) -> Problem:
    """Return the problem with y in that unit and the penalty at that λ."""
    y, location = jax.tree.map(lambda values: values / unit, (problem.y, problem.known_location))
    penalty = problem.penalty.in_units(1 / unit).replaced(lam=lam)
    return replace(problem, y=y, known_location=location, penalty=penalty)


def no_choice(problem: Problem) -> Choice:
    """Return a fit with no variables, for a loop to start from."""
    one, zero = jnp.ones((), problem.y.dtype), jnp.int32(0)
    outcome = Outcome(blank_iterate(problem, 0), zero, zero)
    return Choice(outcome, one, one, problem.weights)


class _Judgement(NamedTuple):
    criterion: Scalar
    variables: Scalar
    bias: Scalar
    """It is the sum of the penalty's slopes at the variables."""


class _SweepState(NamedTuple):
    best: Choice
    best_scale: Scalar
    last: Choice
    last_scale: Scalar
    position: Count
    """It points into the grid. The lasso comes just before the entry."""
    descending: Flag
    steps: Count
    cut_short: Flag
    """It says that some solve reached the step limit."""
    running: Flag


class Sweep(eqx.Module):
    """The values of λ to try on standardized data, and what a variable costs."""

    pivotal: Scalar
    lams: Float[Array, " m"]
    """It is the descending `grid`, or one given λ."""
    price: Scalar
    columns: Scalar
    """There are so many columns to choose from."""
    reweights: bool = eqx.field(static=True)
    """If it is set, each trimmed fit is judged after the reweighting step."""

    octaves: ClassVar[int] = 3
    """The grid reaches so many octaves to each side of the pivotal λ."""
    per_octave: ClassVar[int] = 3
    lasso_stretch: ClassVar[float] = 2.0**20
    """Multiplying λ by this and dividing the factors by it turns SCAD or MCP into the lasso."""
    hopeless: ClassVar[int] = 20
    """A model may trail the best one by so many variables, in its size or in their price."""
    runaway: ClassVar[int] = 100
    """A solve is given up once it has so many variables more than twice the best model's."""
    tie: ClassVar[float] = 1e-3
    """A gain of less than this part of one variable's price is a tie, as it may be rounding."""

    @classmethod
    def grid(cls, pivotal: Scalar) -> Float[Array, " m"]:
        count = 2 * cls.octaves * cls.per_octave + 1
        return falling(pivotal * 2**cls.octaves, 4.0**-cls.octaves, count)

    @property
    def _entry(self) -> int:
        """The position of twice the pivotal λ. Larger ones are for a model that stays too large."""
        return min((self.octaves - 1) * self.per_octave, self.lams.size - 1)

    def _information(self, problem: Problem, coef: Coefs, dispersion: Scalar) -> Scalar:
        n, variables = problem.observations, jnp.sum(coef != 0, dtype=coef.dtype)
        return information(dispersion, variables, n, mean_price(problem, coef, n, self.price))

    def _judged(self, problem: Problem, choice: Choice, scale: Scalar) -> _Judgement:
        """Judge a fit by residuals that are capped, or one outlier would flatten the criterion."""
        (fit, _, _), unit = choice.outcome, choice.unit
        loss = problem.residual_loss
        dispersion = loss.dispersion(fit.residual, fit.score, problem.weights, scale / unit)
        slopes = with_choice(problem, choice.lam, unit).separable.column_slopes(fit.coef)
        return _Judgement(
            criterion=self._information(problem, fit.coef, unit * dispersion),
            variables=jnp.sum(fit.coef != 0, dtype=scale.dtype),
            bias=jnp.sum(jnp.where(fit.coef != 0, slopes, 0)),
        )

    def _solve_next(
        self, problem: Problem, settings: Settings, state: _SweepState, valid: Flag
    ) -> Choice:
        last, unit = state.last, state.last_scale
        is_lasso = state.descending & (state.position < self._entry)
        stretch = jnp.where(is_lasso, self.lasso_stretch, jnp.ones_like(unit))
        lam = jnp.where(is_lasso, self.pivotal, self.lams[jnp.maximum(state.position, 0)])
        problem = with_choice(problem, lam * stretch, unit)
        problem = problem_with(problem, {"penalty.factor": problem.separable.factor / stretch})
        searched, score = problem, last.outcome.best.score
        if self.reweights and problem.X.is_tall:
            # The trimmed fit only gives the first flags, and a sample is enough for those.
            searched = some_rows(problem, jnp.uint32(0), ample_rows(bucket(*problem.X.shape)[1]))
            score = jnp.zeros_like(searched.y)
        start = Start(last.outcome.best.coef * (last.unit / unit), score)
        start = start._replace(tentative=settings.solver.searches or None)
        most = 2 * jnp.sum(state.best.outcome.best.coef != 0, dtype=jnp.int32) + self.runaway
        most = jnp.where(state.descending & (state.position <= self._entry), problem.width, most)
        limits = Limits(settings.tol, settings.max_steps, valid & state.running, most)
        outcome, weights = minimize(settings.solver, searched, start, limits), problem.weights
        if self.reweights:
            outcome, weights = reweight(problem, outcome, limits)
        return Choice(outcome, lam, unit, weights)

    def _after(self, problem: Problem, state: _SweepState, choice: Choice) -> _SweepState:
        """Keep the new fit if it is the best, and decide where to go next."""
        fit, position, n = choice.outcome.best, state.position, problem.observations
        scale = residual_scale(fit.residual, problem, problem.penalty.degrees_of_freedom(fit.coef))
        scale = to_ladder(jnp.maximum(scale * choice.unit, LEAST_SCALE))
        # Both fits are judged on the lesser of their scales, in a loop that is compiled once.
        both = jax.tree.map(lambda *pair: jnp.stack(pair), choice, state.best)
        common_scale = jnp.minimum(scale, state.best_scale)
        judged = lax.map(partial(self._judged, problem, scale=common_scale), both)
        new, best = take(judged, 0), take(judged, 1)

        # The criterion chooses the variables. Between fits of the same ones, the less biased wins.
        same = jnp.all(jnp.equal(*(both.outcome.best.coef != 0)))
        values = jnp.where(same, judged.bias, judged.criterion)
        challenger, holder = map(Standing, values, both.outcome.status == Status.converged.value)
        is_opening = state.descending & (position <= self._entry)
        wins = is_opening | challenger.beats(holder, jnp.where(same, 0, self.tie * self.price))

        trails = new.criterion > best.criterion + self.hopeless * self.price
        is_bloated = ~wins & (new.variables > 1.5 * best.variables + self.hopeless)
        is_overfitted = trails & (new.variables > best.variables)
        too_large = is_bloated | is_overfitted | (2 * new.variables > n)
        is_complete = (new.variables >= self.columns) & (new.bias == 0)  # No smaller λ changes it.
        goes_on = ~too_large & ~is_complete & (position + 1 < self.lams.size)
        descending = state.descending & ((position < self._entry) | goes_on)

        # The way back ends at the entry, unless the best fit has a variable for every second row.
        is_crowded = 2 * jnp.where(wins, new.variables, best.variables) > n
        too_small = trails & (new.variables < best.variables)
        at_top = (position == 0) | (~is_crowded & ((position <= self._entry) | too_small))
        return _SweepState(
            best=select(wins, choice, state.best),
            best_scale=jnp.where(wins, scale, state.best_scale),
            last=choice,
            last_scale=scale,
            position=jnp.where(descending, position + 1, position - 1),
            descending=descending,
            steps=state.steps + choice.outcome.steps,
            cut_short=state.cut_short | (choice.outcome.status == Status.max_steps.value),
            running=(descending | ~at_top) & (choice.outcome.status != Status.invalid_input.value),
        )

    def run(self, problem: Problem, settings: Settings, valid: Flag) -> Choice:
        """Return the best candidate. If any solve reached the step limit, so has the result."""

        def try_next(state: _SweepState) -> _SweepState:
            return self._after(problem, state, self._solve_next(problem, settings, state, valid))

        nothing, yes = no_choice(problem), jnp.bool_(True)
        blank = nothing, nothing.unit, nothing, nothing.unit
        start = _SweepState(*blank, jnp.int32(self._entry - 1), yes, jnp.int32(0), ~yes, yes)
        end = while_loop(lambda state: state.running, try_next, start)
        status = jnp.where(end.cut_short, Status.max_steps.value, end.best.outcome.status)
        return end.best._replace(outcome=Outcome(end.best.outcome.best, status, end.steps))

    def _criterion_on(self, near: Problem, problem: Problem, choice: Choice) -> Scalar:
        """Return the criterion on the near rows, plus 1 for each far one that is left out.

        That is enough for good leverage points to be fitted, and too little to bend the fit to
        others.
        """
        fit, loss = choice.outcome.best, near.residual_loss
        residual = residuals(with_choice(problem, choice.lam, choice.unit), fit.coef, fit.intercept)
        scale = jnp.maximum(loss.scale(residual, near.weights), LEAST_SCALE / choice.unit)
        dispersion = choice.unit * loss.dispersion(residual, fit.score, near.weights, scale)
        missed = jnp.where(choice.weights > 0, 0, problem.weights - near.weights)
        charge = jnp.sum(missed) / jnp.sum(near.weights)
        return self._information(near, fit.coef, dispersion) + charge

    def run_guarded(
        self, problem: Problem, far: Bool[Array, " n"], settings: Settings, valid: Flag
    ) -> Choice:
        """Sweep a trimmed loss with and without any `far` rows. The better end wins.

        A tight cluster of leverage points is cheap to fit, and fitting it frees the trimming to
        drop good rows. So it can be in the optimum, where no better solver would get rid of it.
        """
        weights = jnp.where(far, 0, problem.weights)
        kept = problem.loss_as(SubsetLoss).count(problem.weights)  # Both sweeps keep so many rows.
        keep = jnp.minimum((kept + 0.5) / jnp.sum(weights), 1)
        near = replace(problem, loss=Trimmed(keep), weights=weights)
        wanted = 1 + (valid & jnp.any(far)).astype(jnp.int32)

        def next_sweep(state: tuple[Choice, Scalar, Count]) -> tuple[Choice, Scalar, Count]:
            best, record, done = state
            new = self.run(select(done == 0, problem, near), settings, valid & (done < wanted))
            steps = best.outcome.steps + new.outcome.steps
            value = self._criterion_on(near, problem, new)
            wins = (done == 0) | Standing(value).beats(Standing(record))
            best, record = select(wins, (new, value), (best, record))
            return best._replace(outcome=best.outcome._replace(steps=steps)), record, done + 1

        start = no_choice(problem), self.price, jnp.int32(0)
        return while_loop(lambda state: state[2] < wanted, next_sweep, start)[0]
