"""The estimators for a numeric response."""

from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float, Int
from sklearn.base import MultiOutputMixin, RegressorMixin

from ..data.data import one_per_row
from ..data.frames import row_labels
from ..entry import Encoded, term_named
from ..losses import LogLinkLoss, Loss
from ..penalties import Penalty, Regularizer
from ..subgroups.fit import fit_subgroups
from ..subgroups.path import LEAST_ROWS, MOST_GROUPS
from ..terms import finite, raise_unless
from .base import (
    LinearEstimator,
    OffsetScoreMixin,
    TunedEstimator,
    in_numpy,
    penalty_named,
    sample_weights,
)


def _response(y: np.ndarray, X: np.ndarray) -> Float[np.ndarray, " n"]:
    """Return y as floats. In a float32 fit it keeps its digits until its origin is taken out."""
    return y.astype(X.dtype if np.can_cast(y.dtype, X.dtype) else np.float64)


class RobustRegressor(OffsetScoreMixin, MultiOutputMixin, RegressorMixin, TunedEstimator):
    """Robust regression by `fit`. By default it withstands outlying y and bad leverage points.

    Args:
        loss: "auto", an instance, or a class's name such as "huber" or "trimmed".
        penalty: "auto", an instance, a name such as "l1" or "mcp", or `None`.
        lam: The penalty's λ, for a grid search. `None` leaves the penalty as it is. With a number,
            "auto" is SCAD.
        cv: A number of folds, a splitter or a list of splits, as `folds` in `fit`.
        random_state: `None` is a fixed seed.

    `criterion`, `screen`, `reweight`, `pilot`, `solver`, `tol` and `max_steps` are as in `fit`, and
    `fit_intercept` is its `intercept`.

    Attributes:
        coef_: One for each column of X. For a categorical one it is the largest effect of a level.
        encoded_coef_: The result's `coef`, which has an entry for each level.
        intercept_, scale_, lam_, outliers_: From the result.
        result_: The `FitResult`, in NumPy arrays.

    Example:
        >>> X, y, truth = rr.datasets.bounded_example(1, outliers=0.1)
        >>> np.flatnonzero(rr.sklearn.RobustRegressor().fit(X, y).coef_).tolist()
        [0, 1, 4]
    """

    def __init__(
        self,
        loss: Loss | str = "auto",
        penalty: Regularizer | str | None = "auto",
        *,
        lam: float | None = None,
        criterion: str | None = None,
        cv: Any = None,
        screen: bool = True,
        reweight: bool = True,
        pilot: str | None = None,
        fit_intercept: bool = True,
        random_state: Any = None,
        solver: Any = None,
        tol: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.loss, self.penalty, self.lam, self.screen = loss, penalty, lam, screen
        self.criterion, self.cv, self.reweight, self.pilot = criterion, cv, reweight, pilot
        self.fit_intercept, self.random_state = fit_intercept, random_state
        self.solver, self.tol, self.max_steps = solver, tol, max_steps

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, offset: Any = None
    ) -> Self:
        """Choose the model, and fit it.

        Args:
            X: The n × p design: an array, a sparse matrix or a data frame.
            y: The n responses. With shape (n, m) each column gets a model of its own, and the
                attributes get a leading axis.
            sample_weight: Frequencies: 0 deletes a row and 2 repeats it.
            groups: For a `cv` that splits by them.
            offset: A known part of the fitted values, such as the log of an exposure.

        Returns:
            The estimator itself.
        """
        loss = term_named("loss", self.loss)
        if isinstance(loss, Loss) and loss.classifies:
            raise ValueError(f"{type(loss).__name__} is for labels: use RobustClassifier")
        shape = y.shape if hasattr(y, "shape") else np.asarray(y).shape
        many = len(shape) == 2 and shape[1] > 1
        rows = {"sample_weight": sample_weight, "groups": groups, "offset": offset}
        X, y = self._training_data(X, y, rows, y_numeric=True, multi_output=many)
        options = {"reweight": self.reweight, "pilot": self.pilot, "offset": offset}
        targets = [(_response(y, X), sample_weights(sample_weight, len(y)))]
        self._keep(*self._fits(X, targets, loss, folds=self._folds(X, y, groups), **options))
        return self

    def predict(self, X: Any, offset: Any = None) -> Float[np.ndarray, "m *responses"]:
        """For each row, `offset + intercept_ + X @ coef_.T` or, with a log link, its exp."""
        values = self._linear(X, offset)
        with jax.enable_x64(values.dtype == np.float64):
            values = np.array(self.result_._uncrossed(values.T)).T
        return np.exp(values) if isinstance(self.result_.loss, LogLinkLoss) else values


