"""Losses of the margin u = y·f for labels y = ±1.

The bounded ones are those of Table 1 in Wang (2021), and their bounds those of Table 2. A `sigma`
of `None` is the value in that paper's simulations.
"""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ..backend.arrays import Scalar
from ..terms import Requirement, above, number, number_or_unset
from .regression import FLAT, bell
from .smooth import SmoothLoss

_LEAST_RATE = 1e-30  # It stands for zero, which has no logarithm.


class _MarginLoss(SmoothLoss):
    classifies: ClassVar[bool] = True


class Logistic(_MarginLoss):
    """Logistic regression for the labels y = ±1: the mean of ln(1 + exp(−y·f)).

    The prediction f is the log-odds of +1. The loss is convex, and is not robust: a wrong label far
    from the boundary has the greatest influence. `NoisyLogistic` allows for those.
    """

    convex: ClassVar[bool] = True
    is_likelihood: ClassVar[bool] = True
    robust: ClassVar[bool] = False

    def profile(self, u: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.logaddexp(0, -u)

    @property
    def bound(self) -> float:
        return 0.25


class NoisyLogistic(_MarginLoss):
    """Logistic regression in which some labels were switched at random (Copas 1988).

    For the margin u = y·f, a label has the chance rate + (1 − 2·rate)/(1 + exp(−u)). The loss is
    the mean of −ln of that over 1 − rate. For a positive rate it is bounded, so a wrong label far
    from the boundary loses its influence, and f is still the log-odds of the true class.

    Args:
        rate: The share of switched labels, from 0 to below 0.5. `None` is for `fit` to estimate.
    """

    rate: Scalar = eqx.field(default=None, converter=number_or_unset)

    is_likelihood: ClassVar[bool] = True

    def requirements(self) -> list[Requirement]:
        holds = (self.rate >= 0) & (self.rate < 0.5)
        return [Requirement("rate", self.rate, holds, "at least 0 and below 0.5", (0, 0.5))]

    @property
    def is_unset(self) -> bool:
        return self.rate is None

    @property
    def _log_odds(self) -> Scalar:
        return jnp.log(jnp.maximum(self.rate, _LEAST_RATE)) - jnp.log1p(-self.rate)

    def profile(self, u: Float[Array, "..."]) -> Float[Array, "..."]:
        u = jnp.maximum(u, self._log_odds - FLAT)  # Further out the two terms cancel their digits.
        return jnp.logaddexp(0, -u) - jnp.logaddexp(0, self._log_odds - u)

    @property
    def bound(self) -> float:
        return 0.25

    @property
    def convex_range(self) -> tuple[Scalar, float]:
        return self._log_odds / 2, math.inf


class Closs(_MarginLoss):
    """The correntropy loss for the labels y = ±1 (Wang 2021), which withstands wrong labels.

    For the margin u = y·f it is the mean of c·(1 − exp(−(1 − u)²/(2·sigma²))), with c such that a
    margin of zero costs 1. It is least at u = 1, so it has a minimum even if the classes are
    separated.

    Args:
        sigma: The width. A smaller one is more robust, and has more local minima. `None` is 0.9.
    """

    sigma: Scalar

    def __init__(self, sigma: ArrayLike | None = None) -> None:
        self.sigma = number(0.9 if sigma is None else sigma)

    def requirements(self) -> list[Requirement]:
        return [above("sigma", self.sigma, 0)]

    def profile(self, u: Float[Array, "..."]) -> Float[Array, "..."]:
        return bell((1 - u) / self.sigma) / bell(1 / self.sigma)

    @property
    def bound(self) -> Scalar:
        return 1 / (bell(1 / self.sigma) * self.sigma**2)

    @property
    def convex_range(self) -> tuple[Scalar, Scalar]:
        return 1 - self.sigma, 1 + self.sigma


class Gloss(_MarginLoss):
    """A bounded loss for the labels y = ±1 (Wang 2021), built on the logistic function.

    For the margin u = y·f it is the mean of (2/(1 + exp(u)))^sigma. No row costs more than 2^sigma,
    which limits the harm of a wrong label. Separated classes need a penalty such as `L1`.

    Args:
        sigma: The power, at least 1. A smaller one is more robust. `None` is 1.1.
    """

    sigma: Scalar
    rugged: ClassVar[bool] = True

    def __init__(self, sigma: ArrayLike | None = None) -> None:
        self.sigma = number(1.1 if sigma is None else sigma)

    def requirements(self) -> list[Requirement]:
        holds = (self.sigma >= 1) & (self.sigma < math.inf)
        return [Requirement("sigma", self.sigma, holds, "finite and at least 1", (1, math.inf))]

    def profile(self, u: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.exp(self.sigma * (math.log(2) - jnp.logaddexp(0, u)))

    @property
    def bound(self) -> Scalar:
        # With t = 1/(1 + exp(−u)), Γ″ = σ·t·((σ + 1)·t − 1)·Γ. Its slope in t vanishes here.
        s = self.sigma
        t = (3 * (s + 1) + jnp.sqrt((5 * s + 1) * (s + 1))) / (2 * (s + 1) * (s + 2))
        return s * t * ((s + 1) * t - 1) * (2 - 2 * t) ** s

    @property
    def convex_range(self) -> tuple[Scalar, float]:
        return -jnp.log(self.sigma), math.inf


class Qloss(_MarginLoss):
    """A smoothed count of the misclassified rows, for the labels y = ±1 (Wang 2021).

    For the margin u = y·f it is the mean of 2·(1 − Φ(u/sigma)), Φ being the normal distribution
    function. It is bounded, and so withstands wrong labels. Separated classes need a penalty.

    Args:
        sigma: The width of the step. A smaller one is nearer to the count, and has more local
            minima. `None` is 0.2.
    """

    sigma: Scalar
    rugged: ClassVar[bool] = True

    def __init__(self, sigma: ArrayLike | None = None) -> None:
        self.sigma = number(0.2 if sigma is None else sigma)

    def requirements(self) -> list[Requirement]:
        return [above("sigma", self.sigma, 0)]

    def profile(self, u: Float[Array, "..."]) -> Float[Array, "..."]:
        return lax.erfc(u / (self.sigma * 2**0.5))

    @property
    def bound(self) -> Scalar:
        return math.sqrt(2 / (math.pi * math.e)) / self.sigma**2

    @property
    def convex_range(self) -> tuple[float, float]:
        return 0.0, math.inf
