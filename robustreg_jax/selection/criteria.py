"""Choose λ without holding rows out: by an information criterion, or by what noise alone reaches.

At the true coefficients the residuals' ranks are a random permutation, whatever the noise. So the
size of the rank loss's gradient there can be simulated from X alone. The *pivotal* λ lies just
above it (Wang, Peng, Bradic, Li and Wu 2020).
"""

from collections.abc import Callable
from functools import partial
from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..backend import StoredProgram
from ..backend.arrays import AnyArray, Coefs, Count, RowIndex, Rows, Scalar, cast, on_host
from ..backend.control_flow import over_batches, take, when
from ..backend.devices import varying
from ..call import Options, Settings, is_valid, prepare
from ..data.data import scalar
from ..data.design import Design, refuse_identity
from ..data.frames import numeric
from ..data.operator import is_operator
from ..entry import read_inputs
from ..linalg.arithmetic import Ulps, divide, epsilon, or_one, rounding
from ..linalg.hessians import weighted_gram
from ..linalg.quantiles import MAD_TO_SIGMA, median
from ..linalg.random import Key, Seed, branch, branches, read_key, seed_of, uniform
from ..linalg.sorting import argsort, unsort
from ..linalg.sums import dot, running_count, segment_sums
from ..losses import LEAST_SCALE, Rank, ScaleLoss
from ..penalties import L1, Grouped, Penalty
from ..problem.linear import Problem, Status, as_ended, centre, normalized, solver_weights
from ..results.solution import Solution
from ..terms import Requirement, above, all_hold, positive_integer, probability, raise_unless

Criterion: TypeAlias = Literal["bic", "hbic"]

COVERAGE = 0.9
"""A λ for the noise keeps out all useless columns with this chance, as in Wang et al. (2020)."""
_CONSTANT = 0.7
"""The best of p useless columns takes about log p / n off the log of the loss. With this constant
the price passes that at n = 65 and then grows faster, so selection is consistent but not timid."""
_NORMAL_POINTS = 200
MARGIN, DRAWS = 1.01, 500  # These are the defaults of Wang et al. (2020).
_MOST_RANKED = 1024  # Beyond this many rows, uniform draws are as good as their ranks.
_BATCH_ENTRIES = 2**20  # Bounds the memory of one batch of draws.


def varying_columns(problem: Problem) -> Scalar:
    """Count the columns to choose from, which leaves out the constant ones. It is at least 1."""
    X, share = lax.stop_gradient((problem.X, problem.share))
    if X.identity:
        return jnp.asarray(problem.given_shape[1], share.dtype)
    varies = X.norms(X.robust_origin(share), share, True) > 0
    return jnp.maximum(jnp.sum(varies, dtype=share.dtype), 1)


def price(criterion: Criterion, n: Scalar, p: Scalar) -> Scalar:
    """What one more variable must take off the log of the loss.

    For HBIC it is a multiple of log log n · log p / n (Wang, Peng, Bradic, Li and Wu 2020), and at
    least the BIC's price, which that falls below when there are very few columns.
    """
    bic, hbic = jnp.log(n) / 2, _CONSTANT * jnp.log(jnp.log(n)) * jnp.log(p)
    return (bic if criterion == "bic" else jnp.maximum(hbic, bic)) / n


def mean_price(problem: Problem, coef: Coefs, n: Scalar, each: Scalar) -> Scalar:
    """Return the mean price of a fit's variables, given the price of `each` that is searched for.

    Only a group is searched for, so all but one of its columns pay the BIC's price.
    """
    if not isinstance(problem.penalty, Penalty) or not problem.geometry.grouped:
        return each
    searched = divide(problem.geometry.group_count(coef), jnp.sum(coef != 0, dtype=n.dtype), 1.0)
    return searched * each + (1 - searched) * price("bic", n, n)


def variables_cost(variables: Array, n: Scalar, each: Scalar) -> Array:
    """Return the price of so many variables, which grows without bound as they near n."""
    return each * variables * n / jnp.maximum(n - variables, 0)


def information(loss: Array, variables: Array, n: Scalar, each: Scalar) -> Array:
    """Return log(loss), in units of the spread of y, plus the cost of the variables."""
    return jnp.log(jnp.maximum(loss, epsilon(loss) ** 0.5)) + variables_cost(variables, n, each)


def residual_scale(residual: Rows, problem: Problem, variables: Scalar) -> Scalar:
    """Return the scaled median absolute residual, without the least ones: one for each variable."""
    centre, weights = median(residual, problem.weights), problem.untied
    deviation = jnp.where(weights > 0, jnp.abs(residual - centre), 0)
    variables *= 1 if problem.copy_weight is None else problem.copy_weight
    variables = jnp.minimum(variables, 0.8 * jnp.sum(weights))
    # Extra weight at the top moves the median just as dropping that much at the bottom does.
    weights = weights.at[lax.argmax(deviation, 0, jnp.uint32)].add(variables)
    return MAD_TO_SIGMA * median(deviation, weights)


