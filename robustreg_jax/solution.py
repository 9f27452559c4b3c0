"""What a solve returns."""

import dataclasses
import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .arrays import device_array, host_array, numeric, one_per_row, prediction_rows
from .backend import Compiled, in_trace
from .frames import check_rows
from .linalg.groups import nearest
from .summaries import Facts, Named, Names, listed, low_weights, variables


class ConvergenceWarning(UserWarning):
    """A solve ended without its certificate."""


class Status(enum.IntEnum):
    """Why a solver stopped. `Solution.status` holds these as integers."""

    converged = 0
    """The certificate holds: `error <= tol`."""
    max_steps = 1
    """The step limit came first. The result is the best iterate."""
    stalled = 2
    """Neither objective nor certificate improved any more. The result is the best iterate."""
    invalid_input = 3
    """Inside a trace, an argument that would have raised outside one. The result is NaN."""
    collapsed = 4
    """The scale of `L2E` fell to zero, on rows that the result fits exactly."""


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


def is_for_host(rows: Any, coef: Any) -> bool:
    """Whether NumPy can predict these rows, so that a new number of them compiles nothing."""
    return isinstance(rows, np.ndarray) and coef.ndim == 1 and not in_trace(coef)


def fitted_on_host(
    intercept: Float[Array, ""], coef: Float[Array, " p"], rows: Float[np.ndarray, "m p"]
) -> Float[Array, " m"]:
    """In the precision that JAX would use."""
    dtype = jnp.result_type(coef)
    with np.errstate(all="ignore"):  # Like JAX, it passes on what is not finite.
        # In one order, so that a frame's rows round as an array's do.
        level, slopes, X = (np.asarray(host_array(v), dtype, "C") for v in (intercept, coef, rows))
        return jax.device_put(level + X @ slopes)


@Compiled
def _fitted(
    intercept: Float[Array, "*batch"], coef: Float[Array, "*batch p"], X: Float[Array, "m p"] | None
) -> Float[Array, "*batch m"]:
    if X is None:
        return intercept[..., None] + coef
    # With X on the left, XLA stores no transposed copy of it.
    fitted = jnp.tensordot(X, coef, (1, -1), precision="highest")
    return intercept[..., None] + jnp.moveaxis(fitted, 0, -1)


@Compiled
def _padded_with_nan(
    centres: Float[Array, "*batch n"], count: Int[Array, "*batch"]
) -> Float[Array, "*batch n"]:
    position = lax.broadcasted_iota(jnp.int32, centres.shape, centres.ndim - 1)
    return jnp.where(position < count[..., None], centres, jnp.nan)


@Compiled
def _nearest_groups(
    offsets: Float[Array, "*batch n"],
    count: Int[Array, "*batch"],
    y: Float[Array, " m"],
    fitted: Float[Array, "*batch m"],
) -> Int[Array, "*batch m"]:
    remainder = jnp.broadcast_to(y, fitted.shape) - fitted
    labels = jnp.vectorize(nearest, signature="(n),(),(m)->(m)")(offsets, count, remainder)
    return jnp.where(jnp.isfinite(remainder), labels.astype(jnp.int32), -1)


@Compiled
def _with_offsets(
    offsets: Float[Array, "*batch n"],
    count: Int[Array, "*batch"],
    labels: Int[Array, "..."],
    fitted: Float[Array, "*batch m"],
) -> Float[Array, "*batch m"]:
    labels = jnp.broadcast_to(labels, fitted.shape)
    known = (labels >= 0) & (labels < count[..., None])
    return jnp.where(known, jnp.take_along_axis(offsets, labels, -1), jnp.nan) + fitted


def ending(status: Int[Array, "*batch"], error: Float[Array, "*batch"] | None = None) -> str:
    """How one solve or a batch of them ended, in words."""
    codes = np.asarray(status)
    if codes.ndim:
        return f"{np.sum(codes == Status.converged)} of {codes.size} converged"
    name = Status(int(codes)).name
    name = name if codes == Status.converged else f"NOT converged ({name})"
    return name if error is None else f"{name}, error {float(error):.1e}"


