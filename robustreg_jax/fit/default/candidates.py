"""The sparse fits that take part in the choice, and the paths that give them.

The lasso is followed down a grid of λ. SCAD starts from the best lasso, and prunes it. From no
variables it would keep whichever of several correlated columns came first.
"""

import enum
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, UInt32

from ...backend.arrays import Coefs, Count, Flag, Rows, Scalar, Vector
from ...backend.control_flow import select, when_on_cpu, while_loop
from ...call import Settings
from ...linalg.arithmetic import divide, epsilon, jittered_solve
from ...linalg.sorting import top_indices
from ...linalg.sums import dot
from ...penalties import SCAD, GroupGeometry
from ...problem.linear import Iterate, Outcome, Problem, Standing, Start, Status
from ...results.fit import LASSO_A
from ...selection.criteria import price, variables_cost
from ...solvers import Limits, minimize
from ..diagnosis import residuals
from .noise import Noise, expansion


class ChoiceRules(NamedTuple):
    """The constants of the choice among sparse fits. Errors are compared in log-likelihood."""

    lasso_step: float = 0.75
    """The lasso's grid has this many octaves between two λ."""
    scad_step: float = 0.4
    """SCAD's grid is finer, since it has to hit the λ that parts the signal from the noise."""
    rough_tol: float = 1e-3
    """A candidate is solved to this tolerance. Its held-out error then has twice the digits."""
    floor: float = 0.05
    """λ stays above this part of the gradient that noise gives a column. Ridge covers the rest."""
    hopeless: float = 12.0
    """A path may end once its fit is this far behind the best one."""
    tie: float = 1e-2
    """A smaller gain than this is left to rounding, and does not replace the best fit."""
    room: float = 2.0
    """Coefficients should be this multiple of where SCAD turns flat, as a refit moves them."""
    most_solves: int = 100
    """No path takes more solves."""
    deviations: float = 1.5
    """A lasso pays this many times the chance in its held-out error, about √k·n/(n − k)."""
    most_tested: int = 32
    """At most this many of a fit's variables are tested for twins, or priced for their search."""
    search_price: float = 2.0
    """A variable that barely got in pays this many thresholds. At 1, lucky subsets win."""
    twin_inflation: float = 100.0
    """A twin has a greater variance inflation factor, so the others explain 99% of it."""
    sparse_bonus: float = 0.3
    """SCAD gets this head start, so that the shortest of fits that predict alike wins."""
    most_rounds: int = 5
    """The noise is estimated anew at most this many times."""
    large_change: float = 1.25
    """A round that changes the noise's scale or rate by a greater factor is followed by another."""


class Family(enum.IntEnum):
    """The kinds of penalty. As numbers of one `SCAD` they can be chosen inside a trace."""

    lasso = 0
    scad = 1
    ridge = 2


class Candidate(NamedTuple):
    """A penalty, its fit, and what that is worth."""

    family: Count
    lam: Scalar
    coef: Coefs
    intercept: Scalar
    df: Scalar
    """The degrees of freedom of `coef`."""
    error: Scalar
    """The mean negative log-likelihood of held-out rows."""
    noise_parameter: Scalar
    """The scale of the noise or the rate of wrong labels, which sets the loss."""
    search_df: Scalar
    """For SCAD, the degrees of freedom that choosing its variables has added."""


def problem_of(problem: Problem, noise: Noise, candidate: Candidate) -> Problem:
    """Give the problem the candidate's loss and penalty. Ridge takes no note of any groups."""
    one, grouped = jnp.ones_like(candidate.lam), problem.separable.around
    is_ridge = candidate.family == Family.ridge.value
    a = jnp.where(candidate.family == Family.lasso.value, LASSO_A, SCAD.a * one)
    ridge_factor = 1 / grouped(SCAD(one, a, l1_ratio=0 * one, factor=one)).ridge
    l1_ratio = jnp.where(is_ridge, 0, noise.l1_ratio * one)
    factor = jnp.where(is_ridge, ridge_factor, noise.curvature)
    penalty = grouped(SCAD(candidate.lam, a, l1_ratio=l1_ratio, factor=factor))
    return replace(problem, loss=noise.loss(candidate.noise_parameter), penalty=penalty)


