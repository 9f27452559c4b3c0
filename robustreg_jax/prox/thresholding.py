"""The proximal operators of the separable penalties.

Each returns the global minimizer of `(z - x)² / 2 + step * p(|z|)`, elementwise. For ℓ₁, SCAD and
MCP it lies on one of a few affine pieces. For any other concave p it is found by bisection.

The proximal operator of a penalty on the lengths of groups.

A concave function of a group's length lies below a parabola that touches it at any length r. With
that in its place the prox is a separable one, z(r). So each group has one unknown: the r at which
z(r) has the length r.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Protocol, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ..backend import Compiled
from ..backend.arrays import Coefs, Count, Scalar, cast, host_array, is_traced
from ..backend.control_flow import while_loop
from ..backend.sharding import varying
from ..linalg.arithmetic import divide, epsilon, or_one, slope, taylor
from ..linalg.hessians import GroupIndex, first_positions, group_norms, group_sums
from ..terms import Requirement, number, raise_unless
from .active_set import (
    as_float,
    parameter,
    piecewise,
    scalar_parameter,
    spoiled_by,
    vector_and_weights,
)

Values: TypeAlias = Float[Array, "..."]
_Pieces: TypeAlias = Callable[..., list[tuple[Array, Array]]]
"""Maps |x| and the parameters to (applies, magnitude) pairs. The first that applies wins."""

_CELLS = 32  # A minimum is missed only if a maximum shares its cell, and then it is a shallow one.
_GROUP_CELLS = 24  # A concave penalty can have several such r. They are told apart on a grid.
_MOST_STEPS = 60
_BEYOND = 1.001  # The longest r may be the length of the point itself.


def _soft_pieces(size: Values, lam: Values, step: Values) -> list[tuple[Array, Array]]:
    return [(size > lam * step, size - lam * step)]


def _mcp_pieces(size: Values, lam: Values, a: Values, step: Values) -> list[tuple[Array, Array]]:
    convex = step < a
    # Without convexity the minimizer is 0 or x, whichever has the lower value.
    untouched = size > lam * jnp.sqrt(a * jnp.maximum(a, step))
    firm = divide(a * (size - step * lam), a - step)
    return [(untouched, size), (convex & (size > step * lam), firm)]


def _scad_pieces(size: Values, lam: Values, a: Values, step: Values) -> list[tuple[Array, Array]]:
    convex = step < a - 1
    # Without convexity it jumps to x from the soft threshold, or from 0, where the values meet.
    jump = jnp.where(step < a + 1, (a + 1 + step) / 2, jnp.sqrt(step * (a + 1)))
    untouched = size > lam * jnp.where(convex, a, jump)
    bent = divide((a - 1) * size - step * a * lam, a - 1 - step)
    return [
        (untouched, size),
        (convex & (size > (1 + step) * lam), bent),
        (size > step * lam, size - step * lam),
    ]


@Compiled
def _threshold(pieces: _Pieces, x: Values, *parameters: Values) -> Values:
    def find(x: Values, *parameters: Values) -> list[Array]:
        return [applies for applies, _ in pieces(jnp.abs(x), *parameters)]

    def on_piece(applies: list[Array], x: Values, *parameters: Values) -> Values:
        sizes = [size for _, size in pieces(jnp.abs(x), *parameters)]
        result = jnp.zeros_like(sizes[0])
        for flag, size in zip(applies[::-1], sizes[::-1], strict=True):
            result = jnp.where(flag, jnp.sign(x) * size, result)
        return jnp.where(jnp.isnan(sum(parameters, x)), jnp.nan, result)

    rank = max(values.ndim for values in (x, *parameters))
    arguments = (lax.broadcast_to_rank(v, rank) if v.ndim else v for v in (x, *parameters))
    return piecewise(find, on_piece)(*arguments)


def soft_threshold(x: ArrayLike, lam: ArrayLike, step: ArrayLike = 1.0) -> Values:
    """Soft thresholding, the proximal operator of the lasso.

    It minimizes (z − x)²/2 + step·lam·|z|, and so moves each entry towards zero by step·lam.

    Args:
        x: An array of any shape. The other arguments broadcast against it.
        lam: The penalty's slope at zero.
        step: The weight of the penalty.

    Returns:
        The minimizer, in the shape of x. It is differentiable in all array arguments.

    Example:
        >>> rr.prox.soft_threshold([-3.0, 0.5, 2.0], 1.0).tolist()
        [-2.0, 0.0, 1.0]
    """
    x = as_float(x)
    numbers = parameter("lam", lam, x), parameter("step", step, x)
    return _threshold(_soft_pieces, x, *numbers)


def scad_threshold(
    x: ArrayLike, lam: ArrayLike, a: ArrayLike = 3.7, step: ArrayLike = 1.0
) -> Values:
    """The proximal operator of `SCAD`: the global minimizer of (z − x)²/2 + step·p(|z|).

    Small entries are soft-thresholded, and large ones are kept as they are. It jumps if step ≥ a −
    1.

    Args:
        x: An array of any shape. The other arguments broadcast against it.
        lam: The penalty's slope at zero.
        a: Where p turns flat, in units of lam. It must be above 2.
        step: The weight of the penalty.

    Returns:
        The minimizer, in the shape of x. It is differentiable in all array arguments.
    """
    x = as_float(x)
    numbers = parameter("lam", lam, x), parameter("a", a, x, above=2), parameter("step", step, x)
    return _threshold(_scad_pieces, x, *numbers)


def mcp_threshold(
    x: ArrayLike, lam: ArrayLike, a: ArrayLike = 3.0, step: ArrayLike = 1.0
) -> Values:
    """The proximal operator of `MCP`: the global minimizer of (z − x)²/2 + step·p(|z|).

    That is firm thresholding, which keeps large entries as they are. It is hard if step ≥ a.

    Args:
        x: An array of any shape. The other arguments broadcast against it.
        lam: The penalty's slope at zero.
        a: Where p turns flat, in units of lam. It must be positive.
        step: The weight of the penalty.

    Returns:
        The minimizer, in the shape of x. It is differentiable in all array arguments.
    """
    x = as_float(x)
    numbers = parameter("lam", lam, x), parameter("a", a, x, above=0), parameter("step", step, x)
    return _threshold(_mcp_pieces, x, *numbers)


def concave_threshold(profile: Callable[[Values], Values], x: Values, step: Values) -> Values:
    """Minimize `(z − x)² / 2 + step * profile(|z|)`, elementwise."""
    size, step = jnp.broadcast_arrays(jnp.abs(x), step)

    def rises(z: Values) -> Array:
        return z + step * slope(profile, z) >= size

    def gain(z: Values) -> Values:
        return z * (size - z / 2) - step * profile(z)

    # A minimum lies in each cell where the objective turns from falling to rising.
    cells = lax.iota(size.dtype, _CELLS + 1) / _CELLS
    edges = cells.reshape(-1, *[1] * size.ndim) * size[None]
    rising = jax.vmap(rises)(edges)
    gains = jax.vmap(gain)(edges)
    gains = jnp.where(~rising[:-1] & rising[1:], jnp.maximum(gains[:-1], gains[1:]), -jnp.inf)
    low = lax.stop_gradient(cells[lax.argmax(gains, 0, jnp.uint32)] * size)

    def halve(state: tuple[Values, Values], _: None) -> tuple[tuple[Values, Values], None]:
        low, width = state
        return (jnp.where(rises(low + width / 2), low, low + width / 2), width / 2), None

    start = varying((low, lax.stop_gradient(size) / _CELLS))
    z = lax.stop_gradient(lax.scan(halve, start, length=jnp.finfo(x.dtype).nmant)[0][0])
    # A Newton step from there carries the derivatives.
    _, first, second = taylor(profile, z)
    moved = z - divide(z + step * first - size, lax.stop_gradient(1 + step * second))
    wins = (gain(z) > 0) & (jnp.max(gains, axis=0) > -jnp.inf)
    return jnp.where(wins, jnp.sign(x) * moved, 0 * x)


class GroupTerm(Protocol):
    """What the prox needs of a penalty."""

    @property
    def convex(self) -> bool: ...

    @property
    def group_index(self) -> GroupIndex: ...

    def prox_at(self, length: Coefs, point: Coefs, step: Coefs) -> Coefs:
        """z(r)."""
        ...

    def parts(self, coef: Coefs) -> Coefs:
        """Each coefficient's share of the penalty."""
        ...

    def null(self, like: Coefs) -> Coefs:
        """The feasible point that is nearest to zero."""
        ...