class Solution(Named):
    """The result of a solve, as a pytree. Under `vmap` every field gains a leading axis."""

    coef: Float[Array, "*batch p"]
    """The coefficients, with exact zeros."""
    intercept: Float[Array, "*batch"]
    """For the rank loss, the median residual. Zero with `intercept=False`."""
    scale: Float[Array, "*batch"]
    """A robust σ of the residuals, as a rule by their median absolute deviation; 1/τ for L2E."""
    row_weights: Float[Array, "*batch n"]
    """From 0 to 1. A low one marks an outlier, and a row of weight zero has zero."""
    objective: Float[Array, "*batch"]
    """Loss plus penalty at `coef`."""
    error: Float[Array, "*batch"]
    """The certificate: a relative duality gap if the problem is convex, else a residual."""
    dual: Float[Array, "*batch n"]
    """The rows' scores ψ, from which the certificate follows. It carries no derivative."""
    status: Int[Array, "*batch"]
    """A `Status`."""
    steps: Int[Array, "*batch"]
    """The solver's own steps, such as Newton steps for `PPMM` and iterations for `ADMM`."""

    @property
    def converged(self) -> Bool[Array, "*batch"]:
        """Whether the certificate holds."""
        return has_converged(self.status)

    def predict(self, X: ArrayLike | None) -> Float[Array, "*batch m"]:
        """`intercept + X @ coef` for the m rows of X. `None` is the identity design.

        After a fit to a frame, the columns of a frame are matched by their names.
        """
        if X is not None:
            rows = prediction_rows(numeric("X", self._matched(X)), self.coef.shape[-1])
            if is_for_host(rows, self.coef):
                return fitted_on_host(self.intercept, self.coef, rows)  # pyright: ignore[reportArgumentType]
            X = device_array(rows, jnp.result_type(self.coef))
        return _fitted(self.intercept, self.coef, X)

    def _terms(self) -> Facts:
        """What was fitted and chosen, if the result knows."""
        return {}

    def _outlier_facts(self) -> Facts:
        return low_weights(self.row_weights)

    def _headline(self) -> list[str]:
        used, p = np.count_nonzero(self.coef, axis=-1), self.coef.shape[-1]
        if self.status.ndim:
            sizes = f"{used.min(initial=p)} to {used.max(initial=0)} of {p} variables"
            return [f"shape {self.status.shape}", sizes, ending(self.status)]
        terms = self._terms().values()
        return [*terms, f"{used} of {p} variables", ending(self.status, self.error)]

    def _facts(self, names: Names) -> Facts:
        data = {"data": f"{self.row_weights.shape[-1]} rows, {self.coef.shape[-1]} columns"}
        if self.status.ndim:
            return data | dict(
                zip(("batch", "variables", "solves"), Solution._headline(self), strict=True)
            )
        return {
            **data,
            **self._terms(),
            "intercept": f"{float(self.intercept):.5g}",
            "variables": variables(self.coef, self.feature_names if names is None else names),
            "scale": f"{float(self.scale):.4g}",
            **self._outlier_facts(),
            "objective": f"{float(self.objective):.7g}",
            "certificate": f"{ending(self.status, self.error)}, {int(self.steps)} steps",
        }


class SubgroupSolution(Solution):
    """A `Solution` with one intercept for each row. `intercept` is their mean, wild ones capped."""

    mu: Float[Array, "*batch n"]
    """The rows' intercepts, exactly equal within a group."""
    labels: Int[Array, "*batch n"]
    """Each row's group, counted from 0 in ascending order of `mu`.

    A row of weight zero forms no group, and gets the one that `assign` would give it.
    """
    n_groups: Int[Array, "*batch"]
    _centres: Float[Array, "*batch n"]
    """The last one is repeated to fill the array."""
    _offsets: Float[Array, "*batch n"]
    """The same less `intercept`."""

    @property
    def centres(self) -> Float[Array, "*batch k"]:
        """The groups' intercepts. In a trace or a batch there are n, and NaN past `n_groups`."""
        if self.n_groups.ndim or isinstance(self.n_groups, Tracer):
            return _padded_with_nan(self._centres, self.n_groups)
        count = int(host_array(self.n_groups))
        centres = host_array(self._centres)[:count]
        return centres if isinstance(self._centres, np.ndarray) else jax.device_put(centres)  # pyright: ignore[reportReturnType]

    def _terms(self) -> Facts:
        count = int(self.n_groups)
        return super()._terms() | {"groups": f"{count} group{'s' * (count != 1)}"}

    def _facts(self, names: Names) -> Facts:
        facts = super()._facts(names)
        if not self.status.ndim and self.n_groups:
            sizes = listed(np.bincount(np.asarray(self.labels)))
            facts["groups"] = (
                f"{int(self.n_groups)}\ncentres {listed(self.centres, '.4g')}\nrows {sizes}"
            )
        return facts

    def assign(self, X: ArrayLike, y: ArrayLike) -> Int[Array, "*batch m"]:
        """The groups of new rows: for each, the one whose centre is nearest to y − X·coef.

        A row with a NaN or an infinity gets −1.
        """
        check_rows(X=X, y=y)
        fitted = self.predict(X)
        y = device_array(one_per_row("y", y, fitted.shape[-1]), fitted.dtype)
        return _nearest_groups(self._offsets, self.n_groups, y, fitted)

    def predict(
        self, X: ArrayLike | None, labels: ArrayLike | None = None
    ) -> Float[Array, "*batch m"]:
        """`X @ coef` plus the centres of these groups or, if they are not given, `intercept`.

        A label that names no group gives NaN.
        """
        if X is None:
            raise TypeError("X must be a matrix here, not the identity design None")
        fitted = super().predict(X)
        if labels is None:
            return fitted
        check_rows(X=X, labels=labels)
        labels = numeric("labels", labels)
        if labels.dtype.kind not in "iu" or labels.shape[-1:] not in ((), fitted.shape[-1:]):
            got = f"{labels.dtype} of shape {labels.shape}"
            raise ValueError(f"labels must be one integer for each row of X, but got {got}")
        labels = device_array(labels, np.int32)
        return _with_offsets(self._offsets, self.n_groups, labels, fitted)
