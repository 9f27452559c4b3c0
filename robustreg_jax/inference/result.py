"""What `infer` returns."""

import enum
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import betainc, gammaincc, ndtri
from jaxtyping import Array, ArrayLike, Bool, Float, Int
from scipy.special import stdtr

from ..backend import Compiled
from ..backend.arrays import Count, Matrix, PerResult, Scalar, Vector, cast, is_traced, on_host
from ..data.frames import listed, numeric
from ..data.levels import Encoding
from ..linalg.arithmetic import or_one, root, rounding
from ..linalg.iterative import find_root
from ..linalg.sums import dot
from ..results.base import Facts, Names, Result, is_among
from ..results.migrations import Source
from ..terms import along, finite, raise_unless

_NORMAL_DF = 1000  # Beyond it Student's t is the normal to three digits, and harder to compute.
_MOST_ROWS = 60  # The summary shows at most so many coefficients.
_LAYOUT = {
    "estimate": ("estimate", ".5g"),
    "std_error": ("std. error", ".5g"),
    "statistic": ("t", ".3g"),
    "p_value": ("p", ".3g"),
    "lower": ("lower", ".5g"),
    "upper": ("upper", ".5g"),
}
"""The title and the format of each column in the summary."""


WHICH_WEIGHTS = (
    "the weights are large whole numbers: pass weight_kind='frequency' if each counts independent "
    "rows, or weight_kind='sampling' if they are survey weights"
)


class Obstacle(enum.IntEnum):
    """Why a table or one coefficient has no standard errors. Results store these numbers."""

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
    at_bound = 10
    one_unit = 11
    weight_kind = 12


REASONS = {
    Obstacle.invalid_input: "an argument has a value that is not allowed",
    Obstacle.unconverged: "the fit, or its refit without the penalty, did not converge",
    Obstacle.other_data: "the result is not a fit of these data: pass its own X, y and weights",
    Obstacle.few_rows: "there are too few rows for so many coefficients",
    Obstacle.dense: "there are many columns, and the fit is not sparse: refit with penalty=SCAD()",
    Obstacle.singular: "the design is singular: its column is constant, or a combination of others",
    Obstacle.exact: "so many residuals are equal that they have no density, as in an exact fit",
    Obstacle.flat: "the loss is flat in its direction, as when classes are separated",
    Obstacle.few_clusters: "there are too few clusters",
    Obstacle.at_bound: "it lies at its bound",
    Obstacle.one_unit: "it rests on a single row or cluster, whose noise no residual shows",
    Obstacle.weight_kind: WHICH_WEIGHTS,
}


def refusal(reason: str) -> str:
    """Return the words for a case that the theory does not cover."""
    return f"no standard errors can be given, since {reason}. rr.bootstrap needs no such theory"


def f_tail(statistic: Array, count: int, df: Array) -> Array:
    """Return the chance of a greater F statistic. With a `count` of 1 that is Student's t squared.

    A chance that underflows is given as the least positive float.
    """
    few, square = jnp.minimum(df, _NORMAL_DF), count * statistic
    tail = betainc(few / 2, jnp.full_like(few, count / 2), few / (few + square))
    tail = jnp.where(df < _NORMAL_DF, tail, gammaincc(jnp.full_like(few, count / 2), square / 2))
    return jnp.maximum(tail, jnp.finfo(tail.dtype).tiny)


def critical_value(level: Scalar, df: Vector) -> Vector:
    """Return the t that leaves 1 − level in both tails together."""
    level, df = lax.stop_gradient((level, df))

    def excess(log_t: Vector) -> tuple[Vector, Vector]:
        return 1 - level - f_tail(jnp.exp(2 * log_t), 1, df), 0 * log_t

    # The normal quantile lies below it, and that of one degree of freedom below the upper end.
    low = jnp.full_like(df, jnp.log(-ndtri((1 - level) / 2)))
    ends = low, low + jnp.log(2 / (1 - level))
    return jnp.exp(find_root(excess, low, ends, rounding(jnp.ones_like(low))))


class JointTest(NamedTuple):
    """What `Inference.test` returns: Wald's test that several coefficients are all zero.

    Attributes:
        statistic: F, which is Wald's χ² over the number of coefficients.
        p_value: The chance of a greater one, if they are zero.
        df: The degrees of freedom of its denominator.
    """

    statistic: PerResult
    p_value: PerResult
    df: PerResult


