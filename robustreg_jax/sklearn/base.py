"""What the estimators share: terms given by their names, nested parameters, and checked data."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float
from sklearn.base import BaseEstimator, is_classifier
from sklearn.metrics import accuracy_score, r2_score
from sklearn.model_selection import check_cv
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_array, check_is_fitted, check_X_y, validate_data

from ..backend.arrays import on_host
from ..data.data import one_per_row, read_offset
from ..data.frames import Frame, row_labels
from ..data.levels import read_matrix
from ..data.sparse import as_scipy, is_sparse
from ..entry import Encoded, is_auto, read_x, term_named
from ..fit.procedure import fit
from ..penalties import SCAD, Regularizer
from ..problem.hyperparameters import with_strength
from ..results.fit import FitResult
from ..results.migrations import Source
from ..terms import Term, finite, nonnegative, number, raise_unless


def penalty_named(role: str, given: Any, lam: Any) -> Any:
    """Return the penalty that a name stands for, with this λ unless that is `None`."""
    term = term_named(role, given)
    if lam is None:
        return term
    term = SCAD() if is_auto(term) else term
    if not isinstance(term, Regularizer) or term.strength_field is None:
        raise ValueError(f"{role} is {term!r}, which has no lam to set")
    return with_strength(term, lam)


def _hyperparameters(term: Any) -> list[str]:
    """Return the fields of a term that a parameter can name."""
    fields = dataclasses.fields(term) if isinstance(term, Term) else ()
    return [field.name for field in fields if field.repr and not field.name.startswith("_")]


def _with_field(term: Any, name: str, value: Any) -> Any:
    """Change one field. Where it can, it makes the term anew, so that the value is checked."""
    fields = {field: getattr(term, field) for field in _hyperparameters(term)}
    if fields.keys() <= inspect.signature(type(term)).parameters.keys():
        return type(term)(**fields | {name: value})
    return term.replaced(**{name: number(value)})


class LinearEstimator(BaseEstimator):
    """What the three estimators share."""

    coef_: Float[np.ndarray, "*classes p"]
    encoded_coef_: Float[np.ndarray, "*classes k"]
    intercept_: Any
    result_: Any
    _source: Source

    screen: bool = True
    """An estimator that was stored before it had this parameter gets the default."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """With `deep`, also those of each term that is an instance, such as `loss__delta`."""
        params = super().get_params(deep)
        terms = {role: term for role, term in params.items() if deep and isinstance(term, Term)}
        return params | {
            f"{role}__{name}": getattr(term, name)
            for role, term in terms.items()
            for name in _hyperparameters(term)
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Upgrade a fitted estimator of format 2, whose `coef_` had an entry for each level."""
        super().__setstate__(state)
        if "coef_" in state and "_source" not in state:
            result = state["result_"] if "result_" in state else state["results_"][0]
            self._source = result._source._replace(has_offset=state.get("_had_offset", False))
            self._set_coef(self.coef_)

    def set_params(self, **params: Any) -> Self:
        """Set parameters. A nested one such as `loss__delta` replaces the immutable term."""
        roles = "loss__", "penalty__", "fusion__", "solver__"
        nested = {key: params.pop(key) for key in list(params) if key.startswith(roles)}
        super().set_params(**params)
        for key, value in nested.items():
            role, _, name = key.partition("__")
            term = term_named(role, getattr(self, role, None))
            if name not in _hyperparameters(term):
                raise ValueError(
                    f"Invalid parameter {key!r}: {role} is {term!r}, which has no {name!r}"
                )
            setattr(self, role, _with_field(term, name, value))
        return self

    def _validated(self, X: Any, values: Any, *y: Any, reset: bool, **rules: Any) -> Any:
        """Apply scikit-learn's checks to the names of X, and to the `values` read from it."""
        rules |= {"dtype": (np.float64, np.float32), "accept_sparse": ("csc", "csr")}
        if values is X:
            return validate_data(self, as_scipy(X) if is_sparse(X) else X, *y, reset=reset, **rules)
        if reset:
            validate_data(self, X, skip_check_array=True)
        return (check_X_y if y else check_array)(values, *y, estimator=self, **rules)

    def _training_data(self, X: Any, y: Any, rows: dict[str, Any], **rules: Any) -> tuple[Any, Any]:
        """Read X and y. `rows` are the other arguments that have an entry for each row."""
        intercept = bool(getattr(self, "fit_intercept", True))
        values, encoding = read_x(X, intercept, row_labels(X=X, y=y, **rows))
        self._source = Source(encoding, has_offset=rows["offset"] is not None)
        return self._validated(X, values, y, reset=True, ensure_min_samples=2, **rules)

    def _linear(self, X: Any, offset: Any = None) -> Float[np.ndarray, "m *classes"]:
        check_is_fitted(self)
        self._source.check_given_again(offset=offset)
        index, encoding, values = row_labels(X=X, offset=offset), self._source.encoding, X
        if encoding is not None and Frame.of("X", X) is not None:
            validate_data(self, X, reset=False, skip_check_array=True)
            # A fold of a cross-validation may lack a rare level, and must still predict it.
            values = read_matrix(X, encoding, unseen_as_reference=True)
            encoding.check_finite(values, index)
        elif encoding is not None and encoding.has_levels:
            raise TypeError("X must be a data frame, as the one in the fit had categorical columns")
        values = self._validated(X, values, reset=False) @ self.encoded_coef_.T + self.intercept_
        if (offset := read_offset(offset, len(values), many=values.ndim == 2)) is None:
            return values
        raise_unless([finite("offset", offset := np.asarray(offset, values.dtype))], index)
        return (values.T + offset.T).T

    def _set_coef(self, coef: np.ndarray) -> None:
        """Set `coef_` with one entry for each feature. That of a factor is its largest effect."""
        self.coef_ = self.encoded_coef_ = coef
        if (encoding := self._source.encoding) is not None and encoding.has_levels:
            owners = encoding.sources == np.arange(len(encoding.columns))[:, None]
            effects = np.where(owners, coef[..., None, :], 0)
            largest = np.abs(effects).argmax(axis=-1, keepdims=True)
            self.coef_ = np.take_along_axis(effects, largest, -1)[..., 0]

    def _keep(self, result: FitResult) -> None:
        self.result_, self.outliers_ = result, result.outliers
        self._set_coef(np.asarray(result.coef))
        numbers = result.intercept, result.scale, result.lam
        self.intercept_, self.scale_, self.lam_ = map(as_optional_float, numbers)

    def _only_result(self) -> Any:
        return self.result_

    def _with_result(self, analysis: Callable[[Any], Any]) -> Any:
        """Run an analysis of the fit behind the estimator, in the precision that it had."""
        check_is_fitted(self)
        with jax.enable_x64((result := self._only_result()).coef.dtype == np.float64):
            return in_numpy(analysis(result))

    def summary(self) -> str:
        """The result's `summary`, with the names of the features."""
        check_is_fitted(self)
        return self.result_.summary()


