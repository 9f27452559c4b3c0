"""The sparse fits that take part in the choice, and the paths that give them.

The lasso is followed down a grid of λ. SCAD starts from the best lasso, and prunes it. From no
variables it would keep whichever of several correlated columns came first.
"""

import enum
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float, UInt32

from ...backend.arrays import Coefs, Count, Flag, Rows, Scalar, Vector
from ...backend.control_flow import select, when, while_loop
from ...call import Settings
from ...data.design import CentredDesign
from ...linalg.arithmetic import divide, epsilon, jitter
from ...linalg.sorting import top_indices
from ...linalg.sums import dot
from ...penalties import SCAD, GroupGeometry, Penalty
from ...problem.linear import Iterate, Outcome, Problem, Start, Status
from ...results.fit import LASSO_A
from ...selection.criteria import price, variables_cost
from ...solvers import Limits, minimize
from ..diagnosis import residuals
from .noise import Noise, expansion

_A = 3.7

_LASSO_STEP, _SCAD_STEP = 0.75, 0.4  # In octaves. SCAD has to hit the λ that parts off the noise.
_ROUGH = 1e-3  # The tolerance of a candidate. Its held-out error then has twice as many digits.
_FLOOR = 0.05  # Of the gradient that noise gives a column. The ridge fits cover what lies below.
_HOPELESS = 12.0  # In log-likelihood, behind the best fit.
_TIE = 1e-2  # In log-likelihood. A smaller gain is left to rounding.
_ROOM = 2.0  # Coefficients should lie this far into SCAD's flat part, as a refit moves them.
_MOST_SOLVES = 100
_DEVIATIONS = (
    1.5  # Of the chance in a lasso's held-out error, about √k·n/(n − k) in log-likelihood.
)
_MOST_TESTED = 32  # Of a sparse fit's variables.
_SEARCH_PRICE = 2.0  # In thresholds, for a variable that barely got in. At 1, lucky subsets win.
_TWIN = 100.0  # A variance inflation factor: the other variables explain 99% of such a column.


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
    level: Scalar
    """That of the noise, for the loss."""


def _penalty(like: Penalty, noise: Noise, family: Count, lam: Scalar) -> Penalty:
    """The penalty of a `Family`, with the groups of another. Ridge takes no note of them."""
    one, ridge = jnp.ones_like(lam), family == Family.ridge.value
    a = jnp.where(family == Family.lasso.value, LASSO_A, _A * one)
    factor = jnp.where(
        ridge, 1 / like.around(SCAD(one, a, l1_ratio=0 * one, factor=one)).ridge, noise.curvature
    )
    return like.around(
        SCAD(lam, a, l1_ratio=jnp.where(ridge, 0, noise.l1_ratio * one), factor=factor)
    )


def problem_of(problem: Problem, noise: Noise, candidate: Candidate) -> Problem:
    """The problem with the candidate's loss and penalty."""
    penalty = _penalty(problem.separable, noise, candidate.family, candidate.lam)
    return replace(problem, loss=noise.loss(candidate.level), penalty=penalty)


class PathSearch(NamedTuple):
    """Where a sequence of solves has got to."""

    next: Candidate
    """The problem to solve, and the fit to start from."""
    outcome: Outcome
    """That of the last solve, with the steps of all, and the status of any that was cut short."""
    best: Candidate
    record: Scalar
    """The best one's error with the price of its variables."""
    unshrunken: Flag
    """Whether the penalty is flat at all of the best one's variables, with room to spare."""
    ascends: Flag
    solves: Count
    running: Flag

    @staticmethod
    def start(first: Candidate, outcome: Outcome, live: Flag) -> "PathSearch":
        no = jnp.bool_(False)
        return PathSearch(first, outcome, first, first.error, no, no, jnp.int32(0), live)


def _price(problem: Problem, candidate: Candidate, n: Scalar, columns: Scalar) -> Scalar:
    """For choosing the variables, which held-out residuals on a fixed support do not show.

    SCAD leaves a chosen variable unshrunken, and pays up to the HBIC. The lasso's degrees of
    freedom count its search, but jump about along the path, and so pay for that spread.
    """
    k = candidate.df
    hbic = variables_cost(
        problem.geometry.group_count(candidate.coef),
        n,
        jnp.maximum(price("hbic", n, columns) - 1 / n, 0),
    )
    return jnp.where(
        candidate.family == Family.scad.value,
        hbic,
        _DEVIATIONS * jnp.sqrt(k) / jnp.maximum(n - k, 1),
    )


