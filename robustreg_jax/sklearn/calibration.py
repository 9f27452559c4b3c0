"""From the scores of one-against-the-rest fits to the probabilities of all classes together.

Such fits do not share a scale, and a class that lies between others cannot be parted from them by
one plane. A multinomial regression on their scores mends both, and leaves the model linear
(matrix scaling; Guo, Pleiss, Sun and Weinberger 2017). It has few parameters, and runs in NumPy.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import minimize, root
from scipy.special import log_softmax

from ..fit.default.noise import WrongLabels

_SHARES = 0.0, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5  # So many labels may be drawn at random.
_MOST_POLISHED = 420  # The last step forms a Hessian, and takes the parameters of 20 classes.
_PRECISION = 1.0
"""The parameters have a normal prior, as the scores are those of the training rows."""


class Link(NamedTuple):
    """The probabilities are (1 − noise)·softmax(slope·decisions) + noise/K."""

    slope: float
    noise: float

    def log_chances(self, decisions: Float[np.ndarray, "m K"]) -> Float[np.ndarray, "m K"]:
        logs = log_softmax(self.slope * decisions, axis=1)
        if not self.noise:
            return logs
        return np.logaddexp(np.log1p(-self.noise) + logs, np.log(self.noise / logs.shape[1]))


class Calibration(NamedTuple):
    """The decisions are scores @ matrix.T + shift."""

    matrix: Float[np.ndarray, "K K"]
    shift: Float[np.ndarray, " K"]
    link: Link


def calibrate(
    scores: Float[np.ndarray, "n K"],
    labels: Int[np.ndarray, " n"],
    weights: Float[np.ndarray, " n"],
    slope: float,
    mixes: bool,
) -> Calibration:
    """`slope` times the scores is a first guess at the log-odds.

    Unless it `mixes` the scores, only the link is fitted, and each row keeps its class.
    """
    count, rows = scores.shape[1], np.arange(len(labels))
    guess = np.hstack([np.eye(count), np.zeros((count, 1))])
    design = np.hstack([slope * scores, np.ones((len(scores), 1))])
    prior = np.append(np.full(count, _PRECISION), _PRECISION / 100)

    def parameters(free: np.ndarray) -> np.ndarray:
        return guess + free.reshape(guess.shape) if mixes else np.exp(free) * guess

    def objective(free: np.ndarray, share: float) -> tuple[float, np.ndarray]:
        matrix = parameters(free)
        decisions = design @ matrix.T
        plain, logs = (Link(1, noise).log_chances(decisions) for noise in (0, share))
        genuine = weights * (1 - share) * np.exp((plain - logs)[rows, labels])
        gradient = ((np.exp(plain) - np.eye(count)[labels]) * genuine[:, None]).T @ design
        gradient += prior * (matrix - guess)
        value = np.sum(prior * (matrix - guess) ** 2) / 2 - weights @ logs[rows, labels]
        return float(value), gradient.ravel() if mixes else np.sum(gradient * matrix).reshape(1)

    ends, free = [], np.zeros(guess.size if mixes else 1)
    for share in _SHARES:
        options = {"ftol": 0, "gtol": 1e-9, "maxiter": 500}
        end = minimize(objective, free, (share,), "L-BFGS-B", jac=True, options=options)
        free = end.x
        ends.append((end.fun + WrongLabels.rate_price * (share > 0), share, free))
        if ends[-1][0] > min(value for value, _, _ in ends) + 2 * WrongLabels.rate_price:
            break
    _, share, free = min(ends, key=lambda end: end[0])
    # Rounding in the objective stops L-BFGS at half the digits. The gradient alone gives the rest.
    if free.size <= _MOST_POLISHED:
        polished = root(lambda point: objective(point, share)[1], free, tol=1e-13)
        nearer = np.abs(polished.fun).max() < np.abs(objective(free, share)[1]).max()
        free = polished.x if nearer else free
    matrix = parameters(free)
    if not mixes:
        return Calibration(guess[:, :-1], guess[:, -1], Link(slope * matrix[0, 0], share))
    return Calibration(slope * matrix[:, :-1], matrix[:, -1], Link(1.0, share))
