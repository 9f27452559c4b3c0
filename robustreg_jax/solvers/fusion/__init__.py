"""Solvers for one intercept per row, fused into groups.

`sorted` never forms pairs, and `pairwise` is the paper's ADMM. Both begin at the slopes from
`pilot`, and are judged by `certificate`.
"""

from .pairwise import PairwiseADMM
from .sorted import SortedFusion

__all__ = ["PairwiseADMM", "SortedFusion"]
