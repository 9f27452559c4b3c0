"""Estimators for scikit-learn, thin over `fit` and `fit_subgroups`.

They compute in the precision of X, whatever `jax_enable_x64` says: float32 if X is, and otherwise
float64.
"""

try:
    from sklearn.utils.validation import validate_data
except ImportError as error:
    raise ImportError(
        "rr.sklearn needs scikit-learn 1.6 or later: pip install scikit-learn"
    ) from error

from .classifier import RobustClassifier
from .regressors import RobustRegressor, SubgroupRegressor

__all__ = ["RobustClassifier", "RobustRegressor", "SubgroupRegressor"]
