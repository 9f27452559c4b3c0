"""Proximal operators, each differentiable in its input and in its parameters."""

from .isotonic import isotonic
from .rank import rank
from .thresholding import mcp_threshold, scad_threshold, soft_threshold
from .trimmed import trimmed

__all__ = ["isotonic", "mcp_threshold", "rank", "scad_threshold", "soft_threshold", "trimmed"]
