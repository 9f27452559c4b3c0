"""Slopes to start a concave fusion from, and a first guess at the groups.

An ordinary fit sees the distance between the groups as noise, and its error blurs them. So the
pilot fits mixtures of Student's t with common sparse slopes, for several numbers of components as
one batch. It keeps the one with the lowest BIC of the rows and their labels, so that components
which only model the shape of the noise do not count.

With many groups no slope stands out at first, and a search that commits to some of them ends in a
false minimum. So the slopes are posterior means under a spike-and-slab prior, found by approximate
message passing, while EM fits the mixture and the prior. The mixture sees leave-one-out residuals,
and so sharpens only as fast as the slopes truly improve.
"""

from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from ..backend.arrays import Coefs, Count, Flag, Rows, Scalar
from ..backend.control_flow import when, while_loop
from ..linalg.arithmetic import divide, epsilon, or_one
from ..linalg.sums import dot, together, total
from .optimality import FusedSetup
from .problem import FusedProblem

ENTROPY_WEIGHT = 1.1
"""The criterion counts the entropy of the labels this many times.

At 1, cutting flat noise in two would gain in scale just what it costs.
"""

_Each: TypeAlias = Float[Array, "l 1"]
_EachCoefs: TypeAlias = Float[Array, "l p"]
_EachRows: TypeAlias = Float[Array, "l n"]


class _PilotRules(NamedTuple):
    """The constants of the pilot. A distance in scales is relative to the mixture's scale."""

    few_components: tuple[int, ...] = 1, 2, 3, 4, 6
    """These numbers of components are tried."""
    many_components: tuple[int, ...] = 1, 2, 3, 4, 5, 6, 8, 10
    """A thorough search tries these instead."""
    df: int = 7
    """The t's degrees of freedom are odd, for a whole power. Fewer would blur the outer groups."""
    plain_steps: int = 12
    """The components stay in one place for this many steps before they part."""
    max_steps: int = 200
    """The search takes at most this many steps."""
    check_every: int = 16
    """After each stretch of this many steps, it tests for the end and moves a spare component."""
    settled: float = 1e-3
    """It ends once no lane is on its way to beat the best criterion by this much for each row."""
    damping: float = 0.7
    """Only this part of a step is taken, as whole steps oscillate on correlated columns."""
    first_prior: float = 0.1
    """A slope is at first nonzero with this probability, which later counts as one slope in ten."""
    least_ratio: float = 8
    """An estimate's variance is at least this many times as large under the slab as the spike."""
    most_leverage: float = 0.8
    """The mean leverage is capped here, since at 1 a leave-one-out residual is infinite."""
    same: float = 1.0
    """Components within this many scales add nothing to the shape of one, so one is spare."""
    one_mode: float = 2.0
    """Components within this many scales have no valley between them, and form one group."""
    wild: float = 10.0
    """No component is moved to a row beyond this many spreads of y."""
    farthest: float = 1e3
    """Residuals are clipped at this many scales, as the density beyond would underflow."""
    background: float = 1e-3
    """A flat density of this height, for y in units of its spread, takes up the wild rows."""


class Pilot(NamedTuple):
    """The slopes, each row's nearest centre, and the scale of the noise within a group."""

    coef: Coefs
    mu: Rows
    scale: Scalar


class _Mixture(NamedTuple):
    """A mixture for each of l lanes, of k components with weights `part` and one scale."""

    centre: Float[Array, "l k"]
    part: Float[Array, "l k"]
    scale: _Each


class _Likelihood(NamedTuple):
    value: Float[Array, " l"]
    """The mean negative log-likelihood."""
    classified: Float[Array, " l"]
    """The value with each row in its likeliest component, which is higher where they overlap."""
    score: _EachRows
    information: _Each
    """The Fisher information of one row about its fitted value."""


class _Lanes(NamedTuple):
    """The state of the search, in units of the columns' deviations and of the spread of y."""

    coef: _EachCoefs
    inclusion: _EachCoefs
    remainder: _EachRows
    score: _EachRows
    variance: _Each
    """The variance of a fitted value. Times a row's score, it is how far the row moved its fit."""
    mixture: _Mixture
    prior: _Each
    """The probability that a penalized slope is not zero."""
    criterion: Float[Array, " l"]
    checked: Float[Array, " l"]
    """The penalized likelihood at the last test for the end."""
    steps: Count
    running: Flag


def _sums(values: Float[Array, "l m"]) -> _Each:
    return jnp.sum(values, axis=1, keepdims=True)


