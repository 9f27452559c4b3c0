"""Estimators for scikit-learn, thin over `fit` and `fit_subgroups`.

They compute in the precision of X, whatever `jax_enable_x64` says: float32 if X is, and otherwise
float64. X is padded to one of a few shapes, so that the folds of a search share one compilation.
"""

from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float, Int, Shaped

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.model_selection import check_cv
    from sklearn.utils import check_random_state
    from sklearn.utils.metaestimators import available_if
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "rr.sklearn needs scikit-learn 1.6 or later: pip install scikit-learn"
    ) from error

from . import losses, penalties
from .arrays import one_per_row
from .inputs import finite, raise_unless
from .losses import Logistic, Loss
from .padding import Padded, sample_weights
from .penalties import Penalty, Regularizer
from .selection import FitResult, fit, fit_subgroups
from .selection.numbers import main, terms_with
from .selection.subgroups.criterion import LEAST_ROWS, MOST_GROUPS
from .summaries import Text
from .terms import number

__all__ = ["RobustClassifier", "RobustRegressor", "SubgroupRegressor"]

_REGRESSION = (
    "Rank",
    "Huber",
    "Absolute",
    "Quantile",
    "Squared",
    "Tukey",
    "ClossR",
    "Trimmed",
    "L2E",
)
_CLASSIFICATION = "Closs", "Gloss", "Qloss", "Logistic"
_SEPARABLE = "L1", "SCAD", "MCP", "HardThreshold", "Geman", "LogSum"


def _term(role: str, given: Any, module: Any, names: tuple[str, ...]) -> Any:
    """The term that a name stands for, in any case. Anything else is left for `fit` to check."""
    if not isinstance(given, str):
        return given
    known = {name.lower(): name for name in names}
    if given.lower() not in known:
        raise ValueError(f"{role} must be an instance or one of {list(known)}, not {given!r}")
    return getattr(module, known[given.lower()])()


def _penalty(role: str, given: Any, lam: Any) -> Any:
    term = _term(role, given, penalties, _SEPARABLE)
    if lam is None:
        return term
    if not isinstance(term, Regularizer) or term.main is None:
        raise ValueError(f"{role} is {term!r}, which has no lam to set")
    return terms_with(Logistic(), term, {main(term): number(lam)})[1]


class _Linear(BaseEstimator):
    """What the three estimators share."""

    coef_: Float[np.ndarray, "*classes p"]
    intercept_: Any
    result_: Any

    def _training_data(self, X: Any, y: Any, **rules: Any) -> tuple[np.ndarray, np.ndarray]:
        dtype = np.float64, np.float32
        return validate_data(self, X, y, dtype=dtype, ensure_min_samples=2, **rules)  # pyright: ignore[reportReturnType]

    def _linear(self, X: Any) -> Float[np.ndarray, "m *classes"]:
        check_is_fitted(self)
        X = validate_data(self, X, dtype=(np.float64, np.float32), reset=False)
        return X @ self.coef_.T + self.intercept_

    def _keep(self, result: FitResult) -> None:
        self.result_, self.coef_ = result, np.asarray(result.coef)
        self.intercept_, self.scale_ = float(result.intercept), float(result.scale)
        self.outliers_, self.lam_ = result.outliers, _as_float(result.lam)

    def summary(self) -> str:
        """The result's `summary`, with the names of the features."""
        check_is_fitted(self)
        return self.result_.summary(getattr(self, "feature_names_in_", None))


def _as_float(value: Any) -> float | None:
    return None if value is None else float(value)


def _response(y: np.ndarray, X: np.ndarray) -> Float[np.ndarray, " n"]:
    """As a float. In a float32 fit it stays as it is until `fit` has taken out its origin."""
    return y.astype(X.dtype if np.can_cast(y.dtype, X.dtype) else np.float64)


