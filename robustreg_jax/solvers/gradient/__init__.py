"""Proximal gradient steps with blockwise Barzilai–Borwein lengths (Yagishita 2024).

`steps` is the method. `linear` applies it to X·coef, and `model` to any function of the rows.
"""

from .linear import LinearDescent
from .model import ModelDescent

__all__ = ["LinearDescent", "ModelDescent"]
