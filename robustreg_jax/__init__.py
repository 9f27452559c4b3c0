"""Robust, sparse regression in JAX: certified solvers that work under jit, vmap and grad.

Start with `fit(X, y)`, which needs no tuning. `solve(X, y, loss, penalty)` minimizes exactly what
it is given, and `path`, `cross_validate` and `tune` vary its hyperparameters. `fit_subgroups` finds
groups of rows with intercepts of their own, and `sklearn` has all that as estimators. `infer` and
`bootstrap` say how sure an estimate is.
"""

import importlib
import sys
from types import ModuleType
from typing import TYPE_CHECKING

from . import datasets, plot, prox, storage
from .fit import fit
from .inference import (
    Bootstrap,
    Inference,
    JointTest,
    StabilitySelection,
    bootstrap,
    infer,
    stability_selection,
)
from .linalg.sequences import Difference
from .losses import (
    L2E,
    Absolute,
    Closs,
    ClossR,
    Gamma,
    Gloss,
    Huber,
    Logistic,
    NegativeBinomial,
    NoisyLogistic,
    Poisson,
    Qloss,
    Quantile,
    Rank,
    RobustPoisson,
    SmoothLoss,
    Squared,
    SScale,
    Trimmed,
    Tukey,
    Tweedie,
)
from .model import ModelSolution, solve_model
from .penalties import (
    L1,
    MCP,
    SCAD,
    Convex,
    Distance,
    Geman,
    Grouped,
    HardThreshold,
    Isotonic,
    L1Ball,
    LogSum,
    NonNegative,
    Penalty,
    Sparse,
    TrendFilter,
)
from .problem.linear import Status
from .results.fit import FitResult
from .results.solution import Solution
from .selection import (
    CrossValidation,
    Path,
    Tuning,
    cross_validate,
    lambda_max,
    path,
    pivotal_lambda,
    tune,
)
from .solve import objective, solve
from .solvers import (
    ADMM,
    MM,
    PPMM,
    BlockDescent,
    ConcentrationSteps,
    MultiStart,
    ProximalGradient,
    ProximalNewton,
)
from .storage import load_leaves
from .subgroups import (
    PairwiseADMM,
    SortedFusion,
    SubgroupFit,
    SubgroupPath,
    SubgroupSolution,
    fit_subgroups,
    solve_subgroups,
    subgroup_lambda_max,
    subgroup_path,
)
from .terms import ConvergenceWarning

if TYPE_CHECKING:
    from . import sklearn as sklearn

__all__ = [
    "ADMM",
    "L1",
    "L2E",
    "MCP",
    "MM",
    "PPMM",
    "SCAD",
    "Absolute",
    "BlockDescent",
    "Bootstrap",
    "Closs",
    "ClossR",
    "ConcentrationSteps",
    "ConvergenceWarning",
    "Convex",
    "CrossValidation",
    "Difference",
    "Distance",
    "FitResult",
    "Gamma",
    "Geman",
    "Gloss",
    "Grouped",
    "HardThreshold",
    "Huber",
    "Inference",
    "Isotonic",
    "JointTest",
    "L1Ball",
    "LogSum",
    "Logistic",
    "ModelSolution",
    "MultiStart",
    "NegativeBinomial",
    "NoisyLogistic",
    "NonNegative",
    "PairwiseADMM",
    "Path",
    "Penalty",
    "Poisson",
    "ProximalGradient",
    "ProximalNewton",
    "Qloss",
    "Quantile",
    "Rank",
    "RobustPoisson",
    "SScale",
    "SmoothLoss",
    "Solution",
    "SortedFusion",
    "Sparse",
    "Squared",
    "StabilitySelection",
    "Status",
    "SubgroupFit",
    "SubgroupPath",
    "SubgroupSolution",
    "TrendFilter",
    "Trimmed",
    "Tukey",
    "Tuning",
    "Tweedie",
    "bootstrap",
    "cross_validate",
    "datasets",
    "fit",
    "fit_subgroups",
    "infer",
    "lambda_max",
    "load_leaves",
    "objective",
    "path",
    "pivotal_lambda",
    "plot",
    "prox",
    "solve",
    "solve_model",
    "solve_subgroups",
    "stability_selection",
    "subgroup_lambda_max",
    "subgroup_path",
    "tune",
]


storage.publish(sys.modules[__name__])
storage.register_for_export()
storage.register_old_modules(sys.modules[__name__], prox)


def __getattr__(name: str) -> ModuleType:
    """`rr.sklearn` needs scikit-learn, and so is imported on its first use."""
    if name != "sklearn":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(".sklearn", __name__)
