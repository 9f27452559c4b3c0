"""The simulations of the papers, as NumPy float64 arrays that are the same on every platform."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

__all__ = ["Simulation", "rank_example"]


class Simulation(NamedTuple):
    """Data from y = X·coef + noise."""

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
    """One of the twelve simulations of Tang, Wang and Jiang (2021).

    The columns are standard normal with all correlations 0.5. Examples 1 to 6 have three
    coefficients of √3, and 7 to 12 have 25 that fall from 2 to 0.25. In each six the noise is, in
    order: normal with standard deviation 0.25, 1 and 2; standard normal with 5% of the rows 100
    times as large; √2 times Student's t₄; and Cauchy. These are the scales at which the objectives
    in the paper's tables are reproduced. `seed` defaults to the example's number.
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
