"""The pivotal λ of the rank lasso (Wang, Peng, Bradic, Li and Wu 2020).

At the true coefficients the residuals' ranks are a random permutation, whatever the noise. So the
size of the loss's gradient there can be simulated from X alone, and λ set just above it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..backend import EntryPoint
from ..backend.arrays import AnyArray, RowIndex, Rows, Scalar, cast, on_host
from ..backend.control_flow import over_batches
from ..backend.sharding import varying
from ..call import Options, Settings, is_valid, prepare
from ..data.data import scalar
from ..data.design import Design, refuse_identity
from ..data.frames import numeric
from ..entry import read_inputs
from ..linalg.arithmetic import Ulps, divide, rounding
from ..linalg.random import Key, branch, branches, read_key, seed_of, uniform
from ..linalg.sorting import argsort, unsort
from ..linalg.sums import running_count, segment_sums
from ..losses import Rank
from ..penalties import L1, Grouped, Penalty
from ..problem.linear import Problem, solver_weights
from ..terms import Requirement, above, all_hold, positive_integer, probability, raise_unless
from .criteria import COVERAGE

MARGIN, DRAWS = 1.01, 500  # These are the defaults of Wang et al. (2020).
_MOST_RANKED = 1024  # Beyond this many rows, uniform draws are as good as their ranks.
_BATCH_ENTRIES = 2**20  # Bounds the memory of one batch of draws.


def distinct_rows(X: Design, y: Rows, weights: Rows) -> tuple[RowIndex, RowIndex]:
    """Sort the rows of a centred X by two signatures and y, and compare neighbours.

    Return for each row the number of its distinct row, and its position in that order.
    """
    # Lengths are blind to the order and signs of the columns. A projection breaks their ties.
    direction = 2 * uniform(branches(jnp.uint32(0), X.shape[1])) - 1
    length = jnp.where(weights > 0, X.row_sums(jnp.square), jnp.nan)
    signatures = length, X.row_sums(jnp.multiply, direction.astype(y.dtype)), y
    position = lax.iota(jnp.uint32, y.size)
    length, side, y, order = lax.sort(varying((*signatures, position)), num_keys=len(signatures))
    slack = rounding(jnp.ones_like(length), Ulps.sum)
    same_length = length - jnp.roll(length, 1) <= slack * length
    same_side = jnp.abs(side - jnp.roll(side, 1)) <= slack * jnp.sqrt(length)
    is_copy = same_length & same_side & (y == jnp.roll(y, 1)) & (position > 0)
    return unsort(running_count(~is_copy) - 1, order), unsort(position, order)


def simulate_lambda(
    X: Design, weights: Rows, penalty: Penalty, key: Key, level: Scalar | float, draws: int
) -> Scalar:
    """Return the `level` quantile of the penalty's `lambda_max` for the gradient at the truth."""
    (n, p), total, dtype = X.shape, jnp.sum(weights), weights.dtype
    share = weights / total
    X = X.rescaled(weights, X.robust_origin(share))
    X = X.rescaled(weights, X.correlate(share))
    # A distinct row gets the same random numbers however the rows are arranged or repeated.
    row = distinct_rows(X, jnp.zeros_like(weights), weights)[0]
    mass = segment_sums(weights, row)
    distinct = jnp.sum(mass > 0, dtype=dtype)
    seeds = branches(seed_of(key), n)
    # A row's scores have this variance, and the sum for a repeated row has `mass` times as much.
    deviation = jnp.sqrt((total + 1) / (3 * (total - 1)))

    def gradient_size(draw: Array) -> Scalar:
        places = uniform(branch(seeds, draw)).astype(dtype)
        single = (2 * places - 1) * 3**0.5
        if n <= _MOST_RANKED:
            rank = unsort(lax.iota(dtype, n), argsort(jnp.where(mass > 0, places, 2)))
            single = divide(2 * rank + 1 - distinct, jnp.sqrt((distinct * distinct - 1) / 3))
        standard = jnp.where(mass < 2, single, jax.scipy.special.ndtri(places))
        score = deviation * divide(standard, jnp.sqrt(mass))[row]
        return penalty.lambda_max(X.correlate(share * score))

    sizes = over_batches(
        jax.vmap(gradient_size), draws, 1 if X.sparse else max(8, _BATCH_ENTRIES // max(n, p))
    )
    position = level * (draws - 1)
    weight = jnp.maximum(1 - jnp.abs(lax.iota(dtype, draws) - position), 0)
    return jnp.sum(weight * sizes[argsort(sizes)])


def _requirements(level: AnyArray, margin: AnyArray) -> list[Requirement]:
    return [probability("level", level), above("margin", margin, 0)]


@EntryPoint
def _pivotal_lambda(
    problem: Problem, settings: Settings, numbers: tuple[Scalar, Scalar], key: Key, draws: int
) -> Scalar:
    valid = is_valid(problem, settings) & all_hold(_requirements(*numbers))
    problem, (level, margin) = lax.stop_gradient((problem, numbers))
    weights = solver_weights(problem.weights)
    lam = margin * simulate_lambda(problem.X, weights, problem.separable, key, level, draws)
    return jnp.where(valid, lam, jnp.nan)  # If X is not finite, λ is NaN anyway.


def pivotal_lambda(
    X: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    factor: ArrayLike = 1.0,
    groups: ArrayLike | None = None,
    sparse: ArrayLike = 0.0,
    level: ArrayLike = COVERAGE,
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
    penalty = L1(1.0, factor=numeric("factor", factor))
    penalty = penalty if groups is None else Grouped(penalty, groups, sparse)
    # The result does not depend on y, for which Booleans leave the precision to X.
    inputs = read_inputs(X, np.zeros(np.shape(X)[:1], bool), Rank(), penalty, weights, None)
    call = prepare(inputs, Options(key=key), level, margin, centres=True)
    numbers = cast((scalar("level", level), scalar("margin", margin)), call.problem.y.dtype)
    if not call.traced:
        inputs.data.X.check_finite()
        raise_unless(_requirements(*on_host(numbers)))
    draws = positive_integer("draws", draws)
    return _pivotal_lambda(call.problem, call.settings, numbers, read_key(key), draws)
