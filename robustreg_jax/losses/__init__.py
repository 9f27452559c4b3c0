"""The losses: values, derivatives, proximal operators and duals.

`base` and `smooth` hold the kinds that the solvers know. Each other module holds losses of one.
"""

from .base import (
    CAP,
    Envelope,
    HighBreakdownLoss,
    Loss,
    LossGap,
    PolyhedralLoss,
    ResidualLoss,
    SubsetLoss,
    capped_mean,
)
from .classification import Closs, Gloss, Logistic, NoisyLogistic, Qloss
from .counts import CountLoss, CountRows, Poisson, RobustPoisson
from .l2e import L2E
from .quantile import Absolute, Pinball, Quantile
from .rank import Rank
from .regression import ClossR, Huber, Squared, Tukey
from .s_scale import MScaleLoss, SScale
from .smooth import ROWWISE, Differentiable, Expansion, Rowwise, ScaleLoss, SmoothLoss
from .trimmed import Trimmed