def _sparse_df(problem: Problem, fit: Iterate) -> Scalar:
    """Count the variables, less what shrinking a group's length takes (Yuan and Lin 2006)."""
    geometry, k = problem.geometry, jnp.sum(fit.coef != 0, dtype=fit.coef.dtype)
    if not isinstance(geometry, GroupGeometry):
        return k
    curvature = jnp.sum(problem.share * jnp.maximum(expansion(problem, fit.residual).curvature, 0))
    added = geometry.parabolas(fit.coef, problem.separable.thresholds(fit.coef))
    lost = (1 - 1 / geometry.counts) * divide(added, added + curvature)
    return k - jnp.sum(jnp.where(fit.coef != 0, lost, 0))


class Search(NamedTuple):
    """What stays fixed while the candidates of one round are compared."""

    problem: Problem
    noise: Noise
    settings: Settings
    columns: Scalar
    """The number of columns that vary."""
    rules: ChoiceRules

    @property
    def n(self) -> Scalar:
        return jnp.sum(self.problem.weights)


def _price(search: Search, fit: Candidate) -> Scalar:
    """Return the cost of choosing the variables, which held-out residuals on a support miss.

    SCAD leaves a chosen variable unshrunken, and pays up to the HBIC. The lasso's degrees of
    freedom count its search, but jump about along the path, and so pay for that spread.
    """
    n, variables = search.n, search.problem.geometry.group_count(fit.coef)
    hbic = variables_cost(variables, n, jnp.maximum(price("hbic", n, search.columns) - 1 / n, 0))
    spread = search.rules.deviations * jnp.sqrt(fit.df) / jnp.maximum(n - fit.df, 1)
    return jnp.where(fit.family == Family.scad.value, hbic, spread)


def _least_empty_lam(problem: Problem, score: Rows, step: float) -> Scalar:
    """Return the least λ of the grid at which the lasso with these scores takes no variable in."""
    largest = jnp.max(jnp.abs(problem.X.correlate(problem.share * score)))
    octaves = jnp.log2(jnp.maximum(largest, epsilon(score) ** 2))
    return jnp.exp2(step * (jnp.floor(octaves / step) + 1))


class _Best(NamedTuple):
    """The best fit of a path so far."""

    fit: Candidate
    value: Scalar
    """The fit's error, with the price of its variables."""
    unshrunken: Flag
    """Whether the penalty is flat at all of the fit's variables, with room to spare."""


class _Path(NamedTuple):
    next: Candidate
    """The problem to solve, and the fit to start from."""
    outcome: Outcome
    """The last solve, with the steps of all, and the status of any that was cut short."""
    best: _Best
    ascends: Flag
    solves: Count
    running: Flag


