"""The penalties: values, slopes and proximal operators."""

from .base import Penalty
from .separable import L1, MCP, SCAD, Geman, HardThreshold, LogSum

__all__ = ["L1", "MCP", "SCAD", "Geman", "HardThreshold", "LogSum", "Penalty"]
