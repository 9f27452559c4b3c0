"""The penalties and structures: values, slopes and proximal operators."""

from .base import Gradient, Penalty, Regularizer
from .geometry import Box, Geometry, GroupGeometry, Sizes
from .separable import L1, MCP, SCAD, Geman, Grouped, HardThreshold, LogSum, QuadraticSpline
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