def follow_path(
    search: Search, first: Candidate, outcome: Outcome, live: Flag, once: Flag
) -> tuple[_Best, Outcome]:
    """Solve for `first`, exactly if only `once`, and otherwise go on along its family's grid.

    The grids are fixed, so that small changes in the data leave the chosen λ as it is. λ descends
    until the fit is *full*, in one of these ways:

    - It is crowded, with more variables than half of the rows.
    - It is exact, with residuals that are only rounding.
    - Its λ is below the floor.
    - It is overgrown: hopeless, with more degrees of freedom than the best fit has.
    - It is complete: SCAD has all columns, and shrinks none.

    The lasso ends there. SCAD turns, and ascends until its fit is empty, or is hopeless with fewer
    degrees of freedom than the best fit has.
    """
    (problem, noise, settings, columns, rules), n = search, search.n
    tol = jnp.where(once, settings.tol, jnp.maximum(settings.tol, rules.rough_tol))
    is_scad = first.family == Family.scad.value

    def solve_next(path: _Path) -> _Path:
        fit, before, best = path.next, path.outcome, path.best
        current = problem_of(problem, noise, fit)
        start = Start(fit.coef, before.best.score, fit.intercept, sole=True)
        limits = Limits(tol, settings.max_steps, path.running, is_candidate=True)
        end, status, steps = minimize(settings.solver, current, start, limits)
        support, k = end.coef != 0, jnp.sum(end.coef != 0, dtype=n.dtype)
        df = jnp.where(first.family == Family.ridge.value, fit.df, _sparse_df(current, end))
        held_out = noise.held_out(current, end.residual, df)
        error, noise_parameter, exact = noise.score_held_out(current, held_out)
        # An empty lasso skips the part of its grid in which it would stay empty.
        skips, score = ~once & ~is_scad & (k == 0), end.score / noise.curvature
        entry = partial(_least_empty_lam, problem, score, rules.lasso_step)
        lam = jnp.minimum(fit.lam, when_on_cpu(skips, entry, fit.lam))
        fit = fit._replace(lam=lam, coef=end.coef, intercept=end.intercept, df=df, error=error)

        value, crowded = error + _price(search, fit), (2 * k > n) & (k > 1)
        is_shrunken = current.separable.column_slopes(fit.coef / rules.room) > 0
        unshrunken = ~jnp.any(support & is_shrunken)
        predicts_better = Standing(value).beats(Standing(best.value), rules.tie / n) & ~crowded
        # The error chooses SCAD's variables. Among fits of the same ones, the greatest λ that
        # shrinks none wins, or else the least λ.
        same_variables = is_scad & jnp.all(support == (best.fit.coef != 0))
        better_lam = jnp.where(lam > best.fit.lam, unshrunken, ~best.unshrunken)
        wins = (path.solves == 0) | jnp.where(same_variables, better_lam, predicts_better)
        best = select(wins, _Best(fit, value, unshrunken), best)

        hopeless = value > best.value + rules.hopeless / n
        least_lam = rules.floor * noise.unit(noise_parameter) / jnp.sqrt(n * noise.curvature)
        below_floor = lam < least_lam
        # The lasso's error can fall again after a rise, so it goes on to twice the variables.
        overgrown = hopeless & (df > jnp.where(is_scad, best.fit.df, 2 * best.fit.df + 2))
        complete = is_scad & (k >= columns) & unshrunken
        full = crowded | exact | below_floor | overgrown | complete
        ascends = path.ascends | (is_scad & full)
        emptied = (k == 0) | (hopeless & (df < best.fit.df))
        failed = ~(error < jnp.inf)
        finished = once | failed | jnp.where(ascends, emptied, full)
        octaves = jnp.where(is_scad, rules.scad_step, rules.lasso_step)
        lam *= jnp.exp2(jnp.where(ascends, octaves, -octaves)).astype(n.dtype)

        cut_short = (before.status == Status.max_steps.value) & (status < before.status)
        return _Path(
            next=fit._replace(lam=lam, noise_parameter=noise_parameter),
            outcome=Outcome(end, jnp.where(cut_short, before.status, status), before.steps + steps),
            best=best,
            ascends=ascends,
            solves=path.solves + 1,
            running=~finished & (path.solves + 1 < rules.most_solves),
        )

    no = jnp.bool_(False)
    best = _Best(first, first.error, unshrunken=no)
    start = _Path(first, outcome, best, ascends=no, solves=jnp.int32(0), running=live)
    end = while_loop(lambda path: path.running, solve_next, start)
    return end.best, end.outcome


class _Support(NamedTuple):
    """Some of the variables. Spare slots have a coefficient of zero."""

    positions: UInt32[Array, " k"]
    coef: Vector
    inverse: Float[Array, "k k"]
    """The inverse of their Gram matrix."""
    inflation: Vector
    """The variance inflation factors."""

    def z_scores(self, noise_scale: Scalar, n: Scalar) -> Vector:
        errors = noise_scale * jnp.sqrt(jnp.diagonal(self.inverse) / n)
        return jnp.nan_to_num(jnp.abs(self.coef) / errors)


