"""What a solve with subgroups returns."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float, Int

from ..backend import Compiled
from ..backend.arrays import device_array, host_array
from ..core.data import numeric, one_per_row
from ..core.design import refuse_identity
from ..core.frames import check_rows
from ..core.solution import Solution
from ..core.summaries import Facts, Names, listed
from .groups import nearest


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


class SubgroupSolution(Solution):
    """What `solve_subgroups` returns: a `Solution` with one intercept for each row.

    `intercept` is the mean of those, with wild ones capped, and `centres` has one for each group.
    `assign` finds the groups of new rows, and `predict` takes them.

    Attributes:
        mu: The rows' intercepts, exactly equal within a group.
        labels: Each row's group, counted from 0 in ascending order of `mu`. A row of weight zero
            forms no group, and gets the one that `assign` would give it.
        n_groups: How many there are.
    """

    mu: Float[Array, "*batch n"]
    labels: Int[Array, "*batch n"]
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

    def assign(
        self, X: ArrayLike, y: ArrayLike, *, offset: ArrayLike | None = None
    ) -> Int[Array, "*batch m"]:
        """The groups of new rows: for each, the one whose centre is nearest to y − X·coef.

        Args:
            X: m rows with the columns of the fit.
            y: Their responses.
            offset: As in `predict`.

        Returns:
            m labels. A row with a NaN or an infinity gets −1.
        """
        check_rows(X=X, y=y)
        fitted = self.predict(X, offset=offset)
        y = device_array(one_per_row("y", y, fitted.shape[-1]), fitted.dtype)
        return _nearest_groups(self._offsets, self.n_groups, y, fitted)

    def predict(
        self,
        X: ArrayLike | None,
        labels: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
    ) -> Float[Array, "*batch m"]:
        """The fitted values for new rows: `X @ coef` plus the centre of each row's group.

        Args:
            X: m rows with the columns of the fit.
            labels: Their groups. If those are not known, `intercept` takes the place of the
                centres.
            offset: A known part of the fitted values. `None` is zero.

        Returns:
            m values, with NaN for a label that names no group.
        """
        if X is None:
            refuse_identity()
        fitted = super().predict(X, offset=offset)
        if labels is None:
            return fitted
        check_rows(X=X, labels=labels)
        labels = numeric("labels", labels)
        if labels.dtype.kind not in "iu" or labels.shape[-1:] not in ((), fitted.shape[-1:]):
            got = f"{labels.dtype} of shape {labels.shape}"
            raise ValueError(f"labels must be one integer for each row of X, but got {got}")
        labels = device_array(labels, np.int32)
        return _with_offsets(self._offsets, self.n_groups, labels, fitted)