class OffsetScoreMixin:
    """scikit-learn's `score`, for predictions that need an offset. It goes before their mixins."""

    def score(self: Any, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """R² or, for a classifier, the accuracy. It needs an `offset` if the fit had one."""
        check_is_fitted(self)
        if offset is None and self._source.has_offset:
            raise ValueError(
                "The fit had an offset, so score needs one too. In a search, turn on "
                "scikit-learn's metadata routing and call set_score_request(offset=True)"
            )
        metric = accuracy_score if is_classifier(self) else r2_score
        return float(metric(y, self.predict(X, offset=offset), sample_weight=sample_weight))


def sample_weights(given: Any, n: int) -> Float[np.ndarray, " n"] | None:
    """Check the weights, by the name that scikit-learn has for them."""
    if given is None:
        return None
    weights = np.asarray(one_per_row("sample_weight", given, n), float)
    raise_unless([nonnegative("sample_weight", weights)], row_labels(sample_weight=given))
    if not weights.any():
        raise ValueError("sample_weight must not be all zero")
    return weights


def in_numpy(result: Any) -> Any:
    """Return the result with NumPy arrays of its own, which can be written to."""
    return jax.tree.map(np.array, on_host(result))


def as_optional_float(value: Any) -> Any:
    """Return a float, unless the value is `None` or there is one for each response."""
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
        """Fit each response with its weights."""
        penalty = penalty_named("penalty", self.penalty, self.lam)
        if self.random_state is not None:
            seed = check_random_state(self.random_state).randint(2**31 - 1)
            options["key"] = np.array([0, seed], np.uint32)
        given = {name: getattr(self, name) for name in ("criterion", "solver", "tol", "max_steps")}
        options |= {name: value for name, value in given.items() if value is not None}
        options |= {"intercept": self.fit_intercept, "screen": self.screen}

        matrix: Any = Encoded(X, self._source.encoding)
        with jax.enable_x64(X.dtype == np.float64):
            results = (fit(matrix, y, loss, penalty, weights=w, **options) for y, w in targets)
            return list(map(in_numpy, results))