def _sparse_df(problem: Problem, fit: Iterate) -> Scalar:
    """One for each variable, less what shrinking a group's length takes (Yuan and Lin 2006)."""
    geometry, k = problem.geometry, jnp.sum(fit.coef != 0, dtype=fit.coef.dtype)
    if not isinstance(geometry, GroupGeometry):
        return k
    curvature = jnp.sum(problem.share * jnp.maximum(expansion(problem, fit.residual).curvature, 0))
    added = geometry.parabolas(fit.coef, problem.separable.thresholds(fit.coef))
    lost = (1 - 1 / geometry.counts) * divide(added, added + curvature)
    return k - jnp.sum(jnp.where(fit.coef != 0, lost, 0))


def _entry(problem: Problem, score: Rows) -> Scalar:
    """The least λ of the lasso's grid at which the fit with these scores takes no variable in."""
    design = CentredDesign(problem.X, jnp.zeros(problem.width, score.dtype), problem.share)
    largest = jnp.max(jnp.abs(design.correlate(problem.share * score)))
    octaves = jnp.log2(jnp.maximum(largest, epsilon(score) ** 2))
    return jnp.exp2(_LASSO_STEP * (jnp.floor(octaves / _LASSO_STEP) + 1))


def follow_path(
    problem: Problem,
    noise: Noise,
    settings: Settings,
    columns: Scalar,
    first: PathSearch,
    once: Flag,
) -> PathSearch:
    """Solve for `first.next`, exactly if only `once`, and otherwise on along its family's grid.

    The grids are fixed, so that small changes in the data leave the chosen λ as it is.
    """
    n, family = jnp.sum(problem.weights), first.next.family
    tol = jnp.where(once, settings.tol, jnp.maximum(settings.tol, _ROUGH))
    scad = family == Family.scad.value

    def solve_next(path: PathSearch) -> PathSearch:
        new, before = path.next, path.outcome
        own, start = (
            problem_of(problem, noise, new),
            Start(new.coef, before.best.score, new.intercept, sole=True),
        )
        end, status, steps = minimize(
            settings.solver, own, start, Limits(tol, settings.max_steps, path.running)
        )
        k = jnp.sum(end.coef != 0, dtype=n.dtype)
        df = jnp.where(family == Family.ridge.value, new.df, _sparse_df(own, end))
        error, level, exact = noise.score_held_out(own, noise.held_out(own, end.residual, df))
        null = ~once & ~scad & (k == 0)
        lam = when(
            null,
            lambda: jnp.minimum(new.lam, _entry(problem, end.score / noise.curvature)),
            new.lam,
        )
        new = Candidate(family, lam, end.coef, end.intercept, df, error, new.level)

        value, crowded = error + _price(problem, new, n, columns), (2 * k > n) & (k > 1)
        # The error chooses SCAD's variables. Among fits of the same ones, the least shrunken wins.
        same = scad & jnp.all((new.coef != 0) == (path.best.coef != 0))
        unshrunken = ~jnp.any((new.coef != 0) & (own.separable.column_slopes(new.coef / _ROOM) > 0))
        better = jnp.where(
            same,
            jnp.where(lam > path.best.lam, unshrunken, ~path.unshrunken),
            (value < path.record - _TIE / n) & ~crowded,
        )
        best, record, best_unshrunken = select(
            better | (path.solves == 0),
            (new, value, unshrunken),
            (path.best, path.record, path.unshrunken),
        )

        hopeless = value > record + _HOPELESS / n
        full = crowded | exact | (lam < _FLOOR * noise.unit(level) / jnp.sqrt(n * noise.curvature))
        full |= jnp.where(
            scad,
            (hopeless & (df > best.df)) | ((k >= columns) & unshrunken),
            hopeless & (df > 2 * best.df + 2),
        )
        ascends = path.ascends | (scad & full)
        empty = (k == 0) | (hopeless & (df < best.df))
        finished = once | jnp.where(ascends, empty, full) | ~(error < jnp.inf)
        octaves = jnp.where(scad, jnp.where(ascends, _SCAD_STEP, -_SCAD_STEP), -_LASSO_STEP)
        lam *= jnp.exp2(octaves).astype(n.dtype)

        cut_short = (before.status == Status.max_steps.value) & (status < before.status)
        return PathSearch(
            next=new._replace(lam=lam, level=level),
            outcome=Outcome(end, jnp.where(cut_short, before.status, status), before.steps + steps),
            best=best,
            record=record,
            unshrunken=best_unshrunken,
            ascends=ascends,
            solves=path.solves + 1,
            running=~finished & (path.solves + 1 < _MOST_SOLVES),
        )

    return while_loop(lambda path: path.running, solve_next, first)


