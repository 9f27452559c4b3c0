"""The module paths that stored pickles name.

A pickle finds a class or a function by the module that defined it when it was written. When one
moves after a release, add its old module here.
"""

import sys
from types import ModuleType

from ..core.data import Shift
from ..core.model_problem import Skeleton
from ..core.solution import ConvergenceWarning, Solution, Status
from ..fit import FitResult, fit
from ..penalties import Distance
from ..prox.pooling import isotonic
from ..solvers import ConcentrationSteps, MultiStart, ProximalGradient
from ..subgroups.fit import SubgroupFit, fit_subgroups
from ..subgroups.pairwise_admm import PairwiseADMM
from ..subgroups.path import SubgroupPath, subgroup_lambda_max, subgroup_path
from ..subgroups.solution import SubgroupSolution
from ..subgroups.sorted_fusion import SortedFusion

_PACKAGE = __name__.partition(".")[0]
_MOVED = {  # A package comes before its modules.
    "parameters": [Skeleton],
    "penalties.structures": [Distance],
    "prox.isotonic": [isotonic],
    "selection.fit": [fit],
    "selection.fit_result": [FitResult],
    "selection.standardize": [Shift],
    "selection.subgroups": [],
    "selection.subgroups.fit": [SubgroupFit, fit_subgroups],
    "selection.subgroups.grid": [subgroup_lambda_max],
    "selection.subgroups.path": [SubgroupPath, subgroup_path],
    "solution": [ConvergenceWarning, Solution, Status, SubgroupSolution],
    "solvers.fusion": [],
    "solvers.fusion.pairwise": [PairwiseADMM],
    "solvers.fusion.sorted": [SortedFusion],
    "solvers.starts.baselines": [ConcentrationSteps, ProximalGradient],
    "solvers.starts.multi_start": [MultiStart],
}


def register_old_modules() -> None:
    """Make each old path importable. One that is still a module gains the names that it lost."""
    for path, members in _MOVED.items():
        name = f"{_PACKAGE}.{path}"
        module = sys.modules.setdefault(name, ModuleType(name))
        vars(module).update({member.__name__: member for member in members})
