"""The simulations of the papers, as NumPy float64 arrays that are the same on every platform."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from .linalg.quantiles import MAD_TO_SIGMA

__all__ = [
    "Curve",
    "GroupedSimulation",
    "Simulation",
    "bounded_example",
    "l2e_curve",
    "l2e_example",
    "rank_example",
    "subgroup_example",
    "trimmed_example",
]


class Simulation(NamedTuple):
    """A simulated sample, which unpacks as `X, y, coef`.

    Attributes:
        X: The n × p design.
        y: The n responses, or the labels ±1.
        coef: The true coefficients, to compare an estimate with.
    """

    X: Float[np.ndarray, "n p"]
    y: Float[np.ndarray, " n"]
    coef: Float[np.ndarray, " p"]


_THREE_EQUAL = (3**0.5,) * 3
_DECAYING = (2.0,) * 4 + tuple(np.repeat(np.arange(1.75, 0, -0.25), 3))
_NOISE: tuple[Callable[[np.random.Generator, int], Float[np.ndarray, " n"]], ...] = (
    lambda rng, n: 0.25 * rng.standard_normal(n),
    lambda rng, n: rng.standard_normal(n),
    lambda rng, n: 2 * rng.standard_normal(n),
    lambda rng, n: rng.standard_normal(n) * np.where(rng.random(n) < 0.05, 100, 1),
    lambda rng, n: 2**0.5 * rng.standard_t(4, n),
    lambda rng, n: rng.standard_cauchy(n),
)


def rank_example(example: int, n: int = 200, p: int = 1000, seed: int | None = None) -> Simulation:
    """Draw one of the twelve simulations of Tang, Wang and Jiang (2021).

    The columns are standard normal with all correlations 0.5. Examples 1 to 6 have three
    coefficients of √3, and 7 to 12 have 25 that fall from 2 to 0.25. In each six the noise is, in
    order: normal with standard deviation 0.25, 1 and 2; standard normal with 5% of the rows 100
    times as large; √2 times Student's t₄; and Cauchy. The scales are inferred from the objectives
    in the paper's tables. `seed` defaults to the example's number.

    Returns:
        A `Simulation` of `n` rows and `p` columns, which is the same for the same `seed`.
    """
    if not isinstance(example, int | np.integer) or not 1 <= example <= 12:
        raise ValueError(f"example must be an integer from 1 to 12, but it is {example!r}")
    signal = _THREE_EQUAL if example <= 6 else _DECAYING
    if n < 1 or p < len(signal):
        raise ValueError(f"example {example} needs n ≥ 1 and p ≥ {len(signal)}, not {n} and {p}")
    rng = np.random.default_rng(example if seed is None else seed)
    X = rng.standard_normal((n, p))
    X += rng.standard_normal((n, 1))
    X *= 0.5**0.5
    coef = np.zeros(p)
    coef[: len(signal)] = signal
    return Simulation(X, X @ coef + _NOISE[(example - 1) % 6](rng, n), coef)


_BOUNDED_SHAPES = {1: (200, 8), 2: (200, 20), 3: (1000, 40)}


def _autoregressive(rng: np.random.Generator, n: int, p: int) -> Float[np.ndarray, "n p"]:
    """Draw standard normal columns, of which i and j have the correlation 0.5^|i − j|."""
    X = rng.standard_normal((n, p))
    for j in range(1, p):
        X[:, j] = 0.5 * X[:, j - 1] + 0.75**0.5 * X[:, j]
    return X


def _outlier_count(n: int, share: float) -> int:
    if not 0 <= share <= 1:
        raise ValueError(f"outliers must be a share between 0 and 1, but it is {share!r}")
    return round(share * n)


def bounded_example(
    example: int,
    n: int | None = None,
    p: int | None = None,
    seed: int | None = None,
    *,
    outliers: float = 0.0,
) -> Simulation:
    """Draw one of the three simulations of Wang (2021), by default at the size of its training set.

    1. Regression, 200 × 8: y = 1 + 3x₁ + 1.5x₂ + 2x₅ + normal noise of variance 3, with normal
       columns of correlation 0.5^|i − j|. A share `outliers` of y is multiplied by 1,000.
    2. Classification, 200 × 20: (x₁, x₂) is uniform on the unit disk, the other columns are uniform
       on [−1, 1], and y is the sign of x₁ − x₂. A share `outliers` of the labels is switched.
    3. Classification, 1,000 × 40: the first half of the columns is drawn as in 2, the second half
       holds their squares, and y is the sign of x₂² − x₁².

    In 2 and 3, `coef` gives the Bayes classifier. `seed` defaults to the example's number.

    Returns:
        A `Simulation` of `n` rows and `p` columns, which is the same for the same `seed`.
    """
    if not isinstance(example, int | np.integer) or example not in _BOUNDED_SHAPES:
        raise ValueError(f"example must be 1, 2 or 3, but it is {example!r}")
    usual_n, usual_p = _BOUNDED_SHAPES[example]
    n, p = usual_n if n is None else n, usual_p if p is None else p
    if n < 1 or p < (5, 2, 4)[example - 1] or (example == 3 and p % 2):
        rule = ("p ≥ 5", "p ≥ 2", "an even p ≥ 4")[example - 1]
        raise ValueError(f"example {example} needs n ≥ 1 and {rule}, not {n} and {p}")
    rng, coef = np.random.default_rng(example if seed is None else seed), np.zeros(p)
    if example == 1:
        X, coef[[0, 1, 4]] = _autoregressive(rng, n, p), (3, 1.5, 2)
        y = 1 + X @ coef + 3**0.5 * rng.standard_normal(n)
    else:
        X = rng.uniform(-1, 1, (n, p // (example - 1)))
        radius, angle = np.sqrt(rng.random(n)), rng.uniform(0, 2 * np.pi, n)
        X[:, 0], X[:, 1] = radius * np.cos(angle), radius * np.sin(angle)
        if example == 3:
            X = np.hstack([X, X * X])
        coef[[0, 1] if example == 2 else [p // 2 + 1, p // 2]] = 1, -1
        y = np.where(X @ coef >= 0, 1.0, -1.0)
    y[rng.permutation(n)[: _outlier_count(n, outliers)]] *= 1000 if example == 1 else -1
    return Simulation(X, y, coef)


def trimmed_example(
    n: int = 100,
    p: int = 200,
    seed: int = 0,
    *,
    outliers: float = 0.1,
    leverage: float = 0.0,
    coef: ArrayLike | None = None,
) -> Simulation:
    """Draw the simulation of Yagishita (2024), whose outliers are the first rows.

    The columns are normal with correlations 0.5^|i − j|. The intercept and the coefficients are
    standard normal, and each coefficient is zero with probability 0.1. The noise is standard
    normal, but has mean 20 and variance 2 in a share `outliers` of the rows. Then y is centred at
    its median, and the columns are standardized by their medians and median absolute deviations.
    The result's `coef` is in those units.

    Two options are not from the paper. `leverage` is added to every entry of X in the outlying rows
    once y is drawn, which makes them bad leverage points. `coef` gives the first coefficients, and
    makes the others zero.

    Returns:
        A `Simulation` of `n` rows and `p` columns, which is the same for the same `seed`.
    """
    head = np.ravel([] if coef is None else coef).astype(float)
    if n < 2 or p < max(head.size, 1):
        raise ValueError(f"the example needs n ≥ 2 and p ≥ {max(head.size, 1)}, not {n} and {p}")
    rng, bad = np.random.default_rng(seed), np.arange(n) < _outlier_count(n, outliers)
    X, intercept = _autoregressive(rng, n, p), rng.standard_normal()
    truth = rng.standard_normal(p) * (rng.random(p) >= 0.1)
    if coef is not None:
        truth = np.pad(head, (0, p - head.size))
    y = intercept + X @ truth + 20 * bad + np.where(bad, 2**0.5, 1) * rng.standard_normal(n)
    X[bad] += leverage
    X -= np.median(X, axis=0)
    scale = MAD_TO_SIGMA * np.median(np.abs(X), axis=0)
    return Simulation(X / scale, y - np.median(y), truth * scale)


class Curve(NamedTuple):
    """A simulated sequence to fit with `X=None`, which unpacks as `points, y, coef`.

    Attributes:
        points: The n positions, which increase.
        y: The noisy values.
        coef: The true values, to compare an estimate with.
    """

    points: Float[np.ndarray, " n"]
    y: Float[np.ndarray, " n"]
    coef: Float[np.ndarray, " n"]


_CURVES: dict[str, tuple[float, Callable[[np.ndarray], np.ndarray]]] = {
    "isotonic": (2.5, lambda x: x**3),
    "convex": (2.0, lambda x: x**4 + x),
    "trend": (2.5, lambda x: np.interp(x, [-2.5, -1.5, -0.25, 1, 2.5], [0, 6, 1, 9, 4])),
}


def l2e_curve(
    shape: Literal["isotonic", "convex", "trend"] = "isotonic",
    n: int = 1000,
    seed: int = 0,
    *,
    outliers: float = 0.1,
    shift: float = 14.0,
) -> Curve:
    """Draw the isotonic simulation of Liu, Chi and Lange (2023), or one of two more like it.

    The points are evenly spaced and the noise is standard normal. A share `outliers` of the rows,
    all in one run that begins after the first quarter, is raised by `shift`. "isotonic" is x³ on
    [−2.5, 2.5], "convex" is x⁴ + x on [−2, 2], and "trend" is piecewise linear with three knots.

    Returns:
        A `Curve` of this `shape` at `n` points, which is the same for the same `seed`.
    """
    if not isinstance(shape, str) or shape not in _CURVES:
        raise ValueError(f"shape must be one of {', '.join(map(repr, _CURVES))}, not {shape!r}")
    if n < 1:
        raise ValueError(f"the example needs n ≥ 1, not {n}")
    end, curve = _CURVES[shape]
    points = np.linspace(-end, end, n)
    bad = (np.arange(n) - n // 4) % n < _outlier_count(n, outliers)
    y = curve(points) + shift * bad + np.random.default_rng(seed).standard_normal(n)
    return Curve(points, y, curve(points))


def l2e_example(
    n: int = 200, p: int = 50, seed: int = 0, *, outliers: float = 0.1, precision: float = 1.0
) -> Simulation:
    """Draw the sparse simulation of Liu, Chi and Lange (2023), whose outliers are the first rows.

    X is standard normal, five coefficients are 1, and the noise is normal with the standard
    deviation 1/`precision`. Then 5 is added to y and to all of X in a share `outliers` of the rows.

    Returns:
        A `Simulation` of `n` rows and `p` columns, which is the same for the same `seed`.
    """
    if n < 1 or p < 5 or not precision > 0:
        raise ValueError(f"the example needs n ≥ 1, p ≥ 5 and precision > 0, not {n, p, precision}")
    rng, bad = np.random.default_rng(seed), np.arange(n) < _outlier_count(n, outliers)
    X, coef = rng.standard_normal((n, p)), 1.0 * (np.arange(p) < 5)
    y = X @ coef + rng.standard_normal(n) / precision
    return Simulation(X + 5 * bad[:, None], y + 5 * bad, coef)


class GroupedSimulation(NamedTuple):
    """A simulated sample with subgroups, which unpacks as `X, y, coef, mu, labels`.

    Attributes:
        X: The n × p design.
        y: The n responses.
        coef: The true slopes.
        mu: Each row's true intercept.
        labels: Each row's true group, counted from 0.
    """

    X: Float[np.ndarray, "n p"]
    y: Float[np.ndarray, " n"]
    coef: Float[np.ndarray, " p"]
    mu: Float[np.ndarray, " n"]
    labels: Int[np.ndarray, " n"]


def subgroup_example(
    n: int = 200,
    p: int = 50,
    seed: int = 0,
    *,
    groups: int = 2,
    gap: float = 4.0,
    noise: float = 0.3,
) -> GroupedSimulation:
    """Draw rows in equally likely groups, whose intercepts lie `gap` apart around zero.

    X is standard normal, the first five slopes are 1, and the noise is `noise` times Student's t₅.

    Returns:
        A `GroupedSimulation` of `n` rows and `p` columns, which is the same for the same `seed`.
    """
    if n < 1 or p < 5 or groups < 1:
        raise ValueError(f"the example needs n ≥ 1, p ≥ 5 and groups ≥ 1, not {n, p, groups}")
    rng, coef = np.random.default_rng(seed), 1.0 * (np.arange(p) < 5)
    X, labels = rng.standard_normal((n, p)), rng.integers(0, groups, n)
    mu = gap * (labels - (groups - 1) / 2)
    return GroupedSimulation(X, mu + X @ coef + noise * rng.standard_t(5, n), coef, mu, labels)