def _excess(term: GroupTerm, point: Coefs, step: Coefs, length: Coefs) -> Coefs:
    """r/‖z(r)‖ − 1, which for equal steps is linear in r. It rises through zero at a minimum."""
    own = group_norms(term.prox_at(length, point, step), term.group_index)
    return divide(length, own, 2.0) - 1


def _lengths(*arguments: Any) -> Coefs:
    """Of the groups of the prox."""
    term, point, step = lax.stop_gradient(arguments)
    groups, eps, null = term.group_index, epsilon(point), term.null(point)
    top = _BEYOND * or_one(group_norms(jnp.maximum(jnp.abs(point), jnp.abs(null)), groups))
    excess, cells = partial(_excess, term, point, step), 1 if term.convex else _GROUP_CELLS

    def cost(z: Coefs) -> Coefs:
        return group_sums(divide(z * (z / 2 - point), step) + term.parts(z), groups)

    edges = jnp.maximum(lax.iota(point.dtype, cells + 1) / cells, eps)[:, None] * top[None]
    rising = jax.vmap(excess)(edges) >= 0
    turns, low, high = ~rising[:-1] & rising[1:], edges[0], edges[1]
    if cells > 1:
        costs = jax.vmap(lambda length: cost(term.prox_at(length, point, step)))(edges)
        costs = jnp.where(turns, jnp.minimum(costs[:-1], costs[1:]), jnp.inf)
        cell = lax.argmin(costs, 0, jnp.int32)[None]
        low, high = (jnp.take_along_axis(edges, cell + side, 0)[0] for side in (0, 1))
    found = jnp.any(turns, axis=0)

    def narrow(state: tuple[Coefs, Coefs, Coefs, Count]) -> tuple[Coefs, Coefs, Coefs, Count]:
        length, low, high, left = state
        value, rate = jax.jvp(excess, (length,), (jnp.ones_like(length),))
        low, high = jnp.where(value < 0, length, low), jnp.where(value < 0, high, length)
        new = length - divide(value, rate, jnp.inf)
        new = jnp.where((new >= low) & (new <= high), new, (low + high) / 2)
        moves = found & (jnp.abs(new - length) > eps**0.75 * top)
        return new, low, high, jnp.where(jnp.any(moves), left - 1, 0)

    start = high, low, high, jnp.int32(_MOST_STEPS)
    length = while_loop(lambda state: state[3] > 0, narrow, start)[0]
    if cells > 1:
        found &= ~rising[0] | (cost(term.prox_at(length, point, step)) < cost(null))
    return jnp.where(found, length, 0)