class Estimates(NamedTuple):
    """The intercept and then the coefficients, with what their intervals and tests need."""

    value: Vector
    covariance: Matrix
    df: Vector
    obstacles: Int[Array, " k"]
    limits: tuple[Vector | float, Vector | float] = (-np.inf, np.inf)
    """The intervals end at the bounds of the penalty."""

    def table(
        self, level: Scalar, df: Scalar, obstacle: Count, method: str, corrected: bool
    ) -> "Inference":
        variance = jnp.diagonal(self.covariance)
        error = jnp.where(jnp.isnan(variance), jnp.nan, root(jnp.nan_to_num(variance)))
        reach = critical_value(level, self.df) * error
        p_value = f_tail((self.value / or_one(jnp.nan_to_num(error))) ** 2 + 0 * error, 1, self.df)
        ends = (jnp.clip(self.value + side * reach, *self.limits) for side in (-1, 1))
        tests = jnp.stack([*ends, p_value])
        return Inference(
            estimate=self.value[1:],
            std_error=error[1:],
            lower=tests[0, 1:],
            upper=tests[1, 1:],
            p_value=p_value[1:],
            intercept=self.value[0],
            intercept_std_error=error[0],
            level=level,
            df=df,
            _intercept_test=tests[:, 0],
            _obstacle=obstacle,
            _method=method,
            covariance=self.covariance[1:, 1:],
            coef_df=self.df[1:],
            _obstacles=self.obstacles[1:],
            _intercept_df=self.df[0],
            _intercept_obstacle=self.obstacles[0],
            _corrected=corrected,
        )


@Compiled
def _joint_test(table: "Inference", index: Int[Array, " q"]) -> JointTest:
    if table.level.ndim:
        return jax.vmap(_joint_test, (0, None))(table, index)
    error, count, df = table.std_error[index], index.size, table.df
    correlation = table.covariance[index][:, index] / (error[:, None] * error[None])
    z = table.estimate[index] / error
    # Without more clusters than coefficients their covariance is singular.
    wald = jnp.sum(z * jnp.linalg.solve(correlation, z))
    statistic = jnp.where(df >= count, wald / count, jnp.nan)
    if not table._corrected:
        return JointTest(statistic, f_tail(statistic, count, df), df)
    # The covariance is an estimate too, which Hotelling's T² allows for.
    left = jnp.minimum(df - count + 1, 1 / jnp.mean(1 / table.coef_df[index]))
    return JointTest(statistic, f_tail(statistic * (df - count + 1) / df, count, left), left)


@Compiled
def _contrast(table: "Inference", matrix: Float[Array, "m p"]) -> "Inference":
    if table.level.ndim:
        return jax.vmap(_contrast, (0, None))(table, matrix)
    matrix = jnp.pad(matrix, [(1, 0), (0, 0)])  # The first row stands for an intercept of zero.

    def worst(values: Array) -> Array:
        return jnp.max(jnp.where(matrix != 0, values[None], jnp.zeros_like(values[0])), axis=1)

    value = dot(matrix, jnp.nan_to_num(table.estimate))
    value = jnp.where(worst(jnp.isnan(table.estimate)), jnp.nan, value)
    covariance = dot(matrix, dot(jnp.nan_to_num(table.covariance), matrix.T))
    unknown = worst(jnp.isnan(table.std_error))
    covariance = jnp.where(unknown[:, None] | unknown[None], jnp.nan, covariance)
    df = jnp.minimum(1 / worst(1 / table.coef_df), table.df)
    estimates = Estimates(value, covariance, df, worst(table._obstacles))
    return estimates.table(table.level, table.df, table._obstacle, table._method, table._corrected)


