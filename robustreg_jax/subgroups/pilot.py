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

from ..backend.arrays import CoefMask, Coefs, Count, Flag, Rows, Scalar
from ..backend.control_flow import when, while_loop
from ..linalg.arithmetic import divide, epsilon, or_one
from ..linalg.sums import dot, together, total
from .optimality import FusedSetup
from .problem import FusedProblem

_FEW, _MANY = (1, 2, 3, 4, 6), (1, 2, 3, 4, 5, 6, 8, 10)
"""The numbers of components to try."""
_T_DF = 7  # Odd, so that the density is a whole power. Heavier tails blur the outer groups.
_PLAIN_STEPS = 12  # With all components in one place, before they part.
_MOST_STEPS = 200
_SETTLED = 1e-3  # It ends once no lane is on its way to beat the best by this much for each row.
_CHECK = 16
_DAMPING = 0.7  # The part of a step that is taken. Whole steps oscillate on correlated columns.
_FIRST_PRIOR = 0.1  # Later it counts as one slope among ten.
_LEAST_RATIO = 8  # Of the variances of an estimate under the slab and under the spike.
_MOST_LEVERAGE = 0.8  # Of a row, on average. At 1 a leave-one-out residual is infinite.
_SAME = 1.0  # In scales. Components this close add nothing to the shape of one.
_ONE_MODE = 2.0  # In scales. Components this close have no valley between them.
_WILD = 10.0  # In spreads of y. No component is moved to a row beyond.
_FARTHEST = 1e3  # In scales. The density beyond would underflow.
ENTROPY_WEIGHT = 1.1
"""Of the labels. At 1, cutting flat noise in two would gain in scale just what it costs."""
_BACKGROUND = 1e-3  # A flat density, in spreads of y, that takes up the wild rows.

_Each: TypeAlias = Float[Array, "l 1"]
_EachCoefs: TypeAlias = Float[Array, "l p"]
_EachRows: TypeAlias = Float[Array, "l n"]


class Pilot(NamedTuple):
    """The slopes, each row's nearest centre, and the scale of the noise within a group."""

    coef: Coefs
    mu: Rows
    scale: Scalar


class _Mixture(NamedTuple):
    centre: Float[Array, "l k"]
    part: Float[Array, "l k"]
    scale: _Each


class _Likelihood(NamedTuple):
    value: Float[Array, " l"]
    """The mean negative log-likelihood."""
    classified: Float[Array, " l"]
    """The same with each row in its likeliest component, which costs more where they overlap."""
    score: _EachRows
    information: _Each
    """Fisher's, of one row about its fitted value."""


class _Posterior(NamedTuple):
    mean: _EachCoefs
    variance: _EachCoefs
    inclusion: _EachCoefs


class _Lanes(NamedTuple):
    """In units of the columns' deviations and of the spread of y."""

    coef: _EachCoefs
    inclusion: _EachCoefs
    remainder: _EachRows
    score: _EachRows
    variance: _Each
    """Of a fitted value. Times a row's score, it is how far that row has moved its own fit."""
    mixture: _Mixture
    prior: _Each
    """The probability that a penalized slope is not zero."""
    criterion: Float[Array, " l"]
    checked: Float[Array, " l"]
    steps: Count
    running: Flag


def _sums(values: Float[Array, "l m"]) -> _Each:
    return jnp.sum(values, axis=1, keepdims=True)


