"""Estimators for scikit-learn, thin over `fit` and `fit_subgroups`.

They compute in the precision of X, whatever `jax_enable_x64` says: float32 if X is, and otherwise
float64.
"""

import dataclasses
import inspect
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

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
from .arrays import numeric, one_per_row
from .calibration import Link, calibrate
from .frames import CellError, Labels, are_positions, check_rows, column_labels, matched_columns
from .inputs import finite, on_host, raise_unless, raise_unless_finite
from .labelled import with_labels
from .losses import Closs, Logistic, Loss, NoisyLogistic
from .penalties import Penalty, Regularizer
from .selection import FitResult, fit, fit_subgroups
from .selection.numbers import main, terms_with
from .selection.plan import is_auto
from .selection.subgroups.criterion import LEAST_ROWS, MOST_GROUPS
from .summaries import Text
from .terms import Term, nonnegative, number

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
_CLASSIFICATION = "Closs", "Gloss", "Qloss", "Logistic", "NoisyLogistic"
_BOUNDED_SLOPE = 2.0  # The log-odds of a margin of 1 under a bounded loss, as a first guess.
_LIKELIHOOD_TOL = 1e-10  # Between separated classes the objective is flat, and says little.
_ROLES = "loss", "penalty", "fusion", "solver"
_SUBGROUPS = "Huber", "Absolute", "Squared"
_SEPARABLE = "L1", "SCAD", "MCP", "HardThreshold", "Geman", "LogSum"


def _term(role: str, given: Any, module: Any, names: tuple[str, ...]) -> Any:
    """The term that a name stands for, in any case. Anything else is left for `fit` to check."""
    if not isinstance(given, str):
        return given
    if given.lower() == "auto" and role != "fusion" and names != _SUBGROUPS:
        return "auto"
    known = {name.lower(): name for name in names}
    if given.lower() not in known:
        raise ValueError(f"{role} must be an instance or one of {list(known)}, not {given!r}")
    return getattr(module, known[given.lower()])()


def _penalty(role: str, given: Any, lam: Any) -> Any:
    term = _term(role, given, penalties, _SEPARABLE)
    if lam is None:
        return term
    term = penalties.SCAD() if is_auto(term) else term
    if not isinstance(term, Regularizer) or term.main is None:
        raise ValueError(f"{role} is {term!r}, which has no lam to set")
    return terms_with(Logistic(), term, {main(term): number(lam)})[1]


def _numbers(term: Any) -> list[str]:
    """The fields of a term that a parameter can name."""
    fields = dataclasses.fields(term) if isinstance(term, Term) else ()
    return [field.name for field in fields if not field.name.startswith("_")]


def _with_field(term: Any, name: str, value: Any) -> Any:
    """The term made anew, so that it converts and checks the value."""
    if name in inspect.signature(type(term)).parameters and set(_numbers(term)) <= set(
        inspect.signature(type(term)).parameters
    ):
        return type(term)(**{own: getattr(term, own) for own in _numbers(term)} | {name: value})
    return eqx.tree_at(
        lambda own: getattr(own, name), term, number(value), is_leaf=lambda leaf: leaf is None
    )


