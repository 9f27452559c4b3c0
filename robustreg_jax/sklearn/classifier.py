"""The estimator for labels."""

from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float, Shaped
from sklearn.base import ClassifierMixin
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from ..entry import is_auto, term_named
from ..losses import Loss, NoisyLogistic
from ..penalties import Regularizer
from ..results.base import Text
from .base import OffsetScoreMixin, TunedEstimator, as_optional_float, penalty_named, sample_weights
from .calibration import Link, calibrate

_BOUNDED_SLOPE = 2.0  # The log-odds of a margin of 1 under a bounded loss, as a first guess.
_LIKELIHOOD_TOL = 1e-10  # Between separated classes the objective is flat, and says little.


def _has_probabilities(estimator: "RobustClassifier") -> bool:
    """Whether the estimator has a link, or else the logistic loss, which needs none."""
    results = getattr(estimator, "results_", None)
    return results is None or estimator._link is not None or not results[0].loss.robust


def _balanced(signs: np.ndarray, weights: np.ndarray) -> Float[np.ndarray, " n"]:
    """Give both classes one total, as a bounded loss would write a rare one off as outliers."""
    of_class = np.where(signs > 0, weights[signs > 0].sum(), weights[signs < 0].sum())
    return weights * weights.sum() / (2 * of_class)


