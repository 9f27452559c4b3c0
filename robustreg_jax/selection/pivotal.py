"""The pivotal λ of the rank lasso (Wang, Peng, Bradic, Li and Wu 2020).

At the true coefficients the residuals' ranks are a random permutation, whatever the noise. So the
size of the loss's gradient there can be simulated from X alone, and λ set just above it.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..backend import Compiled, in_trace
from ..backend.arrays import Rows, Scalar, cast, on_host
from ..backend.control_flow import over_batches
from ..call import check_scalars, random_key, takes_frames
from ..data.buckets import bucket
from ..data.data import NO_RESPONSE, numeric, read_data
from ..data.design import Design, refuse_identity
from ..data.padding import Padding, can_pad
from ..fit.standardize import distinct_rows
from ..linalg.arithmetic import divide
from ..linalg.random import stable_keys, stable_uniform
from ..linalg.sorting import argsort, unsort
from ..linalg.sums import segment_sums
from ..penalties import L1, Grouped, Penalty
from ..problem.linear import solver_weights, weight_requirements
from ..terms import Requirement, above, all_hold, positive_integer, raise_unless

LEVEL, MARGIN, DRAWS = 0.9, 1.01, 500
_MOST_RANKED = 1024  # Beyond this many rows, uniform draws are as good as their ranks.
_BATCH_ENTRIES = 2**20  # Bounds the memory of one batch of draws.


def simulate_lambda(
    X: Design, weights: Rows, penalty: Penalty, key: PRNGKeyArray, level: Scalar | float, draws: int
) -> Scalar:
    """The `level` quantile of the penalty's `lambda_max` for the gradient at the truth."""
    (n, p), total, dtype = X.shape, jnp.sum(weights), weights.dtype
    share = weights / total
    X = X.rescaled(weights, X.robust_origin(share))
    X = X.rescaled(weights, X.correlate(share))
    draw_key = jax.random.fold_in(key, 1)
    # A distinct row gets the same random numbers however the rows are arranged or repeated.
    row = distinct_rows(X, jnp.zeros_like(weights), weights)[0]
    mass = segment_sums(weights, row)
    distinct = jnp.sum(mass > 0, dtype=dtype)
    row_keys = stable_keys(draw_key, n)
    # A row's scores have this variance, and the sum for a repeated row has `mass` times as much.
    deviation = jnp.sqrt((total + 1) / (3 * (total - 1)))

    def gradient_size(draw: Array) -> Scalar:
        uniform = stable_uniform(
            jax.vmap(lambda key: jax.random.fold_in(key, draw))(row_keys), dtype
        )
        single = (2 * uniform - 1) * 3**0.5
        if n <= _MOST_RANKED:
            rank = unsort(lax.iota(dtype, n), argsort(jnp.where(mass > 0, uniform, 2)))
            single = divide(2 * rank + 1 - distinct, jnp.sqrt((distinct * distinct - 1) / 3))
        standard = jnp.where(mass < 2, single, jax.scipy.special.ndtri(uniform))
        score = deviation * divide(standard, jnp.sqrt(mass))[row]
        return penalty.lambda_max(X.correlate(share * score))

    sizes = over_batches(
        jax.vmap(gradient_size), draws, 1 if X.sparse else max(8, _BATCH_ENTRIES // max(n, p))
    )
    position = level * (draws - 1)
    weight = jnp.maximum(1 - jnp.abs(lax.iota(dtype, draws) - position), 0)
    return jnp.sum(weight * sizes[argsort(sizes)])


def _requirements(numbers: tuple[Penalty, Array, Array], weights: Array) -> list[Requirement]:
    penalty, level, margin = numbers
    return [
        *weight_requirements(weights),
        *penalty.requirements(),
        Requirement("level", level, (level > 0) & (level < 1), "between 0 and 1"),
        above("margin", margin, 0),
    ]


@Compiled
def _pivotal_lambda(
    X: Design, weights: Rows, numbers: tuple[Penalty, Array, Array], key: PRNGKeyArray, draws: int
) -> Scalar:
    valid = all_hold(_requirements(numbers, weights))  # If X is not finite, λ is NaN anyway.
    X, weights, (penalty, level, margin) = lax.stop_gradient((X, weights, numbers))
    lam = margin * simulate_lambda(X, solver_weights(weights), penalty, key, level, draws)
    return jnp.where(valid, lam, jnp.nan)


@takes_frames
def pivotal_lambda(
    X: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    factor: ArrayLike = 1.0,
    groups: ArrayLike | None = None,
    sparse: ArrayLike = 0.0,
    level: ArrayLike = LEVEL,
    margin: ArrayLike = MARGIN,
    draws: int = DRAWS,
    key: PRNGKeyArray | None = None,
) -> Float[Array, ""]:
    """The λ for `Rank()` with `L1` that needs no tuning and no knowledge of the noise.

    It is `margin` times the `level` quantile of ‖Xᵀ(2π − (n + 1))‖∞ / (n(n − 1)) over `draws`
    random permutations π. It is treated as a constant by `grad`, and is NaN for bad input inside a
    trace.

    Args:
        X: The design, as it will be passed to `solve`.
        weights: Frequencies, as in `solve`.
        factor: The penalty's factors. Each column's term is divided by its own.
        groups: Those of `Grouped(L1(), groups, sparse)`, whose own dual norm then takes the place
            of the largest entry.
        sparse: Likewise.
        level: The probability that the truth satisfies the optimality conditions.
        margin: A safety factor.
        draws: The number of permutations.
        key: `None` is a fixed key.

    Returns:
        That λ, as a scalar.

    Example:
        >>> X, y, truth = rr.datasets.rank_example(2, n=150, p=40)
        >>> solution = rr.solve(X, y, rr.Rank(), rr.L1(rr.pivotal_lambda(X)))
        >>> bool((solution.coef[:3] > 1).all())
        True
    """
    if X is None:
        refuse_identity()
    data = read_data(X, NO_RESPONSE, weights)
    shape, dtype = data.X.shape, data.dtype
    given = {"factor": factor, "level": level, "margin": margin}
    numbers = tuple(numeric(name, value) for name, value in given.items())
    for name, value in zip(given, numbers, strict=True):
        if value.shape not in ((), shape[1:] if name == "factor" else ()):
            raise ValueError(f"{name} has the wrong shape, {value.shape}, for X of shape {shape}")
    draws, penalty = positive_integer("draws", draws), L1(1.0, factor=numbers[0])
    penalty = penalty if groups is None else Grouped(penalty, groups, sparse)
    penalty.check_width(shape[1])
    check_scalars("penalty", penalty)
    numbers = penalty, *numbers[1:]
    if not (traced := in_trace(data, numbers, key)):
        data.X.check_finite()
        raise_unless(_requirements(*on_host((numbers, data.weights))))  # pyright: ignore[reportArgumentType]
    data, padding = data.shifted(True, False, dtype)[0], Padding.none(shape)
    if not traced and can_pad(data):
        padding = Padding(padding.given, bucket(*shape), True)
        penalty = penalty._widened(shape[1], padding.shape[1], False)
    data, numbers = padding.data(data, dtype), cast((penalty, *numbers[1:]), dtype)
    return _pivotal_lambda(data.X, data.weights, numbers, random_key(key), draws)