def _support(search: Search, coef: Coefs, mass: Rows, priority: Coefs) -> _Support:
    """Return the variables of highest priority, with their Gram matrix for these row weights."""
    problem, size = search.problem, min(coef.size, search.rules.most_tested)
    index = top_indices(jnp.where(coef != 0, priority, -jnp.inf), size)
    coef = coef[index]
    A = jnp.where(coef[None] != 0, problem.X.columns(index), 0)
    if problem.intercept:
        A -= dot(mass, A)[None] / jnp.sum(mass)
    gram, identity = dot(A.T * mass[None], A), jnp.eye(coef.size, dtype=coef.dtype)
    inverse = jittered_solve(gram, jnp.where(coef != 0, jnp.diagonal(gram), 1), identity)
    return _Support(index, coef, inverse, jnp.diagonal(inverse) * jnp.diagonal(gram))


def without_twins(search: Search, fit: Candidate, live: Flag) -> Candidate:
    """Move the coefficient of each column that adds nothing to its near copies, and drop it.

    The lasso shares an effect between a length in inches and the same in centimetres. SCAD would
    keep both, and then pay for two variables that are each insignificant.
    """
    noise, geometry = search.noise, search.problem.geometry
    alone = geometry.counts == 1 if isinstance(geometry, GroupGeometry) else True
    alone = jnp.broadcast_to(alone, fit.coef.shape)

    def drop_one(state: tuple[Coefs, Flag]) -> tuple[Coefs, Flag]:
        coef = state[0]
        support = _support(search, coef, search.problem.share, jnp.abs(coef))
        z = support.z_scores(noise.unit(fit.noise_parameter) / jnp.sqrt(noise.curvature), search.n)
        # A twin is explained by the others, is within one standard error of 0, and has no group.
        explained = support.inflation > search.rules.twin_inflation
        is_twin = explained & (z < 1) & alone[support.positions]
        # The last one goes. Between exact copies any other choice would be left to rounding.
        twin = lax.argmax(jnp.where(is_twin, support.positions + 1, 0), 0, jnp.uint32)
        # Of all changes that empty this coefficient, this one moves the fitted values least.
        change = support.coef[twin] * support.inverse[twin] / support.inverse[twin, twin]
        moved = coef.at[support.positions].add(-change).at[support.positions[twin]].set(0)
        return jnp.where(jnp.any(is_twin), moved, coef), jnp.any(is_twin)

    return fit._replace(coef=while_loop(lambda state: state[1], drop_one, (fit.coef, live))[0])


def selection_df(search: Search, fit: Candidate) -> Scalar:
    """Return the degrees of freedom that selection adds (after Tibshirani 2015).

    A variable near the threshold of the HBIC adds much, and one far above it adds none. So a
    truth that is plainly sparse wins against the dense fits, and a lucky subset does not.
    """
    n, noise, problem = search.n, search.noise, problem_of(search.problem, search.noise, fit)
    residual = residuals(problem, fit.coef, fit.intercept)
    mass = problem.share * noise.working_weights(problem, residual)
    support = _support(search, fit.coef, mass, -jnp.abs(fit.coef))
    z, counted = support.z_scores(noise.unit(fit.noise_parameter), n), support.coef != 0
    geometry = problem.geometry.taken(lambda values: values[support.positions])
    if isinstance(geometry, GroupGeometry):  # A group counts once, by its χ² less the mean of that.
        z = jnp.sqrt(jnp.maximum(geometry.lengths(z) ** 2 - (geometry.counts - 1), 0))
        counted &= geometry.groups == lax.iota(jnp.uint32, z.size)
    threshold = jnp.sqrt(2 * n * price("hbic", n, search.columns))
    nearness = jnp.exp(-(jnp.maximum(z - threshold, 0) ** 2) / 4)
    return search.rules.search_price * threshold * jnp.sum(jnp.where(counted, nearness, 0))