class RobustClassifier(OffsetScoreMixin, ClassifierMixin, TunedEstimator):
    """Linear classification that withstands wrong labels, by `fit`. The labels may be of any kind.

    By default it is logistic regression that estimates the share of wrong labels, sets bad leverage
    points aside and chooses among SCAD, the lasso and ridge. With more than two classes each is
    fitted against the rest, and a multinomial regression on those scores gives the decisions.

    Args:
        loss: An instance, or one of "noisylogistic", "logistic", "closs", "gloss" and "qloss".
            "auto" is the first.

    The others are as in `RobustRegressor`.

    Attributes:
        classes_: The labels, sorted. With two, a positive decision stands for the second.
        coef_, encoded_coef_, intercept_: Of the decisions, with a leading axis for the fits.
        lam_: For each fit.
        outliers_: The rows that some fit gave less than half of their weight.
        results_: The list of `FitResult`s.
    """

    _link: Link | None = None

    def __init__(
        self,
        loss: Loss | str = "auto",
        penalty: Regularizer | str | None = "auto",
        *,
        lam: float | None = None,
        criterion: str | None = None,
        cv: Any = None,
        screen: bool = True,
        fit_intercept: bool = True,
        random_state: Any = None,
        solver: Any = None,
        tol: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.loss, self.penalty, self.lam = loss, penalty, lam
        self.criterion, self.cv, self.screen = criterion, cv, screen
        self.fit_intercept, self.random_state = fit_intercept, random_state
        self.solver, self.tol, self.max_steps = solver, tol, max_steps

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, offset: Any = None
    ) -> Self:
        """Choose the model, and fit it.

        Args:
            X: The n × p design: an array, a sparse matrix or a data frame.
            y: The n labels, of any kind. A class that has no weight is left out.
            sample_weight: Frequencies: 0 deletes a row and 2 repeats it.
            groups: For a `cv` that splits by them.
            offset: A known part of the log-odds, for two classes and a logistic loss.

        Returns:
            The estimator itself.
        """
        loss = term_named("loss", self.loss)
        penalty = penalty_named("penalty", self.penalty, self.lam)
        loss = NoisyLogistic() if is_auto(loss) else loss
        if isinstance(loss, Loss) and not loss.classifies:
            raise ValueError(f"{type(loss).__name__} is for regression: use RobustRegressor")
        rows = {"sample_weight": sample_weight, "groups": groups, "offset": offset}
        X, y = self._training_data(X, y, rows)
        check_classification_targets(y)
        given = sample_weights(sample_weight, len(y))
        weights = np.ones(len(y)) if given is None else given
        classes = np.unique(y[weights > 0])
        if len(classes) < 2:
            raise ValueError("y must hold at least two classes with weight, but it has one class")

        tuned = is_auto(penalty) or (isinstance(penalty, Regularizer) and penalty.is_unset)
        likelihood = isinstance(loss, Loss) and loss.is_likelihood
        if offset is not None and (len(classes) > 2 or not likelihood):
            raise ValueError(
                "an offset needs two classes, and Logistic or NoisyLogistic as the loss"
            )
        mixes = tuned and self.fit_intercept and (len(classes) > 2 or not likelihood)
        positive = classes[1:] if len(classes) == 2 else classes
        signs = [np.where(y == label, 1, -1).astype(X.dtype) for label in positive]
        balances = mixes and not likelihood
        targets = [(sign, _balanced(sign, weights) if balances else given) for sign in signs]
        is_default = is_auto(self.loss) and X.dtype == np.float64
        options = {"tol": _LIKELIHOOD_TOL if is_default else None, "offset": offset}
        folds = self._folds(X, y, groups)
        self.results_ = results = self._fits(X, targets, loss, folds=folds, **options)
        self.classes_ = classes
        self._set_coef(np.stack([result.coef for result in results]))
        self.intercept_ = np.stack([result.intercept for result in results])
        self.lam_ = np.array([as_optional_float(result.lam) for result in results])
        self.outliers_ = np.any([result.outliers for result in results], axis=0)
        if likelihood and len(classes) == 2:
            self._link = Link(1.0, 2 * float(getattr(results[0].loss, "rate", 0)))
        elif not results[0].loss.robust and not mixes:
            self._link = None
        else:
            self._calibrate(X, y, weights, 1.0 if likelihood else _BOUNDED_SLOPE, mixes)
        if self._link is not None and results[0].loss.robust:
            # Rows like those that were set aside will come again, and so may one unlike any.
            surprises = (weights @ self._set_aside() + 1) / (weights.sum() + 1)
            self._link = self._link._replace(noise=max(self._link.noise, surprises))
        return self

    def _only_result(self) -> Any:
        if len(self.classes_) > 2 or not self.results_[0].loss.is_likelihood:
            raise ValueError(
                "the coefficients are those of one fit only with two classes and a logistic loss"
            )
        return self.results_[0]

    def _set_aside(self) -> Bool[np.ndarray, " n"]:
        return np.any([result._screened_out for result in self.results_], axis=0)

    def _calibrate(
        self, X: np.ndarray, y: np.ndarray, weights: np.ndarray, slope: float, mixes: bool
    ) -> None:
        """Fit the link and, if it `mixes` the scores, the decisions."""
        rows, two = (weights > 0) & ~self._set_aside(), len(self.classes_) == 2
        linear = np.column_stack([self.encoded_coef_, self.intercept_]).astype(float)
        linear = np.concatenate([-linear, linear]) / 2 if two else linear
        scores = X[rows] @ linear[:, :-1].T + linear[:, -1]
        labels = np.searchsorted(self.classes_, y[rows])
        matrix, shift, self._link = calibrate(scores, labels, weights[rows], slope, mixes)
        linear = matrix @ linear
        linear[:, -1] += shift
        linear = (np.diff(linear, axis=0) if two else linear).astype(self.coef_.dtype)
        self._set_coef(linear[:, :-1])
        self.intercept_ = linear[:, -1]

    def decision_function(self, X: Any, offset: Any = None) -> Float[np.ndarray, "m *classes"]:
        """One number for each row or, with more than two classes, one for each class."""
        values = self._linear(X, offset)
        return values[:, 0] if len(self.classes_) == 2 else values

    def predict(self, X: Any, offset: Any = None) -> Shaped[np.ndarray, " m"]:
        """The label with the greatest decision."""
        values = self.decision_function(X, offset)
        return self.classes_[(values > 0).astype(int) if values.ndim == 1 else values.argmax(1)]

    @available_if(_has_probabilities)
    def predict_proba(self, X: Any, offset: Any = None) -> Float[np.ndarray, "m classes"]:
        """The chance of each label in `classes_`, allowing for the share of wrong ones."""
        values = self.decision_function(X, offset)
        if self._link is not None:
            values = np.stack([-values, values], axis=1) / 2 if values.ndim == 1 else values
            return np.exp(self._link.log_chances(values))
        values = np.stack([-values, values], axis=1) if values.ndim == 1 else values
        logs = -np.logaddexp(0, -values)
        odds = np.exp(logs - logs.max(axis=1, keepdims=True))
        return odds / odds.sum(axis=1, keepdims=True)

    def summary(self) -> str:
        """The `summary` of each fit, with the names of the features."""
        check_is_fitted(self)
        parts = zip(self.classes_[-len(self.results_) :], self.results_, strict=True)
        return Text("\n\n".join(f"Class {label}: {result.summary()}" for label, result in parts))
