"""The losses: values, derivatives, proximal operators and duals.

`base` and `smooth` hold the kinds that the solvers know. Each other module holds losses of one.
"""

from .base import (
    CAP,
    HUBER,
    LEAST_SCALE,
    Envelope,
    HighBreakdownLoss,
    Loss,
    LossGap,
    PolyhedralLoss,
    ResidualLoss,
    ResponseFamily,
    SubsetLoss,
    capped_mean,
)
from .classification import Closs, Gloss, Logistic, NoisyLogistic, Qloss
from .counts import DevianceRows, LogLinkLoss, Poisson, RobustPoisson
from .dispersed import DispersedLoss, Gamma, NegativeBinomial, Tweedie
from .high_breakdown import MScaleLoss, SScale, Trimmed
from .polyhedral import Absolute, Pinball, Quantile, Rank
from .regression import L2E, ClossR, Huber, Squared, Tukey
from .smooth import ROWWISE, Differentiable, Expansion, Rowwise, ScaleLoss, SmoothLoss