def along_path(problem: Problem, solutions: Solution) -> tuple[Float[Array, " m"], ...]:
    """BIC and HBIC of each solution, and infinity for one that did not converge.

    Residuals are capped, or one outlier would flatten the criteria. The cap is the same for all:
    it follows the least residual scale among the models with at most n/2 variables.
    """
    problem = normalized(problem)
    data, weights, n = centre(problem), problem.weights, problem.observations
    loss, residuals = problem.residual_loss, data.y[None] - data.design.times(solutions.coef)
    if not loss.shift_invariant:
        origins = jnp.sum(solutions.coef * data.design.origin[None], 1)
        residuals -= (solutions.intercept - data.y_origin + origins)[:, None]
    variables = lax.map(problem.penalty.degrees_of_freedom, solutions.coef)
    scale, ended = data.spread, as_ended(solutions.status) == Status.converged.value
    if problem.loss.has_units:
        sized = residuals, variables
        scales = lax.map(lambda fit: residual_scale(fit[0], problem, fit[1]), sized)
        scale = jnp.min(jnp.where(ended & (2 * variables <= n), scales, scale))
        scale = jnp.maximum(scale, LEAST_SCALE * data.spread)
    if problem.loss.estimates_dispersion:  # As for Mallows' Cp, all are judged with the same one.
        usual = median(solutions.scale, (ended & (2 * variables <= n)).astype(n.dtype))
        loss = problem.loss.with_dispersion(usual).prepared().of_residuals(problem.y, False)
    fits = residuals, solutions.dual
    losses = lax.map(lambda fit: loss.dispersion(fit[0], fit[1], weights, scale), fits)
    p = varying_columns(problem)
    prices = (
        jax.vmap(partial(mean_price, problem, n=n, each=price(name, n, p)))(solutions.coef)
        for name in ("bic", "hbic")
    )
    values = (information(losses / data.spread, variables, n, each) for each in prices)
    return tuple(jnp.where(ended, value, jnp.inf) for value in values)


def _root_mean_square_score(problem: Problem, residual: Rows, weights: Rows) -> Scalar:
    squares = jnp.where(weights > 0, problem.residual_loss.score(residual, weights), 0) ** 2
    return jnp.sqrt(jnp.sum(weights * squares) / jnp.sum(weights))


def normal_score(problem: Problem, scale: Scalar | float) -> Scalar:
    """Return the root mean square score of normal residuals."""
    normal = ndtri((lax.iota(problem.y.dtype, _NORMAL_POINTS) + 0.5) / _NORMAL_POINTS)
    if not problem.loss.row_shape:
        return _root_mean_square_score(problem, scale * normal, jnp.ones_like(normal))
    over_rows = partial(_root_mean_square_score, problem, weights=problem.weights)
    sizes = lax.map(lambda point: over_rows(jnp.full_like(problem.y, scale * point)), normal)
    return jnp.sqrt(jnp.mean(sizes * sizes))


def score_size(problem: Problem, residual: Rows) -> Scalar:
    """Return the root mean square score of these residuals, or of normal ones if that is more."""
    # The scores of a loss with its own scale grow without bound as the residuals vanish.
    if isinstance(problem.loss, ScaleLoss):
        return normal_score(problem, 1.0)
    size = _root_mean_square_score(problem, residual, problem.weights)
    return jnp.maximum(size, normal_score(problem, 1.0)) if problem.loss.has_units else size


def noise_lambda(problem: Problem, score: Scalar) -> Scalar:
    """Return the λ that holds all useless columns at zero with the chance `COVERAGE`.

    The columns are standardized, and the scores have this root mean square. The bound is
    Bonferroni's, for gradients that are about normal.
    """
    penalty, tails = problem.separable, 2 * varying_columns(problem)
    gradient = -ndtri((1 - COVERAGE) / tails) * score / jnp.sqrt(problem.observations)
    gradient = jnp.full(problem.width, gradient)
    lam = jnp.maximum(penalty.lambda_max(gradient), penalty.lambda_max(-gradient))
    return lam / or_one(penalty.l1_ratio)