def _em_step(
    mixture: _Mixture, residual: _EachRows, share: Rows, rules: _PilotRules
) -> tuple[_Mixture, _Likelihood]:
    """Return the next mixture, and the likelihood under this one."""
    (centre, part, scale), eps = mixture, epsilon(share)
    z = (residual[:, None] - centre[..., None]) / scale[..., None]
    z = jnp.clip(z, -rules.farthest, rules.farthest)
    trust = rules.df / (rules.df + z * z)
    joint = part[..., None] * trust ** ((rules.df + 1) // 2)
    density = jnp.sum(joint, axis=1) + rules.background * scale
    belief = joint * (share[None] / density)[:, None]
    weight = belief * trust * ((rules.df + 1) / rules.df)
    # A component's second derivative of the density, over that density and negated.
    bend = weight * ((rules.df + 3) * trust - (rules.df + 2))
    terms = belief, weight, weight * z, weight * z * z, bend
    part, mass, moment, squares, bend = together(*map(total, terms))
    shift = divide(moment, mass)
    following = _Mixture(
        centre=centre + scale * shift,
        part=jnp.where(mixture.part > 0, jnp.maximum(part, eps), 0),
        scale=jnp.maximum(scale * jnp.sqrt(jnp.abs(_sums(squares - moment * shift))), eps**0.5),
    )
    score = divide(jnp.sum(weight * z, axis=1), share[None] * scale)
    # The mean squared score and the mean curvature agree if the mixture fits. Else take the larger.
    information = dot(score * score, share)[:, None] + jnp.maximum(_sums(bend), eps) / scale**2
    both = jnp.stack([density, jnp.max(joint, axis=1) + rules.background * scale])
    value, classified = dot(jnp.log(scale[None] / both), share)
    classified -= (ENTROPY_WEIGHT - 1) * jnp.sum(part * jnp.log(or_one(part)), axis=1)
    return following, _Likelihood(value, classified, score, information)


def _host(mixture: _Mixture, within: float) -> UInt32[Array, "l k"]:
    """Find for each component the heaviest one within so many scales of it, which may be itself."""
    centre, part, scale = mixture
    near = jnp.abs(centre[:, :, None] - centre[:, None]) <= within * scale[..., None]
    return lax.argmax(jnp.where(near, part[:, None], -1), 2, jnp.uint32)


def _reseeded(mixture: _Mixture, residual: _EachRows, share: Rows, rules: _PilotRules) -> _Mixture:
    """Move a component that repeats another to the row that is farthest from all of them.

    EM draws several onto a large group, and never one across a gap to a small group.
    """
    centre, part, scale = mixture
    slot = lax.broadcasted_iota(jnp.uint32, part.shape, 1)
    spare = (part > 0) & (_host(mixture, rules.same) != slot)
    moves = spare & (slot == lax.argmax(spare, 1, jnp.uint32)[:, None])
    distance = jnp.abs(residual[:, None] - jnp.where(part > 0, centre, jnp.inf)[..., None])
    tame = (share[None] > 0) & (jnp.abs(residual) < rules.wild)
    row = lax.argmax(jnp.where(tame, jnp.min(distance, axis=1), -1), 1, jnp.uint32)
    place = jnp.take_along_axis(residual, row[:, None], axis=1)
    return _Mixture(jnp.where(moves, place, centre), part, scale)


@partial(jax.jit, static_argnames="thorough")
def mixture_pilot(problem: FusedProblem, live: Flag, thorough: bool = False) -> Pilot:
    """Fit the mixtures and keep the best. The penalty only tells which slopes are free.

    A `thorough` search finds more groups, and takes longer than one solve does.
    """
    rules = _PilotRules()
    sizes = np.array(rules.many_components if thorough else rules.few_components)[:, None]
    slot = np.arange(sizes.max(), dtype=np.uint32)[None]
    # The first centres are evenly spread, with about unit variance.
    places = np.where(sizes > slot, 12**0.5 * ((slot + 0.5) / sizes - 0.5), 0)
    problem = lax.stop_gradient(problem)
    (data, norm), share = FusedSetup.of(problem), problem.share
    n, dtype = jnp.sum(problem.weights), share.dtype
    penalized = (norm > 0) & (problem.separable.column_slopes(jnp.zeros_like(norm)) > 0)
    free, counts = (norm > 0) & ~penalized, jnp.asarray(sizes, dtype)

    def mean(values: _EachRows) -> _Each:
        return dot(values, share)[:, None]

    def posterior(prior: _Each, estimate: _EachCoefs, noise: _Each) -> tuple[_EachCoefs, ...]:
        """Return the slopes' means, variances and chances to be nonzero, for normal errors."""
        square = estimate * estimate / noise
        ratio = jnp.maximum(square, rules.least_ratio)  # The slab widens to hold a large slope.
        shrink = 1 - 1 / ratio
        log_odds = jnp.log(prior / (1 - prior)) + (shrink * square - jnp.log(ratio)) / 2
        inclusion = jnp.where(penalized[None], jax.nn.sigmoid(log_odds), free[None].astype(dtype))
        slab = shrink * estimate
        return inclusion * slab, inclusion * (shrink * noise + (1 - inclusion) * slab**2), inclusion

    def step(lanes: _Lanes) -> _Lanes:
        (centre, part, scale), separates = lanes.mixture, lanes.steps == rules.plain_steps
        centre += jnp.where(separates, scale * jnp.asarray(places, dtype), 0)
        scale = jnp.where(separates, scale / counts**0.5, scale)
        left_out = lanes.remainder + lanes.variance * lanes.score
        mixture = _Mixture(centre, part, scale)
        reseeds = (lanes.steps % rules.check_every == 0) & (lanes.steps > rules.check_every)
        mixture = when(reseeds, lambda: _reseeded(mixture, left_out, share, rules), mixture)
        mixture, (value, classified, score, information) = _em_step(mixture, left_out, share, rules)

        score -= mean(score)
        gradient = divide(data.design.correlate(share[None] * score), norm[None])
        estimate, noise = lanes.coef + gradient / information, 1 / (n * information)
        aim, variances, inclusion = posterior(lanes.prior, estimate, noise)
        used = _sums(jnp.where(penalized[None], inclusion, 0))
        variance = jnp.minimum(_sums(variances), rules.most_leverage / information)

        move = aim - lanes.coef
        fitted = data.design.times(divide(move, norm[None]))
        fitted -= mean(fitted)
        # The move takes the columns for uncorrelated, and is cut where they add up to more.
        best_length = divide(_sums(move * move), mean(fitted * fitted), 1.0)
        length = rules.damping * jnp.minimum(best_length, 1)

        # A slope counts half, as leaving one out has already charged for its size.
        parameters = (_sums(inclusion) / 2 + 2 * counts)[:, 0]
        price = parameters * jnp.log(n) / (2 * jnp.maximum(n - parameters, 1))
        value, steps = value + price, lanes.steps + 1
        checks = (steps % rules.check_every == 0) & (steps > rules.plain_steps)
        # A lane could still win if four more stretches like the last would take it below the best.
        projected = value - 4 * (lanes.checked - value)
        moving = jnp.any(projected < jnp.min(value) - rules.settled)
        return _Lanes(
            coef=lanes.coef + length * move,
            inclusion=inclusion,
            remainder=lanes.remainder - length * fitted,
            score=lanes.score + length * (score - lanes.score),
            variance=lanes.variance + length * (variance - lanes.variance),
            mixture=mixture,
            prior=(used + 1) / (jnp.sum(penalized, dtype=dtype) + 1 / rules.first_prior),
            criterion=classified + price,
            checked=jnp.where(checks, value, lanes.checked),
            steps=steps,
            running=(steps < rules.max_steps) & (moving | ~checks),
        )

    ones, present = jnp.ones_like(counts), jnp.asarray(sizes > slot, dtype)
    zeros, y = jnp.zeros((len(counts), problem.width), dtype), ones * data.y[None] / data.spread
    start = _Lanes(
        coef=zeros,
        inclusion=zeros,
        remainder=y,
        score=jnp.zeros_like(y),
        variance=0 * ones,
        mixture=_Mixture(0 * present, present / counts, ones),
        prior=rules.first_prior * ones,
        criterion=ones[:, 0],
        checked=jnp.inf * ones[:, 0],
        steps=jnp.int32(0),
        running=live,
    )
    end = while_loop(lambda lanes: lanes.running, step, start)
    best = lax.argmin(end.criterion, 0, jnp.uint32)
    coef = jnp.where(end.inclusion[best] > 0.5, divide(end.coef[best], norm), 0)
    square = end.mixture.scale[best, 0] ** 2
    # Leave-one-out residuals hold the error of the fit as well as the noise.
    least_variance = (1 - rules.most_leverage) * square
    scale = jnp.sqrt(jnp.maximum(square - end.variance[best, 0], least_variance))
    modes = (sizes > slot) & (_host(end.mixture, rules.one_mode) == slot)
    centres = jnp.where(modes, end.mixture.centre, jnp.inf)[best]
    label = lax.argmin(jnp.abs(end.remainder[best][None] - centres[:, None]), 0, jnp.uint32)
    coef *= data.spread
    intercept = data.intercept(coef) - jnp.sum(share * data.design.times(coef))
    return Pilot(coef, intercept + centres[label] * data.spread, scale * data.spread)
