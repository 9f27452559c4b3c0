"""The proximal operators of the penalties on single coefficients and on the lengths of groups.

Each returns the global minimizer of `(z - x)² / 2 + step * p(|z|)`. For ℓ₁, SCAD and MCP it lies on
one of a few affine pieces. For any other concave p, `lowest_minimum` searches for it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ..backend import Compiled
from ..backend.arrays import Coefs, Scalar, cast, host_array, is_traced
from ..linalg.arithmetic import divide, epsilon, slope, value_and_slope
from ..linalg.hessians import first_positions, group_norms, group_sums
from ..linalg.iterative import differentiable_root, find_root
from ..terms import Requirement, number, raise_unless
from .active_set import as_float, parameter, piecewise, scalar_parameter, vector_and_weights

Values: TypeAlias = Float[Array, "..."]
_Pieces: TypeAlias = Callable[..., list[tuple[Array, Array]]]
"""It maps |x| and the parameters to (applies, magnitude) pairs. The first that applies wins."""

_CELLS = 32  # A minimum is missed only if a maximum shares its cell, and then it is a shallow one.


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
        lam, step = parameters[0], parameters[-1]
        result = jnp.where((x == 0) & (lam * step == 0), x, result)  # There is no kink to hold it.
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

    Small entries are soft-thresholded, and large ones are kept as they are. It jumps if
    step ≥ a − 1.

    Args:
        x: An array of any shape. The other arguments broadcast against it.
        lam: The penalty's slope at zero.
        a: Where p turns flat, in units of lam. It must be above 2.
        step: The weight of the penalty.

    Returns:
        The minimizer, in the shape of x. It is differentiable in all array arguments.
    """
    x = as_float(x)
    numbers = parameter("lam", lam, x), parameter("a", a, x, bound=2), parameter("step", step, x)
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
    numbers = parameter("lam", lam, x), parameter("a", a, x, bound=0), parameter("step", step, x)
    return _threshold(_mcp_pieces, x, *numbers)


def lowest_minimum(
    rising: Callable[[Values], Values],
    cost: Callable[[Values], Values],
    longest: Values,
    cost_at_zero: Values,
    convex: bool = False,
) -> Values:
    """Find for each entry the length from 0 to `longest` that has the least cost.

    `rising` has the sign of the cost's slope. A concave penalty can leave several local minima,
    which are told apart on a grid. The result has no derivatives.
    """
    cells, eps = 1 if convex else _CELLS, epsilon(longest)
    grid = jnp.maximum(lax.iota(longest.dtype, cells + 1) / cells, eps)
    edges = grid.reshape(-1, *[1] * longest.ndim) * longest[None]
    rises = jax.vmap(rising)(edges) >= 0
    # A minimum lies in each cell where the cost turns from falling to rising.
    turns, low, high = ~rises[:-1] & rises[1:], edges[0], edges[1]
    if not convex:
        costs = jax.vmap(cost)(edges)
        costs = jnp.where(turns, jnp.minimum(costs[:-1], costs[1:]), jnp.inf)
        cell = lax.argmin(costs, 0, jnp.uint32)
        low, high = grid[cell] * longest, grid[cell + 1] * longest
    found = jnp.any(turns, axis=0)
    searched = partial(value_and_slope, lambda length: jnp.where(found, rising(length), 0))
    length = find_root(searched, high, (low, high), eps**0.75 * longest)
    if not convex:  # If the cost rises from zero, then zero is a local minimum too.
        found &= ~rises[0] | (cost(length) < cost_at_zero)
    return lax.stop_gradient(jnp.where(found, length, 0))


def concave_threshold(profile: Callable[[Values], Values], x: Values, step: Values) -> Values:
    """Minimize `(z − x)² / 2 + step * profile(|z|)`, elementwise."""
    size, step = jnp.broadcast_arrays(jnp.abs(x), step)

    def rising(z: Values) -> Values:
        return z - size + step * slope(profile, z)

    def cost(z: Values) -> Values:
        return z * (z / 2 - size) + step * profile(z)

    z = lowest_minimum(rising, cost, size, jnp.zeros_like(size))
    no_kink = (step * slope(profile, 0 * size) == 0).astype(x.dtype)
    return jnp.where(z > 0, jnp.sign(x) * differentiable_root(rising, z), no_kink * x)


def group_labels(groups: Any) -> tuple[Array, Array]:
    """Turn any labels into a `GroupIndex` and the size of each entry's group, both as floats."""
    traced = is_traced(groups)
    labels = jnp.asarray(groups) if traced else host_array(groups)
    if labels.ndim != 1 or not labels.size:
        raise ValueError(
            f"groups must hold one label for each column, but has shape {labels.shape}"
        )
    if traced:
        group = jnp.unique(lax.stop_gradient(labels), return_inverse=True, size=labels.size)[1]
        index = first_positions(group, labels.size)
        return number(index), group_sums(jnp.ones(labels.size), index)
    if labels.dtype.kind == "f":
        raise_unless([Requirement("groups", labels, labels % 1 == 0, "whole numbers")])
    if any(label is None or label != label for label in labels.tolist()):
        raise ValueError("groups must have no missing label")
    _, first, group, counts = np.unique(labels, True, True, True)
    return number(first[group]), number(counts[group])


@Compiled
def _group_threshold(
    x: Coefs, groups: Coefs, counts: Coefs, lam: Scalar, step: Scalar, sparse: Scalar
) -> Coefs:
    x = soft_threshold(jnp.where(sparse <= 1, x, jnp.nan), sparse * lam, step)
    length = group_norms(x, groups.astype(jnp.uint32))
    edge = (1 - sparse) * lam * jnp.sqrt(counts)
    has_no_kink = (edge * step == 0).astype(x.dtype)
    return x * divide(soft_threshold(length, edge, step), length, has_no_kink)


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
