"""The losses: values, proximal operators and duals, with no iteration."""

from .base import Envelope, Fit, Loss, PolyhedralLoss
from .rank import Rank

__all__ = ["Envelope", "Fit", "Loss", "PolyhedralLoss", "Rank"]