class _Tuned(_Linear):
    """An estimator over `fit`."""

    penalty: Any
    lam: Any
    criterion: Any
    cv: Any
    fit_intercept: bool
    random_state: Any
    solver: Any
    tol: Any
    max_steps: Any

    def _folds(self, X: np.ndarray, y: np.ndarray, padded: Padded) -> Any:
        if isinstance(self.cv, int | np.integer):
            return self.cv
        masks: list[np.ndarray] = []
        splitter: Any = check_cv(self.cv)
        for training, held_out in splitter.split(X, y):
            masks.append(np.isin(np.arange(len(X)), held_out))
            if not np.array_equal(np.unique(training), np.flatnonzero(~masks[-1])):
                raise ValueError("cv must train on all the rows that it does not hold out")
        return padded.rows(np.array(masks))

    def _fits(
        self, X: np.ndarray, y: np.ndarray, targets: Any, weights: Any, loss: Loss, **options: Any
    ) -> list[FitResult]:
        penalty = _penalty("penalty", self.penalty, self.lam)
        padded = Padded.of(X, weights, penalty)
        if self.random_state is not None:
            seed = check_random_state(self.random_state).randint(2**31 - 1)
            options["key"] = np.array([0, seed], np.uint32)
        options |= {
            name: getattr(self, name) for name in ("criterion", "solver", "tol", "max_steps")
        }
        options |= {"folds": self._folds(X, y, padded), "intercept": self.fit_intercept}
        with jax.enable_x64(X.dtype == np.float64):
            results = (
                fit(padded.X, padded.rows(own), loss, penalty, weights=padded.weights, **options)
                for own in targets
            )
            return [padded.cropped(result) for result in results]