def _at_lengths(found: Coefs, term: GroupTerm, point: Coefs, step: Coefs) -> Coefs:
    """Newton steps that go nowhere carry the derivatives, each those of one more order."""
    excess, length = partial(_excess, term, point, step), or_one(found)
    value, rate = lax.stop_gradient(jax.jvp(excess, (length,), (jnp.ones_like(length),)))
    for _ in range(2):
        length -= jnp.where(found > 0, divide(excess(length) - value, rate), 0)
    return jnp.where(found > 0, term.prox_at(length, point, step), term.null(point) + 0 * point)


group_prox = piecewise(_lengths, _at_lengths)
"""Minimize Σ (z − point)²/(2·step) + the penalty, given a `GroupTerm`, the point and the steps."""


def group_labels(groups: Any) -> tuple[Array, Array]:
    """From any labels: a `GroupIndex`, and the size of each entry's group. Both are floats."""
    traced = is_traced(groups)
    labels = jnp.asarray(groups) if traced else host_array(groups)
    if labels.ndim != 1 or not labels.size:
        raise ValueError(
            f"groups must hold one label for each column, but has shape {labels.shape}"
        )
    if traced:
        own = jnp.unique(lax.stop_gradient(labels), return_inverse=True, size=labels.size)[1]
        index = first_positions(own, labels.size)
        return number(index), group_sums(jnp.ones(labels.size), index)
    if labels.dtype.kind == "f":
        raise_unless([Requirement("groups", labels, labels % 1 == 0, "whole numbers")])
    if any(label is None or label != label for label in labels.tolist()):
        raise ValueError("groups must have no missing label")
    _, first, own, counts = np.unique(labels, True, True, True)
    return number(first[own]), number(counts[own])


class _GroupLasso(eqx.Module):
    single: Scalar
    weight: Coefs
    groups: Coefs

    convex: ClassVar[bool] = True

    @property
    def group_index(self) -> GroupIndex:
        return self.groups.astype(jnp.uint32)

    def prox_at(self, length: Coefs, point: Coefs, step: Coefs) -> Coefs:
        return soft_threshold(point, self.single, step) * length / (length + step * self.weight)

    def null(self, like: Coefs) -> Coefs:
        return jnp.zeros_like(like)


@Compiled
def _group_threshold(
    x: Coefs, groups: Coefs, counts: Coefs, lam: Scalar, step: Scalar, sparse: Scalar
) -> Coefs:
    term = _GroupLasso(sparse * lam, (1 - sparse) * lam * jnp.sqrt(counts), groups)
    x = jnp.where(sparse <= 1, spoiled_by(x, lam + step), jnp.nan)
    return group_prox(term, x, jnp.full_like(x, step))


def group_threshold(
    x: ArrayLike, lam: ArrayLike, groups: ArrayLike, step: ArrayLike = 1.0, sparse: ArrayLike = 0.0
) -> Coefs:
    """The proximal operator of the group lasso, `Grouped(L1(lam), groups, sparse)`.

    It shortens each group g by step·lam·√|g|, and so sets a short one to zero.

    Args:
        x: A vector.
        lam: The strength λ.
        groups: A label for each entry.
        step: The weight of the penalty.
        sparse: From 0 to 1: the share of the plain lasso, by which x is thresholded first.

    Returns:
        The minimizer, in the shape of x. It is differentiable in x, `lam`, `step` and `sparse`.

    Example:
        >>> rr.prox.group_threshold([0.3, 5.0, 0.4], 1.0, [0, 1, 0]).tolist()
        [0.0, 4.0, 0.0]
    """
    x, labels = vector_and_weights(x, None)[0], group_labels(groups)
    if labels[0].shape != x.shape:
        raise ValueError(f"groups has {labels[0].size} labels, but x has {x.size} entries")
    given = {"lam": lam, "step": step, "sparse": sparse}
    numbers = [scalar_parameter(name, value, x) for name, value in given.items()]
    if not is_traced(numbers[2]) and host_array(numbers[2]) > 1:
        raise ValueError("sparse must be at most 1")
    return _group_threshold(x, *cast(labels, x.dtype), *numbers)
