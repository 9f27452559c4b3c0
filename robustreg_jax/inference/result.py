"""What `infer` returns."""

import enum
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import betainc, ndtr, ndtri
from jaxtyping import Array, Bool, Float, Int

from ..backend.arrays import PerResult, Scalar
from ..linalg.arithmetic import rounding
from ..linalg.iterative import find_root
from ..results.base import Facts, Names, Result, is_among
from ..terms import along

_NORMAL_DF = 1000  # Beyond it Student's t is the normal to three digits, and harder to compute.
_MOST_ROWS = 60  # The summary shows at most so many coefficients.


class Obstacle(enum.IntEnum):
    """Why there are no standard errors. `answer` decides which of several is given."""

    none = 0
    invalid_input = 1
    unconverged = 2
    other_data = 3
    few_rows = 4
    dense = 5
    singular = 6
    exact = 7
    flat = 8
    few_clusters = 9


REASONS = {
    Obstacle.invalid_input: "an argument has a value that is not allowed",
    Obstacle.unconverged: "the fit, or its refit without the penalty, did not converge",
    Obstacle.other_data: "the result is not a fit of these data: pass its own X, y and weights",
    Obstacle.few_rows: "there are too few rows for so many coefficients",
    Obstacle.dense: "there are many columns, and the fit is not sparse: refit with penalty=SCAD()",
    Obstacle.singular: "the design is singular: a column is constant, or a combination of others",
    Obstacle.exact: "so many residuals are equal that they have no density, as in an exact fit",
    Obstacle.flat: "the loss is flat in some direction, as when classes are separated",
    Obstacle.few_clusters: "there are too few clusters",
}


def refusal(reason: str) -> str:
    """Return the words for a case that the theory does not cover."""
    return f"no standard errors can be given, since {reason}. rr.bootstrap needs no such theory"


def two_sided_tail(t: Float[Array, "..."], df: Scalar) -> Float[Array, "..."]:
    """Return the chance that Student's t is further from zero."""
    few = jnp.minimum(df, _NORMAL_DF)
    tail = betainc(jnp.broadcast_to(few / 2, t.shape), jnp.full_like(t, 0.5), few / (few + t * t))
    return jnp.where(df < _NORMAL_DF, tail, 2 * ndtr(-jnp.abs(t)))


def critical_value(level: Scalar, df: Scalar) -> Scalar:
    """Return the t that leaves 1 − level in both tails together."""
    level, df = lax.stop_gradient((level, df))

    def excess(log_t: Scalar) -> tuple[Scalar, Scalar]:
        return 1 - level - two_sided_tail(jnp.exp(log_t), df), 0 * log_t

    # The normal quantile lies below it, and that of one degree of freedom below the upper end.
    low = jnp.log(-ndtri((1 - level) / 2))
    ends = low, low + jnp.log(2 / (1 - level))
    return jnp.exp(find_root(excess, low, ends, rounding(jnp.ones_like(low))))


class Inference(Result):
    """What `infer` returns: each coefficient with its standard error, interval and p-value.

    `summary()` is the usual table, `to_frame()` the same as a data frame, and `rr.plot.intervals`
    draws it. Where the theory does not hold, `supported` is false and the numbers are NaN.

    Attributes:
        estimate: The coefficients. After a penalized fit they are debiased, and none is zero.
        std_error: Their standard errors.
        lower, upper: The ends of their confidence intervals.
        p_value: For each, of the two-sided test that it is zero.
        intercept, intercept_std_error: The same for the intercept, and zero without one.
        level: The confidence level.
        df: The degrees of freedom of Student's t, which gives the intervals and the p-values.
    """

    estimate: Float[Array, "*batch p"] = eqx.field(metadata=along("columns"))
    std_error: Float[Array, "*batch p"] = eqx.field(metadata=along("columns"))
    lower: Float[Array, "*batch p"] = eqx.field(metadata=along("columns"))
    upper: Float[Array, "*batch p"] = eqx.field(metadata=along("columns"))
    p_value: Float[Array, "*batch p"] = eqx.field(metadata=along("columns"))
    intercept: PerResult
    intercept_std_error: PerResult
    level: PerResult
    df: PerResult
    _intercept_test: Float[Array, "*batch 3"]
    """It holds the ends of the intercept's interval, and its p-value."""
    _obstacle: Int[Array, "*batch"]
    _method: str = eqx.field(static=True)

    @property
    def supported(self) -> Bool[Array, "*batch"]:
        """Whether the theory holds, as far as the data show."""
        return is_among(self._obstacle, Obstacle.none)

    def _columns(self, names: Names) -> tuple[list[str], dict[str, np.ndarray]]:
        """Return the names of the table's rows, and its columns."""
        table = jax.device_get(self)
        if table.level.ndim:
            raise ValueError("this is a batch: pick one entry with jax.tree.map")
        labels = ["intercept", *self._names(names, len(table.estimate))]
        first = table.intercept, table.intercept_std_error, *table._intercept_test
        fields = zip(("estimate", "std_error", "lower", "upper", "p_value"), first, strict=True)
        skip = int(table.intercept_std_error == 0)  # A fit without an intercept has no such row.
        columns = {name: np.append(value, getattr(table, name))[skip:] for name, value in fields}
        return labels[skip:], columns

    def to_frame(self, names: Names = None) -> Any:
        """The table as a pandas data frame, with a row for the intercept and for each column.

        Args:
            names: One for each column. By default they are those of the frame that was fitted.

        Returns:
            A frame with the columns estimate, std_error, lower, upper and p_value.
        """
        import pandas  # pyright: ignore[reportMissingImports]

        labels, columns = self._columns(names)
        return pandas.DataFrame(columns, index=pandas.Index(labels))

    def _headline(self) -> list[str]:
        if not self.supported:
            return [refusal(REASONS[Obstacle(int(self._obstacle))])]
        return [self._method, f"{100 * self.level:g}% intervals by t with {self.df:.4g} df"]

    def _facts(self, names: Names) -> Facts:
        facts = {"method": ", ".join(self._headline())}
        if not self.supported:
            return facts
        labels, columns = self._columns(names)
        shown = np.sort(np.argsort(columns["p_value"], kind="stable")[:_MOST_ROWS])
        estimate, error, lower, upper, p_value = (values[shown] for values in columns.values())
        titles = "estimate", "std. error", "t", "p", "lower", "upper"
        table = dict(
            zip(titles, (estimate, error, estimate / error, p_value, lower, upper), strict=True)
        )
        width = max(len(labels[j]) for j in shown)
        lines = [" " * width + "".join(f"{title:>12}" for title in table)]
        for row, j in enumerate(shown):
            cells = (f"{table[title][row]:>12.{3 if title in 'tp' else 5}g}" for title in table)
            lines.append(f"{labels[j]:<{width}}" + "".join(cells))
        if len(shown) < len(labels):
            lines.append(f"The {len(shown)} least p-values of {len(labels)}. to_frame() has all.")
        return facts | {"table": "\n".join(lines)}

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return self.level.shape

    def _batch_facts(self) -> Facts:
        return super()._batch_facts() | {"theory": f"{np.sum(self.supported)} supported"}