def distinct_rows(X: Design, y: Rows, weights: Rows) -> tuple[RowIndex, RowIndex]:
    """Sort the rows of a centred X by two signatures and y, and compare neighbours.

    Return for each row the number of its distinct row, and its position in that order.
    """
    # Lengths are blind to the order and signs of the columns. A projection breaks their ties.
    direction = 2 * uniform(branches(jnp.uint32(0), X.shape[1])) - 1
    length = jnp.where(weights > 0, X.row_sums(jnp.square), jnp.nan)
    signatures = length, X.row_sums(jnp.multiply, direction.astype(y.dtype)), y
    position, order = lax.iota(jnp.uint32, y.size), argsort(length, apart=True)

    def by_all_signatures() -> RowIndex:
        return lax.sort(varying((*signatures, position)), num_keys=len(signatures))[-1]

    order = when(jnp.any(length[order[1:]] == length[order[:-1]]), by_all_signatures, order)
    length, side, y = take(signatures, order)
    slack = rounding(jnp.ones_like(length), Ulps.sum)
    same_length = length - jnp.roll(length, 1) <= slack * length
    same_side = jnp.abs(side - jnp.roll(side, 1)) <= slack * jnp.sqrt(length)
    is_copy = same_length & same_side & (y == jnp.roll(y, 1)) & (position > 0)
    return unsort(running_count(~is_copy) - 1, order), unsort(position, order)


def _permuted_gradients(X: Design, weights: Rows, seed: Seed) -> Callable[[Count], Coefs]:
    """Return a function that draws the gradient for scores of variance 1, in a random order."""
    # A distinct row gets the same random numbers however the rows are arranged or repeated.
    n, dtype, row = len(X), weights.dtype, distinct_rows(X, jnp.zeros_like(weights), weights)[0]
    mass, seeds = segment_sums(weights, row), branches(seed, n)
    distinct = jnp.sum(mass > 0, dtype=dtype)

    def gradient(draw: Count) -> Coefs:
        places = uniform(branch(seeds, draw)).astype(dtype)
        single = (2 * places - 1) * 3**0.5
        if n <= _MOST_RANKED:
            rank = unsort(lax.iota(dtype, n), argsort(jnp.where(mass > 0, places, 2)))
            single = divide(2 * rank + 1 - distinct, jnp.sqrt((distinct * distinct - 1) / 3))
        # The sum of the scores of a repeated row has `mass` times the variance of one.
        score = divide(jnp.where(mass < 2, single, ndtri(places)), jnp.sqrt(mass))[row]
        return X.correlate(weights / jnp.sum(weights) * score)

    return gradient


def _normal_gradients(X: Design, weights: Rows, seed: Seed) -> Callable[[Count], Coefs]:
    """Draw those gradients from their normal limit, which takes one pass over X for all draws."""
    p, count = X.shape[1], jnp.sum(weights)
    gram = weighted_gram(X.rows, weights / count, p)
    norm = jnp.sqrt(jnp.diagonal(gram))
    correlations = divide(gram, norm[:, None] * norm[None])
    factor = lax.linalg.cholesky(correlations + epsilon(norm) ** 0.5 * jnp.eye(p, dtype=norm.dtype))

    def gradient(draw: Count) -> Coefs:
        normal = ndtri(uniform(branch(branches(seed, p), draw)).astype(norm.dtype))
        return dot(factor, normal) * norm / jnp.sqrt(count)

    return gradient


def simulate_lambda(
    X: Design, weights: Rows, penalty: Penalty, key: Key, level: Scalar | float, draws: int
) -> Scalar:
    """Return the `level` quantile of the penalty's `lambda_max` for the gradient at the truth."""
    count, share = jnp.sum(weights), weights / jnp.sum(weights)
    X = X.rescaled(weights, X.robust_origin(share))
    X = X.rescaled(weights, X.correlate(share))
    gradient = (_normal_gradients if X.is_tall else _permuted_gradients)(X, weights, seed_of(key))
    score_size = jnp.sqrt((count + 1) / (3 * (count - 1)))

    def least_lambda(draw: Count) -> Scalar:
        return penalty.lambda_max(score_size * gradient(draw))

    batch = 1 if X.sparse else max(8, _BATCH_ENTRIES // max(X.shape))
    sizes = over_batches(jax.vmap(least_lambda), draws, batch)
    weight = jnp.maximum(1 - jnp.abs(lax.iota(sizes.dtype, draws) - level * (draws - 1)), 0)
    return jnp.sum(weight * sizes[argsort(sizes)])


def _requirements(level: AnyArray, margin: AnyArray) -> list[Requirement]:
    return [probability("level", level), above("margin", margin, 0)]


@StoredProgram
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
    y = np.zeros(X.out_size() if is_operator(X) else np.shape(X)[:1], bool)  # pyright: ignore[reportAttributeAccessIssue]
    inputs = read_inputs(X, y, Rank(), penalty, weights, None, matrix_free=True)
    call = prepare(inputs, Options(key=key), level, margin, centres=True)
    numbers = cast((scalar("level", level), scalar("margin", margin)), call.problem.y.dtype)
    if not call.traced:
        inputs.data.X.check_finite()
        raise_unless(_requirements(*on_host(numbers)))
    draws = positive_integer("draws", draws)
    return _pivotal_lambda(call.problem, call.settings, numbers, read_key(key), draws)