class RobustRegressor(RegressorMixin, _Tuned):
    """Robust sparse regression by `fit`.

    Args:
        loss: An instance, or a class's name such as "huber" or "trimmed".
        penalty: An instance, a name such as "l1" or "mcp", or `None`.
        lam: The penalty's λ, for a grid search. `None` leaves the penalty as it is.
        cv: A number of folds, a splitter or a list of splits, where λ is cross-validated.
        random_state: `None` is a fixed seed.

    The others are as in `fit`.

    Attributes:
        coef_, intercept_, scale_, lam_, outliers_: From the result.
        result_: The `FitResult`, in NumPy arrays.
    """

    def __init__(
        self,
        loss: Loss | str = "rank",
        penalty: Regularizer | str | None = "scad",
        *,
        lam: float | None = None,
        criterion: str | None = None,
        cv: Any = 5,
        reweight: bool = True,
        pilot: str | None = None,
        fit_intercept: bool = True,
        random_state: Any = None,
        solver: Any = None,
        tol: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.loss, self.penalty, self.lam = loss, penalty, lam
        self.criterion, self.cv, self.reweight, self.pilot = criterion, cv, reweight, pilot
        self.fit_intercept, self.random_state = fit_intercept, random_state
        self.solver, self.tol, self.max_steps = solver, tol, max_steps

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """`sample_weight` holds frequencies, as `weights` does."""
        loss = _term("loss", self.loss, losses, _REGRESSION)
        if isinstance(loss, Loss) and loss.classifies:
            raise ValueError(f"{type(loss).__name__} is for labels: use RobustClassifier")
        X, y = self._training_data(X, y, y_numeric=True)
        options = {"reweight": self.reweight, "pilot": self.pilot}
        self._keep(*self._fits(X, y, [_response(y, X)], sample_weight, loss, **options))
        return self

    def predict(self, X: Any) -> Float[np.ndarray, " m"]:
        """`intercept_ + X @ coef_`."""
        return self._linear(X)


def _is_logistic(estimator: "RobustClassifier") -> bool:
    loss = estimator.loss
    return loss.lower() == "logistic" if isinstance(loss, str) else isinstance(loss, Logistic)


class RobustClassifier(ClassifierMixin, _Tuned):
    """Sparse classification that withstands wrong labels, by `fit`. The labels may be of any kind.

    With more than two classes each is fitted against the rest. `loss` is an instance or one of
    "closs", "gloss", "qloss" and "logistic". The other arguments are as in `RobustRegressor`.

    Attributes:
        classes_: The labels, sorted. With two, a positive decision stands for the second.
        coef_, intercept_, lam_: With a leading axis for the fits.
        outliers_: The rows that some fit gave less than half of their weight.
        results_: The list of `FitResult`s.
    """

    def __init__(
        self,
        loss: Loss | str = "closs",
        penalty: Regularizer | str | None = "scad",
        *,
        lam: float | None = None,
        criterion: str | None = None,
        cv: Any = 5,
        fit_intercept: bool = True,
        random_state: Any = None,
        solver: Any = None,
        tol: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.loss, self.penalty, self.lam, self.criterion, self.cv = (
            loss,
            penalty,
            lam,
            criterion,
            cv,
        )
        self.fit_intercept, self.random_state = fit_intercept, random_state
        self.solver, self.tol, self.max_steps = solver, tol, max_steps

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """`sample_weight` holds frequencies. A class that has no weight is left out."""
        loss = _term("loss", self.loss, losses, _CLASSIFICATION)
        if isinstance(loss, Loss) and not loss.classifies:
            raise ValueError(f"{type(loss).__name__} is for regression: use RobustRegressor")
        X, y = self._training_data(X, y)
        check_classification_targets(y)
        present = sample_weights(sample_weight, len(y)) > 0
        classes = np.unique(y[present])
        if len(classes) < 2:
            raise ValueError("y must hold at least two classes with weight, but it has one class")
        positive = classes[1:] if len(classes) == 2 else classes
        targets = [np.where(y == label, 1, -1).astype(X.dtype) for label in positive]
        self.results_ = results = self._fits(X, y, targets, sample_weight, loss)
        self.classes_, self.coef_ = classes, np.stack([result.coef for result in results])
        self.intercept_ = np.stack([result.intercept for result in results])
        self.lam_ = np.array([_as_float(result.lam) for result in results])
        self.outliers_ = np.any([result.outliers for result in results], axis=0)
        return self

    def decision_function(self, X: Any) -> Float[np.ndarray, "m *classes"]:
        """One number for each row or, with more than two classes, one for each class."""
        values = self._linear(X)
        return values[:, 0] if len(self.classes_) == 2 else values

    def predict(self, X: Any) -> Shaped[np.ndarray, " m"]:
        """The label with the greatest decision."""
        values = self.decision_function(X)
        return self.classes_[(values > 0).astype(int) if values.ndim == 1 else values.argmax(1)]

    @available_if(_is_logistic)
    def predict_proba(self, X: Any) -> Float[np.ndarray, "m classes"]:
        """Only for the logistic loss: the others estimate no probability."""
        values = self.decision_function(X)
        values = np.stack([-values, values], axis=1) if values.ndim == 1 else values
        logs = -np.logaddexp(0, -values)
        odds = np.exp(logs - logs.max(axis=1, keepdims=True))
        return odds / odds.sum(axis=1, keepdims=True)

    def summary(self) -> str:
        """The `summary` of each fit, with the names of the features."""
        check_is_fitted(self)
        names, labels = (
            getattr(self, "feature_names_in_", None),
            self.classes_[-len(self.results_) :],
        )
        parts = zip(labels, self.results_, strict=True)
        return Text("\n\n".join(f"Class {label}: {own.summary(names)}" for label, own in parts))


class SubgroupRegressor(RegressorMixin, _Linear):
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
        solver: Any = None,
        tol: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.loss, self.fusion, self.penalty = loss, fusion, penalty
        self.fusion_lam, self.lam = fusion_lam, lam
        self.max_groups, self.min_group_size = max_groups, min_group_size
        self.solver, self.tol, self.max_steps = solver, tol, max_steps

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """`sample_weight` holds frequencies, as `weights` does."""
        loss = _term("loss", self.loss, losses, ("Huber", "Absolute", "Squared"))
        fusion = _penalty("fusion", self.fusion, self.fusion_lam)
        terms = loss, fusion, _penalty("penalty", self.penalty, self.lam)
        X, y = self._training_data(X, y, y_numeric=True)
        padded, y = Padded.of(X, sample_weight, terms[2]), _response(y, X)
        names = "max_groups", "min_group_size", "solver", "tol", "max_steps"
        options: dict[str, Any] = {name: getattr(self, name) for name in names}
        options["weights"] = padded.weights
        with jax.enable_x64(X.dtype == np.float64):
            result = padded.cropped(fit_subgroups(padded.X, padded.rows(y), *terms, **options))
        self._keep(result)
        self.labels_, self.centres_, self.n_groups_ = (
            result.labels,
            result.centres,
            int(result.n_groups),
        )
        self.fusion_lam_ = float(result.fusion.lam)
        return self

    def predict(self, X: Any, labels: Any = None) -> Float[np.ndarray, " m"]:
        """`X @ coef_` plus the centres of these groups or, if they are not known, `intercept_`."""
        values = self._linear(X)
        if labels is None:
            return values
        labels = np.asarray(one_per_row("labels", labels, len(values)))
        if labels.dtype.kind not in "iu" or not np.isin(labels, range(self.n_groups_)).all():
            raise ValueError(f"labels must be integers from 0 to {self.n_groups_ - 1}")
        return values + (self.centres_ - self.intercept_)[labels]

    def assign(self, X: Any, y: Any) -> Int[np.ndarray, " m"]:
        """The groups of new rows with a known y."""
        fitted = self._linear(X)
        y = np.asarray(one_per_row("y", y, len(fitted)))
        raise_unless([finite("y", y)])
        return np.abs((y - fitted)[:, None] - (self.centres_ - self.intercept_)).argmin(axis=1)
