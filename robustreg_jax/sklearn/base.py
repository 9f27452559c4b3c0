"""What the estimators share: terms given by their names, nested parameters, and checked data."""

import dataclasses
import inspect
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float
from sklearn.base import BaseEstimator, is_classifier
from sklearn.metrics import accuracy_score, r2_score
from sklearn.model_selection import check_cv
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_array, check_is_fitted, check_X_y, validate_data

from .. import losses, penalties
from ..backend.arrays import on_host
from ..data.data import numeric, one_per_row, read_offset
from ..data.design import Dense
from ..data.frames import (
    CellError,
    Encoded,
    Encoding,
    Labels,
    are_positions,
    check_rows,
    column_labels,
    matched_columns,
)
from ..data.sparse import as_scipy, is_sparse
from ..fit.plan import is_auto
from ..fit.procedure import fit
from ..losses import Logistic
from ..penalties import Regularizer
from ..problem.hyperparameters import strength_name, terms_with
from ..results.base import with_labels
from ..results.fit import FitResult
from ..terms import Term, finite, nonnegative, number, raise_unless

_ROLES = "loss", "penalty", "fusion", "solver"
SUBGROUP_LOSSES = "Huber", "Absolute", "Squared"
_SEPARABLE = "L1", "SCAD", "MCP", "HardThreshold", "Geman", "LogSum"


def term_named(role: str, given: Any, module: Any, names: tuple[str, ...]) -> Any:
    """The term that a name stands for, in any case. Anything else is left for `fit` to check."""
    if not isinstance(given, str):
        return given
    if given.lower() == "auto" and role != "fusion" and names != SUBGROUP_LOSSES:
        return "auto"
    known = {name.lower(): name for name in names}
    if given.lower() not in known:
        raise ValueError(f"{role} must be an instance or one of {list(known)}, not {given!r}")
    return getattr(module, known[given.lower()])()


def penalty_named(role: str, given: Any, lam: Any) -> Any:
    """`term_named` for a penalty, with this λ unless that is `None`."""
    term = term_named(role, given, penalties, _SEPARABLE)
    if lam is None:
        return term
    term = penalties.SCAD() if is_auto(term) else term
    if not isinstance(term, Regularizer) or term.strength_field is None:
        raise ValueError(f"{role} is {term!r}, which has no lam to set")
    return terms_with(Logistic(), term, {strength_name(term): number(lam)})[1]


def _hyperparameters(term: Any) -> list[str]:
    """The fields of a term that a parameter can name."""
    fields = dataclasses.fields(term) if isinstance(term, Term) else ()
    return [own.name for own in fields if own.repr and not own.name.startswith("_")]


def _with_field(term: Any, name: str, value: Any) -> Any:
    """The term made anew, so that it converts and checks the value."""
    if name in inspect.signature(type(term)).parameters and set(_hyperparameters(term)) <= set(
        inspect.signature(type(term)).parameters
    ):
        return type(term)(
            **{own: getattr(term, own) for own in _hyperparameters(term)} | {name: value}
        )
    return eqx.tree_at(
        lambda own: getattr(own, name), term, number(value), is_leaf=lambda leaf: leaf is None
    )