def _em_step(mixture: _Mixture, residual: _EachRows, share: Rows) -> tuple[_Mixture, _Likelihood]:
    """The next mixture, and the likelihood under this one."""
    (centre, part, scale), eps = mixture, epsilon(share)
    z = jnp.clip((residual[:, None] - centre[..., None]) / scale[..., None], -_FARTHEST, _FARTHEST)
    trust = _T_DF / (_T_DF + z * z)
    joint = part[..., None] * trust ** ((_T_DF + 1) // 2)
    density = jnp.sum(joint, axis=1) + _BACKGROUND * scale
    belief = joint * (share[None] / density)[:, None]
    weight = belief * trust * ((_T_DF + 1) / _T_DF)
    # A component's second derivative of the density, over that density and negated.
    bend = weight * ((_T_DF + 3) * trust - (_T_DF + 2))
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
    both = jnp.stack([density, jnp.max(joint, axis=1) + _BACKGROUND * scale])
    value, classified = dot(jnp.log(scale[None] / both), share)
    classified -= (ENTROPY_WEIGHT - 1) * jnp.sum(part * jnp.log(or_one(part)), axis=1)
    return following, _Likelihood(value, classified, score, information)


def _host(mixture: _Mixture, within: float) -> UInt32[Array, "l k"]:
    """For each component, the heaviest one within so many scales of it, which may be itself."""
    centre, part, scale = mixture
    near = jnp.abs(centre[:, :, None] - centre[:, None]) <= within * scale[..., None]
    return lax.argmax(jnp.where(near, part[:, None], -1), 2, jnp.uint32)


def _reseeded(mixture: _Mixture, residual: _EachRows, share: Rows) -> _Mixture:
    """Move a component that repeats another to the row that is farthest from all of them.

    EM draws several onto a large group, and never one across a gap to a small group.
    """
    centre, part, scale = mixture
    slot = lax.broadcasted_iota(jnp.uint32, part.shape, 1)
    spare = (part > 0) & (_host(mixture, _SAME) != slot)
    moves = spare & (slot == lax.argmax(spare, 1, jnp.uint32)[:, None])
    distance = jnp.abs(residual[:, None] - jnp.where(part > 0, centre, jnp.inf)[..., None])
    tame = (share[None] > 0) & (jnp.abs(residual) < _WILD)
    row = lax.argmax(jnp.where(tame, jnp.min(distance, axis=1), -1), 1, jnp.uint32)
    place = jnp.take_along_axis(residual, row[:, None], axis=1)
    return _Mixture(jnp.where(moves, place, centre), part, scale)


def _posterior(
    prior: _Each, estimate: _EachCoefs, noise: _Each, free: CoefMask, penalized: CoefMask
) -> _Posterior:
    """Of slopes that are estimated with normal errors of the variance `noise`."""
    square = estimate * estimate / noise
    ratio = jnp.maximum(square, _LEAST_RATIO)  # The slab widens to hold a large slope.
    shrink = 1 - 1 / ratio
    odds = jnp.log(prior / (1 - prior)) + (shrink * square - jnp.log(ratio)) / 2
    inclusion = jax.nn.sigmoid(odds)
    inclusion = jnp.where(penalized[None], inclusion, free[None].astype(inclusion.dtype))
    mean = shrink * estimate
    variance = inclusion * (shrink * noise + (1 - inclusion) * mean * mean)
    return _Posterior(inclusion * mean, variance, inclusion)


@partial(jax.jit, static_argnames="thorough")
def mixture_pilot(problem: FusedProblem, live: Flag, thorough: bool = False) -> Pilot:
    """It uses the penalty only to tell which slopes are free.

    A `thorough` search finds more groups, and takes longer than one solve does.
    """
    sizes = np.array(_MANY if thorough else _FEW)[:, None]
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

    def step(lanes: _Lanes) -> _Lanes:
        (centre, part, scale), parts = lanes.mixture, lanes.steps == _PLAIN_STEPS
        centre += jnp.where(parts, scale * jnp.asarray(places, dtype), 0)
        scale = jnp.where(parts, scale / counts**0.5, scale)
        left_out = lanes.remainder + lanes.variance * lanes.score
        mixture = _Mixture(centre, part, scale)
        reseeds = (lanes.steps % _CHECK == 0) & (lanes.steps > _CHECK)
        mixture = when(reseeds, lambda: _reseeded(mixture, left_out, share), mixture)
        mixture, likelihood = _em_step(mixture, left_out, share)
        value, classified, score, information = likelihood

        score -= mean(score)
        gradient = divide(data.design.correlate(share[None] * score), norm[None])
        estimate, noise = lanes.coef + gradient / information, 1 / (n * information)
        posterior = _posterior(lanes.prior, estimate, noise, free, penalized)
        used = _sums(jnp.where(penalized[None], posterior.inclusion, 0))
        variance = jnp.minimum(_sums(posterior.variance), _MOST_LEVERAGE / information)

        move = posterior.mean - lanes.coef
        fitted = data.design.times(divide(move, norm[None]))
        fitted -= mean(fitted)
        # The move takes the columns for uncorrelated, and is cut where they add up to more.
        length = _DAMPING * jnp.minimum(divide(_sums(move * move), mean(fitted * fitted), 1.0), 1)

        # A slope counts half, as leaving one out has already charged for its size.
        parameters = (_sums(posterior.inclusion) / 2 + 2 * counts)[:, 0]
        price = parameters * jnp.log(n) / (2 * jnp.maximum(n - parameters, 1))
        value, steps = value + price, lanes.steps + 1
        checks = (steps % _CHECK == 0) & (steps > _PLAIN_STEPS)
        moving = jnp.any(value - 4 * (lanes.checked - value) < jnp.min(value) - _SETTLED)
        return _Lanes(
            coef=lanes.coef + length * move,
            inclusion=posterior.inclusion,
            remainder=lanes.remainder - length * fitted,
            score=lanes.score + length * (score - lanes.score),
            variance=lanes.variance + length * (variance - lanes.variance),
            mixture=mixture,
            prior=(used + 1) / (jnp.sum(penalized, dtype=dtype) + 1 / _FIRST_PRIOR),
            criterion=classified + price,
            checked=jnp.where(checks, value, lanes.checked),
            steps=steps,
            running=(steps < _MOST_STEPS) & (moving | ~checks),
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
        prior=_FIRST_PRIOR * ones,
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
    scale = jnp.sqrt(jnp.maximum(square - end.variance[best, 0], (1 - _MOST_LEVERAGE) * square))
    modes = (sizes > slot) & (_host(end.mixture, _ONE_MODE) == slot)
    centres = jnp.where(modes, end.mixture.centre, jnp.inf)[best]
    label = lax.argmin(jnp.abs(end.remainder[best][None] - centres[:, None]), 0, jnp.uint32)
    coef *= data.spread
    level = data.intercept(coef) - jnp.sum(share * data.design.times(coef))
    return Pilot(coef, level + centres[label] * data.spread, scale * data.spread)
