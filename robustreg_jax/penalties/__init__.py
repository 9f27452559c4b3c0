"""The penalties and structures: values, slopes and proximal operators."""

from .base import Penalty, Regularizer
from .separable import L1, MCP, SCAD, Geman, HardThreshold, LogSum
from .structures import (
    Convex,
    Distance,
    Isotonic,
    L1Ball,
    NonNegative,
    Sparse,
    Structure,
    TrendFilter,
)

__all__ = [
    "L1",
    "MCP",
    "SCAD",
    "Convex",
    "Distance",
    "Geman",
    "HardThreshold",
    "Isotonic",
    "L1Ball",
    "LogSum",
    "NonNegative",
    "Penalty",
    "Regularizer",
    "Sparse",
    "Structure",
    "TrendFilter",
]