class SubgroupRegressor(OffsetScoreMixin, RegressorMixin, LinearEstimator):
    """Sparse regression with groups of rows that have their own intercepts, by `fit_subgroups`.

    The terms are instances or names, and `fusion_lam` and `lam` set their λ, as in
    `RobustRegressor`. The other arguments are those of `fit_subgroups`.

    Attributes:
        labels_, centres_, n_groups_: The groups, in ascending order of their centres.
        intercept_: The mean of the rows' centres.
        coef_, scale_, lam_, fusion_lam_, outliers_: From the result.
        result_: The `SubgroupFit`, in NumPy arrays.
    """

    def __init__(
        self,
        loss: Loss | str = "huber",
        fusion: Penalty | str = "mcp",
        penalty: Penalty | str | None = "scad",
        *,
        fusion_lam: float | None = None,
        lam: float | None = None,
        max_groups: int = MOST_GROUPS,
        min_group_size: int = LEAST_ROWS,
        screen: bool = True,
        solver: Any = None,
        tol: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.loss, self.fusion, self.penalty = loss, fusion, penalty
        self.fusion_lam, self.lam, self.screen = fusion_lam, lam, screen
        self.max_groups, self.min_group_size = max_groups, min_group_size
        self.solver, self.tol, self.max_steps = solver, tol, max_steps

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """Find the groups and the slopes.

        Args:
            X: The n × p design: an array, a sparse matrix or a data frame.
            y: The n responses.
            sample_weight: Frequencies: 0 deletes a row and 2 repeats it.
            offset: A known part of the fitted values.

        Returns:
            The estimator itself.
        """
        loss = term_named("loss", self.loss)
        fusion = penalty_named("fusion", self.fusion, self.fusion_lam)
        terms = loss, fusion, penalty_named("penalty", self.penalty, self.lam)
        rows = {"sample_weight": sample_weight, "offset": offset}
        X, y = self._training_data(X, y, rows, y_numeric=True)
        names = "max_groups", "min_group_size", "screen", "solver", "tol", "max_steps"
        options: dict[str, Any] = {name: getattr(self, name) for name in names}
        options["offset"] = offset
        options["weights"] = sample_weights(sample_weight, len(y))
        matrix: Any = Encoded(X, self._source.encoding)
        with jax.enable_x64(X.dtype == np.float64):
            result = in_numpy(fit_subgroups(matrix, _response(y, X), *terms, **options))
        self._keep(result)
        self.labels_, self.centres_ = result.labels, result.centres
        self.n_groups_, self.fusion_lam_ = int(result.n_groups), float(result.fusion.lam)
        return self

    def predict(self, X: Any, labels: Any = None, offset: Any = None) -> Float[np.ndarray, " m"]:
        """`offset + X @ coef_` plus the centres of these groups or, without them, `intercept_`."""
        values = self._linear(X, offset)
        if labels is None:
            return values
        row_labels(X=X, labels=labels)
        labels = np.asarray(one_per_row("labels", labels, len(values)))
        if labels.dtype.kind not in "iu" or not np.isin(labels, range(self.n_groups_)).all():
            raise ValueError(f"labels must be integers from 0 to {self.n_groups_ - 1}")
        return values + (self.centres_ - self.intercept_)[labels]

    def assign(self, X: Any, y: Any, offset: Any = None) -> Int[np.ndarray, " m"]:
        """The groups of new rows with a known y."""
        row_labels(X=X, y=y)
        fitted = self._linear(X, offset)
        y = np.asarray(one_per_row("y", y, len(fitted)))
        raise_unless([finite("y", y)])
        return np.abs((y - fitted)[:, None] - (self.centres_ - self.intercept_)).argmin(axis=1)