class _Support(NamedTuple):
    """Some of the variables. Spare slots have a coefficient of zero."""

    positions: UInt32[Array, " k"]
    coef: Vector
    inverse: Float[Array, "k k"]
    """That of their Gram matrix."""
    inflation: Vector
    """The variance inflation factors."""

    def z_scores(self, noise_scale: Scalar, n: Scalar) -> Vector:
        errors = noise_scale * jnp.sqrt(jnp.diagonal(self.inverse) / n)
        return jnp.nan_to_num(jnp.abs(self.coef) / errors)


def _support(problem: Problem, coef: Coefs, mass: Rows, priority: Coefs) -> _Support:
    index = top_indices(jnp.where(coef != 0, priority, -jnp.inf), min(coef.size, _MOST_TESTED))
    coef = coef[index]
    A = jnp.where(coef[None] != 0, problem.X.columns(index), 0)
    if problem.intercept:
        A -= dot(mass, A)[None] / jnp.sum(mass)
    gram, identity = dot(A.T * mass[None], A), jnp.eye(coef.size, dtype=coef.dtype)
    diagonal = jnp.where(coef != 0, jitter(coef) * jnp.diagonal(gram), 1)
    inverse = cho_solve(cho_factor(gram + identity * diagonal[None]), identity)
    return _Support(index, coef, inverse, jnp.diagonal(inverse) * jnp.diagonal(gram))


def without_twins(problem: Problem, noise: Noise, fit: Candidate, live: Flag) -> Candidate:
    """Move the coefficient of each column that adds nothing to its near copies, and drop it.

    The lasso shares an effect between a length in inches and the same in centimetres. SCAD would
    keep both, and then pay for two variables that are each insignificant.
    """
    n, geometry = jnp.sum(problem.weights), problem.geometry
    alone = geometry.counts == 1 if isinstance(geometry, GroupGeometry) else True
    alone = jnp.broadcast_to(alone, fit.coef.shape)

    def drop_one(state: tuple[Coefs, Flag]) -> tuple[Coefs, Flag]:
        coef = state[0]
        support = _support(problem, coef, problem.share, jnp.abs(coef))
        z = support.z_scores(noise.unit(fit.level) / jnp.sqrt(noise.curvature), n)
        is_twin = (support.inflation > _TWIN) & (z < 1) & alone[support.positions]
        # The last one goes. Between exact copies any other choice would be left to rounding.
        twin = lax.argmax(jnp.where(is_twin, support.positions + 1, 0), 0, jnp.uint32)
        # Of all changes that empty this coefficient, this one moves the fitted values least.
        change = support.coef[twin] * support.inverse[twin] / support.inverse[twin, twin]
        moved = coef.at[support.positions].add(-change).at[support.positions[twin]].set(0)
        return jnp.where(jnp.any(is_twin), moved, coef), jnp.any(is_twin)

    return fit._replace(coef=while_loop(lambda state: state[1], drop_one, (fit.coef, live))[0])


def selection_df(problem: Problem, noise: Noise, fit: Candidate, columns: Scalar) -> Scalar:
    """The degrees of freedom that selection adds (after Tibshirani 2015).

    A variable near the threshold of the HBIC adds much, and one far above it adds none. So a
    truth that is plainly sparse wins against the dense fits, and a lucky subset does not.
    """
    n, residual = jnp.sum(problem.weights), residuals(problem, fit.coef, fit.intercept)
    mass = problem.share * noise.working_weights(problem, residual)
    support = _support(problem, fit.coef, mass, -jnp.abs(fit.coef))
    z, counted = support.z_scores(noise.unit(fit.level), n), support.coef != 0
    geometry = problem.geometry.taken(lambda values: values[support.positions])
    if isinstance(geometry, GroupGeometry):  # A group counts once, by its χ² less the mean of that.
        z = jnp.sqrt(jnp.maximum(geometry.lengths(z) ** 2 - (geometry.counts - 1), 0))
        counted &= geometry.groups == lax.iota(jnp.uint32, z.size)
    threshold = jnp.sqrt(2 * n * price("hbic", n, columns))
    nearness = jnp.exp(-(jnp.maximum(z - threshold, 0) ** 2) / 4)
    return _SEARCH_PRICE * threshold * jnp.sum(jnp.where(counted, nearness, 0))
