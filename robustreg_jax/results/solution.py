"""What a solve returns."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..backend import Compiled, in_trace
from ..backend.arrays import (
    AnyArray,
    PerResult,
    Predictions,
    cast,
    device_array,
    host_array,
    is_traced,
    on_host,
)
from ..data.data import read_design, read_offset
from ..data.design import Design
from ..data.frames import numeric, row_labels
from ..data.levels import read_matrix
from ..data.operator import is_operator
from ..data.sparse import as_scipy, is_sparse
from ..linalg.sums import plain_dot
from ..losses import DispersedLoss, Loss
from ..penalties import Regularizer
from ..terms import along
from .base import Facts, Names, Result, Solved, variables


@Compiled
def _fitted(intercept: PerResult, coef: Float[Array, "*batch p"], X: Array | None) -> Predictions:
    if X is None:
        return intercept[..., None] + coef
    if X.ndim > 2:  # Each fit of a batch has rows of its own.
        return intercept[..., None] + plain_dot(X, coef[..., None])[..., 0]
    # With X on the left, XLA stores no transposed copy of it.
    fitted = jnp.tensordot(X, coef, (1, -1), precision="highest")
    return intercept[..., None] + jnp.moveaxis(fitted, 0, -1)


@Compiled
def _added(fitted: Predictions, offset: Float[Array, "... m"]) -> Predictions:
    return fitted + jnp.broadcast_to(offset, fitted.shape)


@Compiled
def _sorted_by_level(fitted: Predictions, levels: PerResult) -> Predictions:
    """Sort along each axis on which the levels differ (Chernozhukov, Fernández-Val and Galichon
    2010). Each level's predictions then lie above those of any lower one.
    """
    for axis in range(levels.ndim):
        rank = jnp.argsort(jnp.argsort(levels, axis), axis)[..., None]
        ordered = jnp.take_along_axis(jnp.sort(fitted, axis), rank, axis)
        # A fit that failed is NaN, and would take the place of the highest level.
        differ = jnp.ptp(levels, axis, keepdims=True)[..., None] > 0
        fitted = jnp.where(differ & ~jnp.isnan(fitted).any(axis, keepdims=True), ordered, fitted)
    return fitted


@Compiled
def _between_rows(values: Predictions, position: Float[Array, " m"]) -> Predictions:
    rows = jnp.arange(values.shape[-1], dtype=position.dtype)
    return jnp.apply_along_axis(partial(jnp.interp, position, rows), -1, values)


def plus_offset(result: Result, fitted: Predictions, X: Any, offset: Any) -> Array:
    """Add the offset of these rows to their predictions. Raise if only the fit had one."""
    result._source.check_given_again(offset=offset)
    if offset is None:
        return fitted
    row_labels(X=X, offset=offset)
    values = read_offset(offset, fitted.shape[-1], many=fitted.ndim > 1)
    return _added(fitted, device_array(values.T, fitted.dtype))  # pyright: ignore[reportOptionalMemberAccess]


def certificate_facts(solution: Any) -> Facts:
    """Return the last two lines of the summary of one solve."""
    ending = f"{solution._ending(solution.error)}, {int(solution.steps)} steps"
    return {"objective": f"{float(solution.objective):.7g}", "certificate": ending}


class Solution(Solved):
    """What `solve` returns: the estimate, the outliers, and the proof that it is a minimum.

    It is a pytree of arrays, and under `vmap` every field gains a leading axis. `predict(X)` gives
    fitted values, and `summary()` a readable account.

    Attributes:
        coef: The coefficients, with exact zeros.
        intercept: For `Rank`, the median residual. Zero with `intercept=False`.
        scale: A robust σ of the residuals, as a rule by their median absolute deviation; 1/τ for
            `L2E`, and the dispersion for a loss that has one.
        row_weights: From 0 to 1. A low one marks an outlier, and a row of weight zero has zero.
        objective: Loss plus penalty at `coef`.
        error: The certificate: a relative duality gap if the problem is convex, else a residual.
        dual: The rows' scores ψ, from which the certificate follows. It carries no derivative.
        status: A `Status`, as an integer.
        steps: The solver's own, such as Newton steps for `PPMM` and iterations for `ADMM`.
        loss: The loss that was solved.
        penalty: The penalty that was solved. If there was none, it is `L1(0.0)`.
    """

    coef: Float[Array, "*batch p"] = eqx.field(metadata=along("columns"))
    intercept: PerResult
    scale: PerResult
    row_weights: Float[Array, "*batch n"] = eqx.field(metadata=along("rows"))
    objective: PerResult
    error: PerResult
    dual: Float[Array, "*batch n"] = eqx.field(metadata=along("rows"))
    status: Int[Array, "*batch"]
    steps: Int[Array, "*batch"]
    loss: Loss = eqx.field(default=None, kw_only=True)
    penalty: Regularizer = eqx.field(default=None, kw_only=True)

    @property
    def classes(self) -> tuple[Any, Any] | None:
        """The negative and the positive label, or `None` unless y had other labels than −1 and 1.

        A traced y leaves it `None` too. The positive label is always the one that sorts last.
        """
        return self._source.classes  # pyright: ignore[reportReturnType]

    def predict(self, X: ArrayLike | None, *, offset: ArrayLike | None = None) -> Predictions:
        """The fitted values `offset + intercept + X @ coef` for new rows.

        Args:
            X: m rows with the columns of the fit, dense, sparse or an operator. After a fit to a
                frame, the columns of a frame are matched by their names. `None` is the identity.
                After a fit with `X=None`, a vector holds new points to interpolate the curve at.
            offset: One for each of those rows. It is needed if the fit had one.

        Returns:
            m values, after the leading axes of a batch. For labels, the sign is the class. For
                counts and amounts it is the log of the mean. Several quantiles are sorted.
        """
        is_at_points = self._source.is_curve and X is not None and np.shape(X)[1:] in ((), (1,))
        if is_at_points:
            fitted = self._at_points(X)
        else:
            fitted = self._linear(read_matrix(X, self._source.encoding))
        return plus_offset(self, self._uncrossed(fitted), X, offset)

    def _uncrossed(self, fitted: Any) -> Any:
        return _sorted_by_level(fitted, self.loss.q) if self._source.quantiles else fitted  # pyright: ignore[reportAttributeAccessIssue]

    def _at_points(self, points: Any) -> Predictions:
        """Interpolate a curve linearly. Beyond its ends it keeps their values."""
        if self._source.points is None:
            raise ValueError(
                "this fit does not know the points of its rows: its coef holds the fitted values, "
                "so use np.interp(x_new, x, result.coef)"
            )
        known, new = np.frombuffer(self._source.points), numeric("X", points).reshape(-1)
        arrays, new = (jnp, cast(new, self.coef.dtype)) if is_traced(new) else (np, on_host(new))
        position = arrays.interp(new, known, np.arange(len(known), dtype=float))
        return _between_rows(self._linear(None), device_array(position, self.coef.dtype))

    def _linear(self, X: Any) -> Predictions:
        """Return `intercept + X @ coef` for a matrix of any kind."""
        if X is None:
            return _fitted(self.intercept, self.coef, None)
        p, dtype = self.coef.shape[-1], jnp.result_type(self.coef)
        X = read_design(X) if is_operator(X) else X
        is_dense = not (is_sparse(X) or isinstance(X, Design))
        X = self._as_rows(numeric("X", X)) if is_dense else X
        if len(X.shape) != 2 or X.shape[1] != p:
            raise ValueError(f"X must have {p} columns, as in the fit, but has shape {X.shape}")
        if is_sparse(X) and not in_trace(self.coef, X):
            return device_array(self._of_scipy(as_scipy(X)), dtype)
        if not is_dense:
            design = read_design(X).with_values(lambda values, _: cast(values, dtype))
            return self.intercept[..., None] + jax.tree.map(jnp.asarray, design).times(self.coef)
        at_origin, rows = self._about_origin(X)
        if isinstance(rows, jax.Array) or self.coef.ndim > 1 or in_trace(self.coef):
            return _fitted(at_origin, self.coef, device_array(rows, dtype))
        # In NumPy a new number of rows compiles nothing. In C order, the rows of a frame round as
        # those of an array do. Like JAX, it passes on what is not finite.
        with np.errstate(all="ignore"):
            parts = (np.asarray(host_array(v), dtype, "C") for v in (at_origin, self.coef, rows))
            at_origin, coef, rows = parts
            return jax.device_put(at_origin + rows @ coef)

    def _as_rows(self, X: AnyArray) -> AnyArray:
        """Take a vector as one column if the fit had only one, and otherwise as one row."""

        return X.reshape((-1, 1) if self.coef.shape[-1] == 1 else (1, -1)) if X.ndim == 1 else X

    def _of_scipy(self, X: Any) -> np.ndarray:
        """Predict in float64, as the origin may lie far from the zeros of a sparse matrix."""
        wide, p = jax.tree.map(lambda leaf: host_array(leaf).astype(float), self), X.shape[1]
        (at_origin, zeros), coef = wide._about_origin(np.zeros((1, p))), np.asarray(wide.coef)
        intercept = np.asarray(at_origin) + np.sum(np.asarray(zeros)[..., 0, :] * coef, axis=-1)
        return intercept[..., None] + (X @ coef.reshape(-1, p).T).T.reshape(*coef.shape[:-1], -1)

    def _about_origin(self, rows: AnyArray) -> tuple[PerResult, AnyArray]:
        """Return the prediction at some origin, and the rows measured from there."""
        return self.intercept, rows

    def _terms(self) -> Facts:
        """Say what was fitted and chosen."""
        return {}

    def _outlier_facts(self) -> Facts:
        return self._low_weights(self.row_weights)

    def _batch_facts(self) -> Facts:
        used, p = np.count_nonzero(self.coef, axis=-1), self.coef.shape[-1]
        sizes = f"{used.min(initial=p)} to {used.max(initial=0)} of {p} variables"
        return {"batch": "", "variables": sizes} | super()._batch_facts()

    def _headline(self) -> list[str]:
        used = f"{np.count_nonzero(self.coef)} of {self.coef.size} variables"
        return [*self._terms().values(), used, self._ending(self.error)]

    def _facts(self, names: Names) -> Facts:
        n, p, encoding = self.row_weights.size, self.coef.size, self._source.encoding
        data = {"data": f"{n - self._source.dropped_rows} rows, {p} column" + "s" * (p != 1)}
        table = variables(self.coef, self._names(names, p), encoding)
        model = {"intercept": f"{float(self.intercept):.5g}", "variables": table}
        if formula := encoding and encoding.formula:
            dropped = f", after dropping {formula.dropped} rows with a missing value"
            data = {"data": data["data"] + dropped * bool(formula.dropped), "formula": formula.text}
        elif encoding and encoding.has_levels:
            model["reference levels"] = ", ".join(encoding.references)
        if self.classes:
            data["classes"] = f"{self.classes[1]!r} is positive, and {self.classes[0]!r} negative"
        if self._source.is_curve:
            fitted = np.asarray(self.coef) + float(self.intercept)
            data = {"data": f"a sequence of {n} rows"}
            model = {"fitted values": f"from {fitted.min():.5g} to {fitted.max():.5g}"}
        title = "dispersion" if isinstance(self.loss, DispersedLoss) else "scale"
        noise = {title: f"{float(self.scale):.4g}"} | self._outlier_facts()
        return data | self._terms() | model | noise | certificate_facts(self)
