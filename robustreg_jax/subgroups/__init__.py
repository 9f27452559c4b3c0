"""Subgroup analysis (Cheng 2021): one intercept for each row, fused into groups.

`problem` is the objective and `solve` the entry point. `sorted_fusion` and `pairwise_admm` minimize
it from the slopes of `pilot`, `certificate` judges them, and `kkt` differentiates the result.
`path` and `fit` choose the two λ by the `criterion`.
"""

from .fit import SubgroupFit, fit_subgroups
from .pairwise_admm import PairwiseADMM
from .path import SubgroupPath, subgroup_lambda_max, subgroup_path
from .solve import SubgroupSolution, solve_subgroups
from .sorted_fusion import SortedFusion
