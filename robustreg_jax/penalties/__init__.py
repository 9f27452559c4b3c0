"""The penalties: values, slopes and proximal operators, with no iteration."""

from .base import Penalty
from .separable import L1, MCP, SCAD

__all__ = ["L1", "MCP", "SCAD", "Penalty"]
