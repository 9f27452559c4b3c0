"""What a solve returns."""

import contextlib
import contextvars
import dataclasses
import inspect
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..backend import Compiled, in_trace
from ..backend.arrays import AnyArray, cast, device_array, host_array
from ..data.data import numeric, prediction_rows, read_offset
from ..data.frames import check_rows
from ..data.sparse import as_scipy, is_sparse, read_sparse
from ..linalg.sums import plain_dot
from ..problem.linear import Status
from .base import Facts, Named, Names, is_curve, low_weights, variables

_CURVE_AT_NEW_X = (
    "a fit with X=None holds its fitted values in coef: for the curve at new x, use "
    "np.interp(x_new, x, result.coef)"
)


class ConvergenceWarning(UserWarning):
    """A solve ended without its certificate, and so its result may not be a minimum.

    The message gives the cause and a remedy. Inside `jit`, `vmap` or `grad` nothing can warn, so
    check `converged` there. To make it an error, use
    `warnings.simplefilter("error", rr.ConvergenceWarning)`.
    """


_SUBJECT = contextvars.ContextVar("subject", default="")


@contextlib.contextmanager
def naming_warnings(subject: str) -> Iterator[None]:
    """Meanwhile, start each of the library's warnings with these words."""
    token = _SUBJECT.set(subject)
    try:
        yield
    finally:
        _SUBJECT.reset(token)


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn at the line that called the library."""
    frame, level = inspect.currentframe(), 1
    while (
        frame
        and frame.f_globals.get("__name__", "").partition(".")[0] == __name__.partition(".")[0]
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(_SUBJECT.get() + message, category, stacklevel=level)


def fields_of(record: Any) -> dict[str, Any]:
    """The fields of a module by their names, to make a subclass from."""
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}


def has_converged(status: Int[Array, "*batch"]) -> Bool[Array, "*batch"]:
    """Whether each status is `converged`."""
    if isinstance(status, jax.Array):
        return _is_converged(status)
    return status == Status.converged.value


@Compiled
def _is_converged(status: Int[Array, "*batch"]) -> Bool[Array, "*batch"]:
    return status == Status.converged.value


@Compiled
def _fitted(
    intercept: Float[Array, "*batch"],
    coef: Float[Array, "*batch p"],
    X: Float[Array, "... m p"] | None,
) -> Float[Array, "*batch m"]:
    if X is None:
        return intercept[..., None] + coef
    if X.ndim > 2:  # Each fit of a batch has rows of its own.
        return intercept[..., None] + plain_dot(X, coef[..., None])[..., 0]
    # With X on the left, XLA stores no transposed copy of it.
    fitted = jnp.tensordot(X, coef, (1, -1), precision="highest")
    return intercept[..., None] + jnp.moveaxis(fitted, 0, -1)


def plus_offset(fitted: Float[Array, "*batch m"], X: Any, offset: Any) -> Float[Array, "*batch m"]:
    """The predictions for these rows, with their offset if they have one."""
    if offset is None:
        return fitted
    check_rows(X=X, offset=offset)
    return _added(fitted, device_array(read_offset(offset, fitted.shape[-1]), fitted.dtype))


@Compiled
def _added(
    fitted: Float[Array, "*batch m"], offset: Float[Array, " m"]
) -> Float[Array, "*batch m"]:
    return fitted + jnp.broadcast_to(offset, fitted.shape)


def ending(status: Int[Array, "*batch"], error: Float[Array, "*batch"] | None = None) -> str:
    """How one solve or a batch of them ended, in words."""
    codes = np.asarray(status)
    if codes.ndim:
        return f"{np.sum(codes == Status.converged)} of {codes.size} converged"
    name = Status(int(codes)).name
    name = name if codes == Status.converged else f"NOT converged ({name})"
    return name if error is None else f"{name}, error {float(error):.1e}"


class Solution(Named):
    """What `solve` returns: the estimate, the outliers, and the proof that it is a minimum.

    It is a pytree of arrays, and under `vmap` every field gains a leading axis. `predict(X)` gives
    fitted values, and `summary()` a readable account.

    Attributes:
        coef: The coefficients, with exact zeros.
        intercept: For `Rank`, the median residual. Zero with `intercept=False`.
        scale: A robust σ of the residuals, as a rule by their median absolute deviation; 1/τ for
            `L2E`.
        row_weights: From 0 to 1. A low one marks an outlier, and a row of weight zero has zero.
        objective: Loss plus penalty at `coef`.
        error: The certificate: a relative duality gap if the problem is convex, else a residual.
        dual: The rows' scores ψ, from which the certificate follows. It carries no derivative.
        status: A `Status`, as an integer.
        steps: The solver's own, such as Newton steps for `PPMM` and iterations for `ADMM`.
    """

    coef: Float[Array, "*batch p"]
    intercept: Float[Array, "*batch"]
    scale: Float[Array, "*batch"]
    row_weights: Float[Array, "*batch n"]
    objective: Float[Array, "*batch"]
    error: Float[Array, "*batch"]
    dual: Float[Array, "*batch n"]
    status: Int[Array, "*batch"]
    steps: Int[Array, "*batch"]

    @property
    def converged(self) -> Bool[Array, "*batch"]:
        """Whether the certificate holds."""
        return has_converged(self.status)

    def predict(
        self, X: ArrayLike | None, *, offset: ArrayLike | None = None
    ) -> Float[Array, "*batch m"]:
        """The fitted values `offset + intercept + X @ coef` for new rows.

        Args:
            X: m rows with the columns of the fit, dense or sparse. After a fit to a frame, the
                columns of a frame are matched by their names. `None` is the identity design.
            offset: One for each of those rows. `None` is zero, also if the fit had one.

        Returns:
            m values, after the leading axes of a batch. For labels, the sign is the class. For
                counts it is the log of the mean.
        """
        return plus_offset(self._of_sparse(X) if is_sparse(X) else self._of_dense(X), X, offset)

    def _of_sparse(self, X: Any) -> Float[Array, "*batch m"]:
        prediction_rows(X, p := self.coef.shape[-1])
        if in_trace(self.coef, X):
            design = read_sparse(X).with_values(lambda values, _: cast(values, self.coef.dtype))
            return self.intercept[..., None] + jax.tree.map(jnp.asarray, design).times(self.coef)
        # In float64, as the origin may lie far from the zeros.
        own = jax.tree.map(lambda leaf: host_array(leaf).astype(float), self)
        (level, rows), coef = own._about_origin(np.zeros((1, p))), np.asarray(own.coef)
        level = np.asarray(level) + np.sum(np.asarray(rows)[..., 0, :] * coef, axis=-1)
        fitted = (as_scipy(X) @ coef.reshape(-1, p).T).T.reshape(*coef.shape[:-1], -1)
        return device_array(level[..., None] + fitted, self.coef.dtype)

    def _of_dense(self, X: Any) -> Float[Array, "*batch m"]:
        if X is None:
            return _fitted(self.intercept, self.coef, None)
        X = numeric("X", self._matched(X))
        if is_curve(self) and (X.ndim < 2 or X.shape[-1] == 1):
            if X.shape != self.coef.shape[-1:]:
                raise ValueError(_CURVE_AT_NEW_X)
            warnings.warn(f"X is taken as one row. But {_CURVE_AT_NEW_X}", stacklevel=3)
        rows = prediction_rows(X, self.coef.shape[-1])
        level, rows = self._about_origin(rows)
        dtype = jnp.result_type(self.coef)
        if isinstance(rows, jax.Array) or self.coef.ndim > 1 or in_trace(self.coef):
            return _fitted(level, self.coef, device_array(rows, dtype))
        # In NumPy a new number of rows compiles nothing. In one order, a frame's rows round as an
        # array's do. Like JAX, it passes on what is not finite.
        with np.errstate(all="ignore"):
            level, coef, rows = (
                np.asarray(host_array(v), dtype, "C") for v in (level, self.coef, rows)
            )
            return jax.device_put(level + rows @ coef)

    def _about_origin(self, rows: AnyArray) -> tuple[Float[Array, "*batch"], AnyArray]:
        """The prediction at some origin, and the rows measured from there."""
        return self.intercept, rows

    def _terms(self) -> Facts:
        """What was fitted and chosen, if the result knows."""
        return {}

    def _outlier_facts(self) -> Facts:
        return low_weights(self)

    def _headline(self) -> list[str]:
        used, p = np.count_nonzero(self.coef, axis=-1), self.coef.shape[-1]
        if self.status.ndim:
            sizes = f"{used.min(initial=p)} to {used.max(initial=0)} of {p} variables"
            return [f"shape {self.status.shape}", sizes, ending(self.status)]
        terms = self._terms().values()
        return [*terms, f"{used} of {p} variables", ending(self.status, self.error)]

    def _facts(self, names: Names) -> Facts:
        n, p = self.row_weights.shape[-1], self.coef.shape[-1]
        data = {"data": f"{n} rows, {p} column" + "s" * (p != 1)}
        if self.status.ndim:
            return data | dict(
                zip(("batch", "variables", "solves"), Solution._headline(self), strict=True)
            )
        model = {
            "intercept": f"{float(self.intercept):.5g}",
            "variables": variables(
                self.coef,
                self.feature_names if names is None else names,
                self._encoding is not None and self._encoding.is_level,
            ),
        }
        if self._encoding:
            model["reference levels"] = ", ".join(self._encoding.references)
        if is_curve(self):
            fitted = np.asarray(self.coef) + float(self.intercept)
            data = {"data": f"a sequence of {n} rows"}
            model = {"fitted values": f"from {fitted.min():.5g} to {fitted.max():.5g}"}
        return {
            **data,
            **self._terms(),
            **model,
            "scale": f"{float(self.scale):.4g}",
            **self._outlier_facts(),
            "objective": f"{float(self.objective):.7g}",
            "certificate": f"{ending(self.status, self.error)}, {int(self.steps)} steps",
        }