class _Linear(BaseEstimator):
    """What the three estimators share."""

    coef_: Float[np.ndarray, "*classes p"]
    intercept_: Any
    result_: Any

    _losses: ClassVar[tuple[str, ...]]
    _labels: Labels | None = None

    def _terms(self) -> dict[str, Any]:
        """The parameters, with an instance for each term that is given by its name."""
        own = {"loss": (losses, self._losses), "penalty": (penalties, _SEPARABLE)}
        own["fusion"] = own["penalty"]
        given = super().get_params(deep=False)
        return given | {role: _term(role, given[role], *own[role]) for role in own if role in given}

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """With `deep`, also the numbers of each term that is an instance, such as `loss__delta`."""
        params = super().get_params(deep)
        terms = {role: term for role, term in params.items() if deep and isinstance(term, Term)}
        return params | {
            f"{role}__{name}": getattr(term, name)
            for role, term in terms.items()
            for name in _numbers(term)
        }

    def set_params(self, **params: Any) -> Self:
        """A nested one such as `loss__delta` replaces the term, which is immutable."""
        nested = {
            name: params.pop(name)
            for name in list(params)
            if name.partition("__")[0] in _ROLES and "__" in name
        }
        super().set_params(**params)
        for key, value in nested.items():
            role, _, name = key.partition("__")
            term = self._terms().get(role)
            if name not in _numbers(term):
                raise ValueError(
                    f"Invalid parameter {key!r}: {role} is {term!r}, which has no {name!r}"
                )
            setattr(self, role, _with_field(term, name, value))
        return self

    def _checked(self, X: Any, *y: Any, labels: Labels | None, **rules: Any) -> Any:
        """`validate_data`, whose errors then name the column at fault."""
        try:
            return validate_data(self, X, *y, dtype=(np.float64, np.float32), **rules)
        except (TypeError, ValueError) as error:
            if labels is None or are_positions(labels):
                raise
            try:
                raise_unless_finite(numeric("X", X))
            except CellError as cell:
                raise ValueError(f"{cell.named(column_labels(X))}. {error}") from None
            raise

    def _training_data(
        self, X: Any, y: Any, weights: Any, **rules: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        check_rows(X=X, y=y, sample_weight=weights)
        self._labels = labels = column_labels(X)
        return self._checked(X, y, labels=labels, ensure_min_samples=2, **rules)

    def _linear(self, X: Any) -> Float[np.ndarray, "m *classes"]:
        check_is_fitted(self)
        check_rows(X=X)
        if not hasattr(self, "feature_names_in_"):  # scikit-learn checks only names that are text.
            X = matched_columns(X, self._labels)
        X = self._checked(X, labels=column_labels(X), reset=False)
        return X @ self.coef_.T + self.intercept_

    def _keep(self, result: FitResult) -> None:
        self.result_, self.coef_ = with_labels(result, self._labels), np.asarray(result.coef)
        self.intercept_, self.scale_ = float(result.intercept), float(result.scale)
        self.outliers_, self.lam_ = result.outliers, _as_float(result.lam)

    def summary(self) -> str:
        """The result's `summary`, with the names of the features."""
        check_is_fitted(self)
        return self.result_.summary(getattr(self, "feature_names_in_", None))


def _sample_weights(given: Any, n: int) -> Float[np.ndarray, " n"]:
    """The checked weights, by the name that scikit-learn has for them."""
    if given is None:
        return np.ones(n)
    weights = np.asarray(one_per_row("sample_weight", given, n), float)
    raise_unless([nonnegative("sample_weight", weights)])
    if not weights.any():
        raise ValueError("sample_weight must not be all zero")
    return weights


def _in_numpy(result: Any) -> Any:
    """With arrays of its own, which can be written to."""
    return jax.tree.map(np.array, on_host(result))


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

    def _folds(self, X: np.ndarray, y: np.ndarray, groups: Any) -> Any:
        if self.cv is None or isinstance(self.cv, int | np.integer):
            if groups is not None:
                raise ValueError("groups needs a cv that uses them, such as GroupKFold()")
            return self.cv
        splitter: Any = check_cv(self.cv)
        rows = np.arange(len(X))
        return [(rows[train], rows[test]) for train, test in splitter.split(X, y, groups)]

    def _fits(
        self, X: np.ndarray, targets: list[tuple[np.ndarray, Any]], loss: Any, **options: Any
    ) -> list[FitResult]:
        """For each response with its weights."""
        penalty = _penalty("penalty", self.penalty, self.lam)
        if self.random_state is not None:
            seed = check_random_state(self.random_state).randint(2**31 - 1)
            options["key"] = np.array([0, seed], np.uint32)
        given = {name: getattr(self, name) for name in ("criterion", "solver", "tol", "max_steps")}
        options |= {name: value for name, value in given.items() if value is not None}
        options["intercept"] = self.fit_intercept

        def fitted(y: np.ndarray, weights: Any) -> FitResult:
            result = fit(X, y, loss, penalty, weights=_sample_weights(weights, len(y)), **options)
            return with_labels(_in_numpy(result), self._labels)

        with jax.enable_x64(X.dtype == np.float64):
            return [fitted(*target) for target in targets]


class RobustRegressor(RegressorMixin, _Tuned):
    """Robust regression by `fit`. By default it withstands outlying y and bad leverage points.

    Args:
        loss: "auto", an instance, or a class's name such as "huber" or "trimmed".
        penalty: "auto", an instance, a name such as "l1" or "mcp", or `None`.
        lam: The penalty's λ, for a grid search. `None` leaves the penalty as it is. With a number,
            "auto" is SCAD.
        cv: A number of folds, a splitter or a list of splits, as `folds` in `fit`.
        random_state: `None` is a fixed seed.

    The others are as in `fit`.

    Attributes:
        coef_, intercept_, scale_, lam_, outliers_: From the result.
        result_: The `FitResult`, in NumPy arrays.
    """

    _losses: ClassVar[tuple[str, ...]] = _REGRESSION

    def __init__(
        self,
        loss: Loss | str = "auto",
        penalty: Regularizer | str | None = "auto",
        *,
        lam: float | None = None,
        criterion: str | None = None,
        cv: Any = None,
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

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """`sample_weight` holds frequencies, and `groups` is for a `cv` that splits by them."""
        loss = self._terms()["loss"]
        if isinstance(loss, Loss) and loss.classifies:
            raise ValueError(f"{type(loss).__name__} is for labels: use RobustClassifier")
        check_rows(X=X, groups=groups)
        X, y = self._training_data(X, y, sample_weight, y_numeric=True)
        options = {
            "reweight": self.reweight,
            "pilot": self.pilot,
            "folds": self._folds(X, y, groups),
        }
        self._keep(*self._fits(X, [(_response(y, X), sample_weight)], loss, **options))
        return self

    def predict(self, X: Any) -> Float[np.ndarray, " m"]:
        """`intercept_ + X @ coef_`."""
        return self._linear(X)


def _has_probabilities(estimator: "RobustClassifier") -> bool:
    """One that was stored without a link has them only for the logistic loss."""
    results = getattr(estimator, "results_", None)
    return results is None or estimator._link is not None or isinstance(results[0].loss, Logistic)


def _balanced(signs: np.ndarray, weights: np.ndarray) -> Float[np.ndarray, " n"]:
    """The same total for both classes. A bounded loss would write a rare one off as outliers."""
    own = np.where(signs > 0, weights[signs > 0].sum(), weights[signs < 0].sum())
    return weights * weights.sum() / (2 * own)


class RobustClassifier(ClassifierMixin, _Tuned):
    """Linear classification that withstands wrong labels, by `fit`. The labels may be of any kind.

    By default it is logistic regression that estimates the share of wrong labels, sets bad leverage
    points aside and chooses among SCAD, the lasso and ridge. With more than two classes each is
    fitted against the rest, and a multinomial regression on those scores gives the decisions.

    Args:
        loss: An instance, or one of "noisylogistic", "logistic", "closs", "gloss" and "qloss".
            "auto" is the first, or "closs" beside a penalty, a `lam` or an information criterion.

    The others are as in `RobustRegressor`.

    Attributes:
        classes_: The labels, sorted. With two, a positive decision stands for the second.
        coef_, intercept_: Of the decisions, with a leading axis for the fits.
        lam_: For each fit.
        outliers_: The rows that some fit gave less than half of their weight.
        results_: The list of `FitResult`s.
    """

    _losses: ClassVar[tuple[str, ...]] = _CLASSIFICATION
    _link: Link | None = None

    def __init__(
        self,
        loss: Loss | str = "auto",
        penalty: Regularizer | str | None = "auto",
        *,
        lam: float | None = None,
        criterion: str | None = None,
        cv: Any = None,
        fit_intercept: bool = True,
        random_state: Any = None,
        solver: Any = None,
        tol: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.loss, self.penalty, self.lam = loss, penalty, lam
        self.criterion, self.cv = criterion, cv
        self.fit_intercept, self.random_state = fit_intercept, random_state
        self.solver, self.tol, self.max_steps = solver, tol, max_steps

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """`sample_weight` holds frequencies. A class that has no weight is left out.

        `groups` is for a `cv` that splits by them.
        """
        loss, penalty = self._terms()["loss"], _penalty("penalty", self.penalty, self.lam)
        if is_auto(loss):
            loss = (
                NoisyLogistic() if is_auto(penalty) and self.criterion in (None, "cv") else Closs()
            )
        if isinstance(loss, Loss) and not loss.classifies:
            raise ValueError(f"{type(loss).__name__} is for regression: use RobustRegressor")
        check_rows(X=X, groups=groups)
        X, y = self._training_data(X, y, sample_weight)
        check_classification_targets(y)
        weights = _sample_weights(sample_weight, len(y))
        classes = np.unique(y[weights > 0])
        if len(classes) < 2:
            raise ValueError("y must hold at least two classes with weight, but it has one class")

        tuned = is_auto(penalty) or (isinstance(penalty, Regularizer) and penalty.is_open)
        likelihood = isinstance(loss, Logistic | NoisyLogistic)
        mixes = tuned and self.fit_intercept and (len(classes) > 2 or not likelihood)
        positive = classes[1:] if len(classes) == 2 else classes
        signs = [np.where(y == label, 1, -1).astype(X.dtype) for label in positive]
        targets = [
            (own, _balanced(own, weights) if mixes and not likelihood else weights) for own in signs
        ]
        tol = (
            _LIKELIHOOD_TOL if is_auto(self.loss) and likelihood and X.dtype == np.float64 else None
        )
        self.results_ = results = self._fits(
            X, targets, loss, folds=self._folds(X, y, groups), tol=tol
        )
        self.classes_, self.coef_ = classes, np.stack([result.coef for result in results])
        self.intercept_ = np.stack([result.intercept for result in results])
        self.lam_ = np.array([_as_float(result.lam) for result in results])
        self.outliers_ = np.any([result.outliers for result in results], axis=0)
        if likelihood and len(classes) == 2:
            self._link = Link(1.0, 2 * float(getattr(results[0].loss, "rate", 0)))
        elif isinstance(loss, Logistic) and not mixes:
            self._link = None
        else:
            self._calibrate(X, y, weights, 1.0 if likelihood else _BOUNDED_SLOPE, mixes)
        if self._link is not None and not isinstance(loss, Logistic):
            # Rows like those that were set aside will come again, and so may one unlike any.
            surprises = (weights @ self._set_aside() + 1) / (weights.sum() + 1)
            self._link = self._link._replace(noise=max(self._link.noise, surprises))
        return self

    def _set_aside(self) -> Bool[np.ndarray, " n"]:
        return np.any([own.set_aside & own._screened for own in self.results_], axis=0)

    def _calibrate(
        self, X: np.ndarray, y: np.ndarray, weights: np.ndarray, slope: float, mixes: bool
    ) -> None:
        """Fit the link and, if it `mixes` the scores, the decisions."""
        rows, two = (weights > 0) & ~self._set_aside(), len(self.classes_) == 2
        linear = np.column_stack([self.coef_, self.intercept_]).astype(float)
        linear = np.concatenate([-linear, linear]) / 2 if two else linear
        scores = X[rows] @ linear[:, :-1].T + linear[:, -1]
        labels = np.searchsorted(self.classes_, y[rows])
        matrix, shift, self._link = calibrate(scores, labels, weights[rows], slope, mixes)
        linear = matrix @ linear
        linear[:, -1] += shift
        linear = (np.diff(linear, axis=0) if two else linear).astype(self.coef_.dtype)
        self.coef_, self.intercept_ = linear[:, :-1], linear[:, -1]

    def decision_function(self, X: Any) -> Float[np.ndarray, "m *classes"]:
        """One number for each row or, with more than two classes, one for each class."""
        values = self._linear(X)
        return values[:, 0] if len(self.classes_) == 2 else values

    def predict(self, X: Any) -> Shaped[np.ndarray, " m"]:
        """The label with the greatest decision."""
        values = self.decision_function(X)
        return self.classes_[(values > 0).astype(int) if values.ndim == 1 else values.argmax(1)]

    @available_if(_has_probabilities)
    def predict_proba(self, X: Any) -> Float[np.ndarray, "m classes"]:
        """The chance of each label in `classes_`, allowing for the share of wrong ones."""
        values = self.decision_function(X)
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

    _losses: ClassVar[tuple[str, ...]] = _SUBGROUPS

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
        loss = _term("loss", self.loss, losses, _SUBGROUPS)
        fusion = _penalty("fusion", self.fusion, self.fusion_lam)
        terms = loss, fusion, _penalty("penalty", self.penalty, self.lam)
        X, y = self._training_data(X, y, sample_weight, y_numeric=True)
        names = "max_groups", "min_group_size", "solver", "tol", "max_steps"
        options: dict[str, Any] = {name: getattr(self, name) for name in names}
        options["weights"] = _sample_weights(sample_weight, len(y))
        with jax.enable_x64(X.dtype == np.float64):
            result = _in_numpy(fit_subgroups(X, _response(y, X), *terms, **options))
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
        check_rows(X=X, y=y)
        fitted = self._linear(X)
        y = np.asarray(one_per_row("y", y, len(fitted)))
        raise_unless([finite("y", y)])
        return np.abs((y - fitted)[:, None] - (self.centres_ - self.intercept_)).argmin(axis=1)