class LinearEstimator(BaseEstimator):
    """What the three estimators share."""

    coef_: Float[np.ndarray, "*classes p"]
    intercept_: Any
    result_: Any

    screen: bool = True
    """An estimator that was stored before it had this parameter gets the default."""

    _losses: ClassVar[tuple[str, ...]]
    _labels: Labels | None = None
    _encoding: Encoding | None = None
    _had_offset: bool = False

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _terms(self) -> dict[str, Any]:
        """The parameters, with an instance for each term that is given by its name."""
        own = {"loss": (losses, self._losses), "penalty": (penalties, _SEPARABLE)}
        own["fusion"] = own["penalty"]
        given = super().get_params(deep=False)
        return given | {
            role: term_named(role, given[role], *own[role]) for role in own if role in given
        }

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """With `deep`, also those of each term that is an instance, such as `loss__delta`."""
        params = super().get_params(deep)
        terms = {role: term for role, term in params.items() if deep and isinstance(term, Term)}
        return params | {
            f"{role}__{name}": getattr(term, name)
            for role, term in terms.items()
            for name in _hyperparameters(term)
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
            if name not in _hyperparameters(term):
                raise ValueError(
                    f"Invalid parameter {key!r}: {role} is {term!r}, which has no {name!r}"
                )
            setattr(self, role, _with_field(term, name, value))
        return self

    def _checked(self, X: Any, *y: Any, labels: Labels | None, **rules: Any) -> Any:
        """`validate_data`, whose errors then name the column at fault."""
        rules |= {"dtype": (np.float64, np.float32), "accept_sparse": ("csc", "csr")}
        X = as_scipy(X) if is_sparse(X) else X
        try:
            if self._encoding is None:
                return validate_data(self, X, *y, **rules)
            validate_data(self, X, reset=rules.pop("reset", True), skip_check_array=True)
            X = self._encoding.encoded(X)
            return (
                check_X_y(np.asarray(X), *y, **rules) if y else check_array(np.asarray(X), **rules)
            )
        except (TypeError, ValueError) as error:
            if (
                labels is None
                or are_positions(labels)
                or (self._encoding and not isinstance(X, Encoded))
            ):
                raise
            try:
                Dense(numeric("X", X)).check_finite()
            except CellError as cell:
                raise ValueError(f"{cell.named(column_labels(X))}. {error}") from None
            raise

    def _training_data(
        self, X: Any, y: Any, weights: Any, offset: Any, **rules: Any
    ) -> tuple[Any, np.ndarray]:
        check_rows(X=X, y=y, sample_weight=weights, offset=offset)
        self._encoding = Encoding.of(X, getattr(self, "fit_intercept", True))
        self._labels = labels = column_labels(X)
        self._had_offset = offset is not None
        return self._checked(X, y, labels=labels, ensure_min_samples=2, **rules)

    def _design(self, X: Any) -> Any:
        """The checked X, as `fit` takes it."""
        return X if self._encoding is None else Encoded(X, self._encoding)

    def _named(self, result: Any) -> Any:
        return result if self._encoding else with_labels(result, self._labels)

    @property
    def _names(self) -> Any:
        return None if self._encoding else getattr(self, "feature_names_in_", None)

    def _linear(self, X: Any, offset: Any = None) -> Float[np.ndarray, "m *classes"]:
        check_is_fitted(self)
        check_rows(X=X, offset=offset)
        if not hasattr(self, "feature_names_in_"):  # scikit-learn checks only names that are text.
            X = matched_columns(X, self._labels)
        X = self._checked(X, labels=column_labels(X), reset=False)
        values = X @ self.coef_.T + self.intercept_
        if (offset := read_offset(offset, X.shape[0])) is None:
            return values
        raise_unless([finite("offset", offset := np.asarray(offset, values.dtype))])
        return (values.T + offset).T

    def _keep(self, result: FitResult) -> None:
        self.result_, self.coef_ = self._named(result), np.asarray(result.coef)
        self.intercept_, self.scale_, self.lam_ = map(
            as_optional_float, (result.intercept, result.scale, result.lam)
        )
        self.outliers_ = result.outliers

    def summary(self) -> str:
        """The result's `summary`, with the names of the features."""
        check_is_fitted(self)
        return self.result_.summary(self._names)


class OffsetScoreMixin:
    """scikit-learn's `score`, for predictions that need an offset. It goes before their mixins."""

    def score(self: Any, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """R² or, for a classifier, the accuracy. It needs an `offset` if the fit had one."""
        if offset is None and self._had_offset:
            raise ValueError(
                "The fit had an offset, so score needs one too. In a search, turn on "
                "scikit-learn's metadata routing and call set_score_request(offset=True)"
            )
        metric = accuracy_score if is_classifier(self) else r2_score
        return float(metric(y, self.predict(X, offset=offset), sample_weight=sample_weight))


def sample_weights(given: Any, n: int) -> Float[np.ndarray, " n"]:
    """The checked weights, by the name that scikit-learn has for them."""
    if given is None:
        return np.ones(n)
    weights = np.asarray(one_per_row("sample_weight", given, n), float)
    raise_unless([nonnegative("sample_weight", weights)])
    if not weights.any():
        raise ValueError("sample_weight must not be all zero")
    return weights


def in_numpy(result: Any) -> Any:
    """With arrays of its own, which can be written to."""
    return jax.tree.map(np.array, on_host(result))


def as_optional_float(value: Any) -> Any:
    """A float, unless it is `None` or there is one for each response."""
    return value if value is None or np.ndim(value) else float(value)


class TunedEstimator(LinearEstimator):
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
        rows = np.arange(len(y))
        return [(rows[train], rows[test]) for train, test in splitter.split(X, y, groups)]

    def _fits(
        self, X: np.ndarray, targets: list[tuple[np.ndarray, Any]], loss: Any, **options: Any
    ) -> list[FitResult]:
        """For each response with its weights."""
        penalty = penalty_named("penalty", self.penalty, self.lam)
        if self.random_state is not None:
            seed = check_random_state(self.random_state).randint(2**31 - 1)
            options["key"] = np.array([0, seed], np.uint32)
        given = {name: getattr(self, name) for name in ("criterion", "solver", "tol", "max_steps")}
        options |= {name: value for name, value in given.items() if value is not None}
        options |= {"intercept": self.fit_intercept, "screen": self.screen}

        def fitted(y: np.ndarray, weights: Any) -> FitResult:
            result = fit(
                self._design(X),
                y,
                loss,
                penalty,
                weights=sample_weights(weights, len(y)),
                **options,
            )
            return self._named(in_numpy(result))

        with jax.enable_x64(X.dtype == np.float64):
            return [fitted(*target) for target in targets]
