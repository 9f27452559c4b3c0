"""The losses: values, derivatives, proximal operators and duals."""

from .base import Envelope, Fit, Loss, PolyhedralLoss, ResidualLoss
from .classification import Closs, Gloss, Logistic, NoisyLogistic, Qloss
from .l2e import L2E
from .quantile import Absolute, Quantile
from .rank import Rank
from .regression import ClossR, Huber, Squared, Tukey
from .smooth import Expansion, Rowwise, SmoothLoss
from .trimmed import Trimmed

__all__ = [
    "L2E",
    "Absolute",
    "Closs",
    "ClossR",
    "Envelope",
    "Expansion",
    "Fit",
    "Gloss",
    "Huber",
    "Logistic",
    "Loss",
    "NoisyLogistic",
    "PolyhedralLoss",
    "Qloss",
    "Quantile",
    "Rank",
    "ResidualLoss",
    "Rowwise",
    "SmoothLoss",
    "Squared",
    "Trimmed",
    "Tukey",
]
