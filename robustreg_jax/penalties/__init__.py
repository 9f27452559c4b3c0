"""The penalties and structures: values, slopes and proximal operators."""

from .base import Gradient, Penalty, Regularizer
from .distance import Distance
from .geometry import Box, Geometry, GroupGeometry, Sizes
from .grouped import Grouped
from .separable import L1, MCP, SCAD, Geman, HardThreshold, LogSum, QuadraticSpline
from .structures import Convex, Isotonic, L1Ball, NonNegative, Sparse, Structure, TrendFilter
