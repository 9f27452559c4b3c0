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

from ..backend.arrays import AnyArray, Scalar, Vector, on_host
from ..results.base import Facts, Named, Names, column_names
from ..results.solution import has_converged
from ..terms import Requirement, raise_unless

_NORMAL_DF = 1000  # Beyond it Student's t is the normal to three digits, and harder to compute.
_QUANTILE_STEPS = 30
_MOST_ROWS = 60  # Of the summary.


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
    """The words for a case that the theory does not cover."""
    return f"no standard errors can be given, since {reason}. rr.bootstrap needs no such theory"


def two_sided_tail(t: Float[Array, "..."], df: Scalar) -> Float[Array, "..."]:
    """The chance that Student's t is further from zero."""
    few = jnp.minimum(df, _NORMAL_DF)
    tail = betainc(jnp.broadcast_to(few / 2, t.shape), jnp.full_like(t, 0.5), few / (few + t * t))
    return jnp.where(df < _NORMAL_DF, tail, 2 * ndtr(-jnp.abs(t)))


def critical_value(level: Scalar, df: Scalar) -> Scalar:
    """The t that leaves 1 − level in both tails, by bisection on its log."""
    level, df = lax.stop_gradient((level, df))

    def halve(bounds: Vector, _: None) -> tuple[Vector, None]:
        middle = jnp.sqrt(bounds[0] * bounds[1])
        side = (two_sided_tail(middle, df) < 1 - level).astype(jnp.int32)
        return bounds.at[side].set(middle), None

    normal = -ndtri((1 - level) / 2)
    return lax.scan(halve, jnp.stack([normal, normal / (1 - level) * 2]), length=_QUANTILE_STEPS)[
        0
    ][1]


class Inference(Named):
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

    estimate: Float[Array, "*batch p"]
    std_error: Float[Array, "*batch p"]
    lower: Float[Array, "*batch p"]
    upper: Float[Array, "*batch p"]
    p_value: Float[Array, "*batch p"]
    intercept: Float[Array, "*batch"]
    intercept_std_error: Float[Array, "*batch"]
    level: Float[Array, "*batch"]
    df: Float[Array, "*batch"]
    _intercept_test: Float[Array, "*batch 3"]
    """Its lower and upper end, and its p-value."""
    _obstacle: Int[Array, "*batch"]
    _method: str = eqx.field(static=True)

    @property
    def supported(self) -> Bool[Array, "*batch"]:
        """Whether the theory holds, as far as the data show."""
        return has_converged(self._obstacle)

    def _columns(self, names: Names) -> tuple[list[str], dict[str, np.ndarray]]:
        """The names of the table's rows, and its columns."""
        own = jax.device_get(self)
        if own.level.ndim:
            raise ValueError("this is a batch: pick one entry with jax.tree.map")
        labels = column_names(self.feature_names if names is None else names, len(own.estimate))
        first = own.intercept, own.intercept_std_error, *own._intercept_test
        fields = "estimate", "std_error", "lower", "upper", "p_value"
        columns = {
            name: np.append(value, getattr(own, name))
            for name, value in zip(fields, first, strict=True)
        }
        skip = int(own.intercept_std_error == 0)
        return ["intercept", *labels][skip:], {
            name: values[skip:] for name, values in columns.items()
        }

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
        if self.level.ndim:
            return [f"shape {self.level.shape}", f"{np.sum(self.supported)} supported"]
        if not self.supported:
            return [refusal(REASONS[Obstacle(int(self._obstacle))])]
        return [self._method, f"{100 * self.level:g}% intervals by t with {self.df:.4g} df"]

    def _facts(self, names: Names) -> Facts:
        facts = {"method": ", ".join(self._headline())}
        if self.level.ndim or not self.supported:
            return facts
        labels, columns = self._columns(names)
        shown = np.sort(np.argsort(columns["p_value"], kind="stable")[:_MOST_ROWS])
        estimate, error, lower, upper, p_value = (values[shown] for values in columns.values())
        table = {
            "estimate": estimate,
            "std. error": error,
            "t": estimate / error,
            "p": p_value,
            "lower": lower,
            "upper": upper,
        }
        width = max(len(labels[j]) for j in shown)
        lines = [" " * width + "".join(f"{title:>12}" for title in table)]
        for row, j in enumerate(shown):
            cells = (f"{own[row]:>12.{3 if title in 'tp' else 5}g}" for title, own in table.items())
            lines.append(f"{labels[j]:<{width}}" + "".join(cells))
        if len(shown) < len(labels):
            lines.append(f"The {len(shown)} least p-values of {len(labels)}. to_frame() has all.")
        return facts | {"table": "\n".join(lines)}


def level_requirement(level: AnyArray, traced: bool) -> AnyArray:
    """Whether a confidence level is one. Outside a trace it raises if not."""
    level = level if traced else on_host(level)
    rule = Requirement("level", level, (level > 0) & (level < 1), "strictly between 0 and 1")
    if not traced:
        raise_unless([rule])
    return rule.holds