class Inference(Result):
    """What `infer` returns: each coefficient with its standard error, interval and p-value.

    `summary()` is the usual table, `to_frame()` the same as a data frame, and `rr.plot.intervals`
    draws it. Where the theory does not hold, `supported` is false and the numbers are NaN. A
    coefficient that the data cannot support has NaN by itself, and its cause in `reasons`.

    Attributes:
        estimate: The coefficients. After a penalized fit they are debiased, and none is zero.
        std_error: Their standard errors.
        lower, upper: The ends of their confidence intervals.
        p_value: For each, of the two-sided test that it is zero.
        intercept, intercept_std_error: The same for the intercept, and zero without one.
        level: The confidence level.
        df: The rows less the coefficients, or the clusters less one.
        coef_df: The degrees of freedom of Student's t for each coefficient. They are below `df` if
            it rests on few rows or clusters.
        covariance: The covariance matrix of `estimate`.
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
    covariance: Float[Array, "*batch p p"] = eqx.field(default=None, metadata=along("pairs"))
    coef_df: Float[Array, "*batch p"] = eqx.field(default=None, metadata=along("columns"))
    _obstacles: Int[Array, "*batch p"] = eqx.field(default=None, metadata=along("columns"))
    _intercept_df: PerResult = eqx.field(default=None)
    _intercept_obstacle: Int[Array, "*batch"] = eqx.field(default=None)
    _corrected: bool = eqx.field(default=False, static=True)
    """It says that the errors and the tests are corrected for a small sample."""

    @property
    def supported(self) -> Bool[Array, "*batch"]:
        """Whether the theory holds, as far as the data show."""
        return is_among(self._obstacle, Obstacle.none)

    @property
    def reasons(self) -> dict[str, str]:
        """Why each coefficient that has no standard error lacks one, by the name of its column."""
        return self._reasons(None)

    def _reasons(self, names: Names) -> dict[str, str]:
        codes = np.append(*on_host((self._single()._intercept_obstacle, self._obstacles)))
        labels = "intercept", *self._names(names, len(codes) - 1)
        return {label: REASONS[code] for label, code in zip(labels, codes, strict=True) if code}

    def _single(self) -> Self:
        if self.level.ndim:
            raise ValueError("this is a batch: pick one entry with jax.tree.map")
        return self

    def _factors(self) -> dict[str, np.ndarray]:
        """Return the positions of each categorical column's levels, or of each term's columns."""
        encoding = self._source.encoding
        if encoding is None:
            return {}
        levels = enumerate(zip(encoding.columns, encoding.levels, strict=True))
        return {
            str(name): np.flatnonzero(encoding.sources == j) for j, (name, found) in levels if found
        }

    def _with_covariance(self) -> Self:
        if self.covariance is None:
            raise ValueError("this table was stored without its covariance: call infer again")
        return self.replaced(_source=Source())

    def test(self, columns: int | str | Sequence[int | str]) -> JointTest:
        """Test that several coefficients are all zero.

        Args:
            columns: Their positions or names. The name of a categorical column stands for all its
                levels, and a term of a formula for all its columns.

        Returns:
            A `JointTest`, with `statistic` and `p_value`. Both are NaN if a coefficient has no
            error.
        """
        p = self.estimate.shape[-1]
        known: dict[Any, Any] = {name: [j] for j, name in enumerate(self._names(None, p))}
        known |= self._factors() | {j: [j % p] for j in range(-p, p)}
        # A formula rewrites the spaces and the quotes in its terms.
        spelling = str.maketrans('"', "'", " ")
        as_written = {
            str(name).translate(spelling): name for name in known if isinstance(name, str)
        }
        wanted = [
            name if name in known else as_written.get(str(name).translate(spelling), name)
            for name in np.atleast_1d(np.asarray(columns, object)).tolist()
        ]
        if unknown := [name for name in wanted if isinstance(name, bool) or name not in known]:
            raise ValueError(
                f"columns must be names or positions of the fit, not {listed(unknown, repr)}"
            )
        index = np.unique([j for name in wanted for j in known[name]]).astype(np.int32)
        if not index.size:
            raise ValueError("columns must name at least one coefficient")
        return _joint_test(self._with_covariance(), index)

    def contrast(self, matrix: ArrayLike) -> "Inference":
        """Estimate linear combinations of the coefficients, such as the difference of two.

        Args:
            matrix: One row for each combination, with an entry for each coefficient. A vector is
                one row.

        Returns:
            An `Inference` for `matrix @ estimate`. Each has the least `coef_df` of its
            coefficients.
        """
        matrix, p = numeric("matrix", matrix), self.estimate.shape[-1]
        if matrix.ndim not in (1, 2) or matrix.shape[-1] != p or not matrix.size:
            raise ValueError(f"matrix must have {p} columns, but has shape {matrix.shape}")
        if not is_traced(matrix):
            raise_unless([finite("matrix", on_host(matrix))])
        table = _contrast(self._with_covariance(), cast(matrix.reshape(-1, p), self.level.dtype))
        labels = tuple(f"contrast {k}" for k in range(table.estimate.shape[-1]))
        encoding = Encoding(labels, (None,) * len(labels))
        return table.replaced(_source=Source(encoding, quantiles=self._source.quantiles))

    def _columns(self, names: Names) -> tuple[list[str], dict[str, np.ndarray]]:
        """Return the names of the table's rows, and its columns."""
        table = jax.device_get(self._single())
        labels = ["intercept", *self._names(names, len(table.estimate))]
        first = table.intercept, table.intercept_std_error, *table._intercept_test[:2]
        fields = zip(("estimate", "std_error", "lower", "upper"), first, strict=True)
        skip = int(table.intercept_std_error == 0)  # A fit without an intercept has no such row.
        columns = {name: np.append(value, getattr(table, name))[skip:] for name, value in fields}
        df = np.append(table._intercept_df, table.coef_df)[skip:].astype(float)
        with np.errstate(all="ignore"):
            t = columns["estimate"].astype(float) / columns["std_error"]
        p_value = np.maximum(2 * stdtr(df, -np.abs(t)), np.finfo(float).tiny)
        return labels[skip:], columns | {"p_value": p_value, "statistic": t, "df": df}

    def to_frame(self, names: Names = None) -> Any:
        """The table as a pandas data frame, with a row for the intercept and for each column.

        Args:
            names: One for each column. By default they are those of the frame that was fitted.

        Returns:
            A frame with the columns estimate, std_error, lower, upper, p_value, statistic and df.
                Its p-values are in float64, which holds far smaller ones. Several quantiles are the
                first level of its index.
        """
        import pandas  # pyright: ignore[reportMissingImports]

        if parts := on_host(self)._by_quantile():
            frames: Any = {q: part.to_frame(names) for q, part in parts.items()}
            return pandas.concat(frames).rename_axis(["quantile", None])
        labels, columns = self._columns(names)
        return pandas.DataFrame(columns, index=pandas.Index(labels))

    def _headline(self) -> list[str]:
        if not self.supported:
            return [refusal(REASONS[Obstacle(int(self._obstacle))])]
        return [self._method, f"{100 * self.level:g}% intervals by t with up to {self.df:.4g} df"]

    def _facts(self, names: Names) -> Facts:
        facts = {"method": ", ".join(self._headline())}
        if not self.supported:
            return facts
        labels, columns = self._columns(names)
        shown = np.sort(np.argsort(columns["p_value"], kind="stable")[:_MOST_ROWS])
        width = max(len(labels[j]) for j in shown)
        lines = [" " * width + "".join(f"{title:>12}" for title, _ in _LAYOUT.values())]
        for j in shown:
            cells = (f"{columns[name][j]:>12{form}}" for name, (_, form) in _LAYOUT.items())
            lines.append(f"{labels[j]:<{width}}" + "".join(cells))
        if len(shown) < len(labels):
            lines.append(f"The {len(shown)} least p-values of {len(labels)}. to_frame() has all.")
        factors = {} if self.covariance is None else self._factors()
        tests = {name: on_host(self.test(name)) for name, levels in factors.items() if levels.size}
        by_reason = defaultdict(list)
        for label, reason in self._reasons(names).items():
            by_reason[reason].append(label)
        parts = {
            "table": lines,
            "factors": [
                f"{name}: F = {t.statistic:.3g}, p = {t.p_value:.3g}" for name, t in tests.items()
            ],
            "no error": [f"{listed(found)} ({reason})" for reason, found in by_reason.items()],
        }
        return facts | {title: "\n".join(part) for title, part in parts.items() if part}

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return self.level.shape

    def _batch_facts(self) -> Facts:
        return super()._batch_facts() | {"theory": f"{np.sum(self.supported)} supported"}
