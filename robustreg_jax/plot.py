"""Figures of results. Each function takes Matplotlib axes, or makes them, and returns them."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float
from scipy.special import ndtri

from .backend import Compiled
from .backend.arrays import Rows, cast, on_host
from .data.data import one_per_row
from .data.design import Dense, Design
from .data.frames import listed, numeric
from .entry import read_inputs
from .fit.diagnosis import OUTLIER_CUTOFF, robust_distances
from .inference.result import Inference
from .losses import DispersedLoss, LogLinkLoss
from .results.base import Names
from .results.solution import Solution
from .selection.cross_validation import CrossValidation
from .selection.path import Path
from .subgroups.solve import SubgroupSolution
from .terms import above, raise_unless

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "cross_validation",
    "curve",
    "diagnostics",
    "intervals",
    "outliers",
    "path",
    "quantiles",
    "subgroups",
]

_MOST_INTERVALS = 30
_NAMED = 8
"""At most this many lines or points get a label."""
_PLAIN, _FLAGGED, _FAINT = "C0", "C3", "0.7"
_STYLES = {
    "_ordinary": ("o", _PLAIN, 12),
    "good leverage": ("^", "C2", 20),
    "outlier": ("o", "C1", 12),
    "vertical outlier": ("v", "C1", 20),
    "bad leverage": ("D", "C4", 18),
    "set aside": ("x", _FLAGGED, 28),
}
"""Each kind of row has a marker, a colour and a size."""
_MOST_COLUMNS = 50  # A robust distance is taken in at most so many.
_LINEAR_WITHIN = 5
"""Residuals of more than this many scales are drawn on a log scale."""


def _figure(columns: int) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("rr.plot needs Matplotlib: pip install matplotlib") from error
    width, height = pyplot.rcParams["figure.figsize"]
    size = width * columns**0.75, height
    return pyplot.subplots(1, columns, layout="constrained", figsize=size)[1]


def _axes(ax: "Axes | None") -> "Axes":
    return _figure(1) if ax is None else ax


def _name(values: Any, otherwise: str) -> str:
    """Return the name of a series, or the left side of a formula, as plain text."""
    name = values.partition("~")[0].strip() if isinstance(values, str) else None
    name = getattr(values, "name", None) if np.ndim(values) == 1 else name
    return otherwise if name in (None, "") else str(name).replace("$", r"\$")


def _check(result: Any, kind: type, field: str, ndim: int) -> None:
    if not isinstance(result, kind):
        raise TypeError(f"expected a {kind.__name__}, but got a {type(result).__name__}")
    if np.ndim(getattr(result, field)) != ndim:
        raise ValueError(
            f"expected one {kind.__name__}, but `{field}` has the axes of a batch or of one entry"
        )


def _grid_axis(ax: "Axes", values: Float[np.ndarray, " m"]) -> None:
    """Use a log scale, unless the values look like counts or hold a zero."""
    logarithmic = values.min() > 0 and values.max() > 5 * values.min() and np.any(values % 1)
    ax.set(xscale="log" if logarithmic else "linear", xlabel="λ")


def _rows(ax: "Axes", x: np.ndarray, y: np.ndarray, flagged: np.ndarray, colour: Any) -> None:
    """Draw outliers as crosses, or as triangles at the edge if they are a whole range away."""
    bulk, near = y[~flagged], y
    if bulk.size and (width := np.ptp(bulk)) > 0:
        near = np.clip(y, bulk.min() - width, bulk.max() + width)
    ax.scatter(x[~flagged], bulk, s=12, color=colour, linewidths=0)
    for rows, marker, label in (
        (flagged & (near == y), "x", "outlier"),
        (near < y, "^", "above the range"),
        (near > y, "v", "below the range"),
    ):
        if rows.any():
            ax.scatter(x[rows], near[rows], s=24, color=_FLAGGED, marker=marker, label=label)


def _legend(ax: "Axes", named: Sequence[Any] = (), **style: Any) -> None:
    """Add a legend with `named` first. Labels are plain text, even with a $ or a leading _."""
    handles = list(dict.fromkeys([*named, *ax.get_legend_handles_labels()[0]]))
    if not handles:
        return
    style = {"fontsize": "small", "ncols": 1 + len(handles) // 6} | style
    legend = ax.legend(handles, ["-"] * len(handles), **style)
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set(text=handle.get_label(), parse_math=False, usetex=False)


def path(path: Path, *, names: Names = None, ax: "Axes | None" = None) -> "Axes":
    """Draw the coefficients against λ, with the largest named and the best HBIC marked.

    Args:
        path: The result of `rr.path`.
        names: One for each column. By default they are those of the frame that was fitted.
        ax: The Matplotlib axes to draw on. `None` makes a new figure.

    Returns:
        The axes.
    """
    _check(path, Path, "lam", 1)
    order, ax = np.argsort(-np.asarray(path.lam)), _axes(ax)
    lam, coef = np.asarray(path.lam)[order], np.asarray(path.coef)[order]
    labels, used = path._names(names, coef.shape[1]), np.flatnonzero(np.any(coef != 0, axis=0))
    used = used[np.argsort(-np.abs(coef[:, used]).sum(axis=0))]
    if len(used) > _NAMED:
        ax.plot(lam, coef[:, used[_NAMED:]], color=_FAINT, linewidth=0.7)
    lines = [ax.plot(lam, coef[:, j], label=labels[j])[0] for j in used[:_NAMED]]
    hbic = np.asarray(path.hbic)[order]
    if np.isfinite(hbic).any():
        ax.axvline(lam[hbic.argmin()], color="k", linestyle=":", label="best HBIC")
    failed = ~np.asarray(path.converged)[order]
    if failed.any():
        ax.plot(lam[failed], 0 * lam[failed], "kx", label="not converged")
    _grid_axis(ax, lam)
    ax.set_ylabel("coefficient")
    _legend(ax, lines)
    return ax


def cross_validation(result: CrossValidation, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the mean held-out error with one standard error, and `lam_min` and `lam_1se`.

    Args:
        result: The result of `rr.cross_validate`.
        ax: The Matplotlib axes to draw on. `None` makes a new figure.

    Returns:
        The axes.
    """
    _check(result, CrossValidation, "lams", 1)
    order, ax = np.argsort(np.asarray(result.lams)), _axes(ax)
    parts = result.lams, result.mean_score, result.standard_error
    lams, mean, error = (np.asarray(part)[order] for part in parts)
    ax.fill_between(lams, mean - error, mean + error, color=_PLAIN, alpha=0.2, linewidth=0)
    ax.plot(lams, mean, ".-", color=_PLAIN)
    for name, style in ("lam_min", "--"), ("lam_1se", ":"):
        value = float(getattr(result, name))
        ax.axvline(value, color="k", linestyle=style, label=f"{name} = {value:.3g}")
    failed = ~np.asarray(result.converged)[:, order].all(axis=0)
    if failed.any():
        ax.plot(lams[failed], mean[failed], "x", color=_FLAGGED, label="not converged")
    _grid_axis(ax, lams)
    ax.set_ylabel("held-out error")
    _legend(ax)
    return ax


class _Rows(NamedTuple):
    """The rows of a fit, without those that a formula has dropped."""

    position: np.ndarray
    labels: np.ndarray
    X: Design
    """It still has all rows."""
    y_name: str
    y: np.ndarray
    fitted: np.ndarray
    flagged: np.ndarray
    aside: np.ndarray

    @staticmethod
    def of(result: Solution, X: Any, y: Any, offset: Any) -> "_Rows":
        _check(result, Solution, "status", 0)
        n, source, is_formula = len(result.row_weights), result._source, isinstance(X, str)
        if (table := y if is_formula else X) is not None and (count := np.shape(table)[0]) != n:
            raise ValueError(f"X must be the {n} rows that were fitted, but has {count}")
        arguments = X, y, result.loss, None, None, offset, source.has_intercept
        inputs = read_inputs(*arguments, like=source, matrix_free=True)
        groups = (result.labels,) if isinstance(result, SubgroupSolution) else ()
        fitted = np.asarray(result.predict(table, *groups, offset=offset), float)
        values = np.asarray(one_per_row("y", inputs.data.y, n), float)
        trust = on_host(result.row_weights)
        flagged = (np.abs(values - fitted) > OUTLIER_CUTOFF * float(result.scale)) & (trust < 1)
        flagged = flagged if result.loss is None or result.loss.has_units else trust < 0.5
        flagged = on_host(getattr(result, "outliers", flagged))
        aside = on_host(getattr(result, "set_aside", np.zeros(n, bool)))
        rows = np.flatnonzero(inputs.data.weights)
        labels = rows if inputs.row_labels is None else inputs.row_labels[rows]
        name = _name(X if is_formula else y, "y")
        by_row = (np.asarray(part)[rows] for part in (values, fitted, flagged, aside))
        return _Rows(rows, labels, inputs.data.X, name, *by_row)

    def residuals(self, result: Solution, kind: str) -> tuple[np.ndarray, str]:
        """Return the residuals in scales with their name. With a log link they are of this kind."""
        if not isinstance(result.loss, LogLinkLoss):
            return (self.y - self.fitted) / (float(result.scale) or 1), "residual / scale"
        rows = cast((self.y, self.fitted), result.coef.dtype)
        return np.asarray(_link_residuals(result.loss, *rows)[kind]), f"{kind} residual"

    def draw(self, ax: "Axes", across: np.ndarray, up: np.ndarray, kinds: dict[str, Any]) -> None:
        """Draw each row in the style of the last of the kinds that it is of."""
        kinds = {"_ordinary": np.ones(len(up), bool), **kinds, "set aside": self.aside}
        last = np.select(list(kinds.values())[::-1], list(kinds)[::-1], "")
        for kind in kinds:
            if (rows := last == kind).any():
                marker, colour, size = _STYLES[kind]
                label = f"{kind}: {rows.sum()}"
                style = {"marker": marker, "label": label, "linewidths": float(marker == "x")}
                ax.scatter(across[rows], up[rows], size, colour, **style)
        if np.abs(up).max() > 4 * _LINEAR_WITHIN:
            ax.set_yscale("symlog", linthresh=_LINEAR_WITHIN, linscale=2)

    def explain(self, ax: "Axes", across: np.ndarray, up: np.ndarray) -> None:
        """Add a legend above the points, and name the worst rows."""
        _legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
        rows = np.flatnonzero(self.flagged | self.aside)
        worst = rows[np.lexsort((-np.abs(up[rows]), ~self.aside[rows]))[:_NAMED]]
        _annotate(ax, [(str(self.labels[row]), (across[row], up[row])) for row in worst])


@Compiled
def _link_residuals(loss: LogLinkLoss, y: Rows, fitted: Rows) -> dict[str, Rows]:
    ones = jnp.ones_like(y)
    loss = loss.started(y, ones) if isinstance(loss, DispersedLoss) else loss
    rows, residual = loss.unclipped(y), loss.working_response(y) - fitted
    pearson = rows.pearson_residuals(residual)
    size = jnp.abs(rows.deviances(residual)) / rows.robust_dispersion(residual, ones)
    return {"Pearson": pearson, "deviance": jnp.sign(pearson) * jnp.sqrt(size)}


def _annotate(ax: "Axes", named: list[tuple[str, Any]]) -> None:
    """Label points at the first of their corners that is free. One without room gets no label."""
    ax.figure.canvas.figure.draw_without_rendering()
    taken = [legend.get_window_extent()] if (legend := ax.get_legend()) else []
    for label, place in named:
        text = ax.annotate(label, place, (0, 0), textcoords="offset points", fontsize="x-small")
        text.set(parse_math=False, usetex=False, in_layout=False)
        corners = itertools.product([(4, "left"), (-4, "right")], [(2, "bottom"), (-2, "top")])
        for (x, ha), (y, va) in corners:
            text.set(position=(x, y), ha=ha, va=va)
            box = text.get_window_extent().padded(1)
            is_inside = ax.bbox.containsx(box.x0) and ax.bbox.containsx(box.x1)
            if is_inside and not box.count_overlaps(taken):
                taken.append(box)
                break
        else:
            text.remove()


def outliers(
    result: Solution,
    X: ArrayLike | None,
    y: ArrayLike,
    *,
    offset: ArrayLike | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the residuals in scales against the fitted values, with the worst rows labelled.

    Rows that were set aside look different from other outliers. For labels it shows the margins
    against the rows' numbers, and with a log link the Pearson residuals against the means.

    Args:
        result: The result of `rr.fit` or `rr.solve`.
        X: The rows that were fitted, or the formula.
        y: Their responses, or the frame.
        offset: The offset of the fit, if it had one.
        ax: The Matplotlib axes to draw on. `None` makes a new figure.

    Returns:
        The axes.
    """
    rows, ax = _Rows.of(result, X, y, offset), _axes(ax)
    if result.loss is not None and result.loss.classifies:
        across, up = rows.position, rows.y * rows.fitted
        ax.axhline(0, color="k", linestyle=":")
        ax.set(xlabel="row", ylabel="margin")
    else:
        up, name = rows.residuals(result, "Pearson")
        has_link = isinstance(result.loss, LogLinkLoss)
        across = np.exp(rows.fitted) if has_link else rows.fitted
        ax.axhspan(-OUTLIER_CUTOFF, OUTLIER_CUTOFF, color="0.92", zorder=0)
        ax.set(xlabel=f"fitted {'mean of ' * has_link}{rows.y_name}", ylabel=name)
    rows.draw(ax, across, up, {"outlier": rows.flagged})
    rows.explain(ax, across, up)
    return ax


def _leverage_columns(result: Solution, rows: _Rows) -> np.ndarray:
    """Return the numeric columns, or else the levels. Of many, take the largest effects."""
    encoding, most = result._source.encoding, min(max(len(rows.y) // 5, 1), _MOST_COLUMNS)
    effects = np.abs(on_host(result.coef)) * on_host(getattr(result, "x_scale", 1))
    is_level = np.zeros(len(effects), bool) if encoding is None else encoding.is_level
    index = np.lexsort((-effects, is_level))[: min(most, np.sum(~is_level) or most)]
    if isinstance(rows.X, Dense):
        X = on_host(rows.X.dense)[:, index]
    else:
        X = jax.tree.map(jnp.asarray, rows.X).columns(index.astype(np.uint32))
    return np.asarray(X, float)[rows.position]


def diagnostics(
    result: Solution,
    X: ArrayLike | str,
    y: Any,
    *,
    offset: ArrayLike | None = None,
    ax: "Sequence[Axes] | None" = None,
) -> "tuple[Axes, Axes]":
    """Draw the residuals against the rows' robust distances in X, and against normal quantiles.

    The first panel tells vertical outliers from good and bad leverage points (Rousseeuw and van
    Zomeren 1990), and marks the rows that were set aside. With a log link the residuals are the
    deviance's. `result`, `X`, `y` and `offset` are as in `outliers`.

    Args:
        ax: Two Matplotlib axes to draw on. `None` makes a new figure.

    Returns:
        The two axes.
    """
    rows = _Rows.of(result, X, y, offset)
    if X is None or (result.loss is not None and result.loss.classifies):
        raise ValueError("diagnostics needs an X, and a y that is no label: use plot.outliers")
    if ax is not None and np.shape(ax) != (2,):  # pyright: ignore[reportCallIssue, reportArgumentType]
        raise ValueError("ax must hold two axes, as from pyplot.subplots(1, 2)")
    distance, cutoff = robust_distances(_leverage_columns(result, rows), rows.aside)
    (up, name), far = rows.residuals(result, "deviance"), distance > cutoff
    left, right = _figure(2) if ax is None else ax
    normal = ndtri((np.argsort(np.argsort(up)) + 0.5) / len(up))
    kinds = {"good leverage": far, "vertical outlier": rows.flagged}
    kinds["bad leverage"] = far & rows.flagged
    right.plot(np.sort(normal), np.sort(normal), color="k", linestyle=":")
    right.set(xlabel="normal quantile", ylabel=name, title=f"residuals of {rows.y_name}")
    left.axhspan(-OUTLIER_CUTOFF, OUTLIER_CUTOFF, color="0.92", zorder=0)
    left.axvline(cutoff, color="k", linestyle=":")
    left.set(xlabel="robust distance in X", ylabel=name)
    if distance.max() > 4 * cutoff:
        left.set_xscale("symlog", linthresh=cutoff, linscale=2)
    rows.draw(right, normal, up, kinds)
    rows.draw(left, distance, up, kinds)
    rows.explain(left, distance, up)
    return left, right


def curve(
    result: Solution,
    y: ArrayLike,
    points: ArrayLike | None = None,
    *,
    offset: ArrayLike | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a fit with `X=None`, such as an isotonic or convex one, over its data.

    Args:
        result: The result of `rr.fit` or `rr.solve`.
        y: The values that were fitted.
        points: Their positions. `None` is the numbers of the rows.
        offset: The offset of the fit, if it had one.
        ax: The Matplotlib axes to draw on. `None` makes a new figure.

    Returns:
        The axes.
    """
    _check(result, Solution, "status", 0)
    if result.coef.shape != result.row_weights.shape:
        raise ValueError("curve takes a fit with X=None, which has one coefficient for each row")
    rows, ax = _Rows.of(result, None, y, offset), _axes(ax)
    n, has_link = len(rows.y), isinstance(result.loss, LogLinkLoss)
    x = np.arange(n) if points is None else np.asarray(one_per_row("points", points, n))
    _rows(ax, x, rows.y, rows.flagged, _FAINT)
    means = np.exp(rows.fitted) if has_link else rows.fitted
    ax.plot(x, means, color=_PLAIN, linewidth=2, label="fit")
    ax.set(xlabel="row" if points is None else _name(points, "point"), ylabel=rows.y_name)
    _legend(ax)
    return ax


def subgroups(
    result: SubgroupSolution,
    X: ArrayLike,
    y: ArrayLike,
    *,
    offset: ArrayLike | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw y less the slopes' part against that part, with the largest groups and their centres.

    Args:
        result: The result of `rr.fit_subgroups` or `rr.solve_subgroups`.
        X: The rows that were fitted, or the formula.
        y: Their responses, or the frame.
        offset: The offset of the fit, if it had one.
        ax: The Matplotlib axes to draw on. `None` makes a new figure.

    Returns:
        The axes.
    """
    _check(result, SubgroupSolution, "status", 0)
    rows, ax = _Rows.of(result, X, y, offset), _axes(ax)
    labels, mu = (np.asarray(part)[rows.position] for part in (result.labels, result.mu))
    fitted, residual, flagged = rows.fitted, rows.y - rows.fitted, rows.flagged
    across = fitted - mu if np.any(result.coef) else np.arange(len(mu))
    sizes, colours = np.bincount(labels), np.full(len(mu), _FAINT, object)
    largest = np.sort(np.argsort(-sizes, kind="stable")[:_NAMED])
    shown = largest[sizes[largest] > 1]
    palette = (f"C{k}" for k in range(10) if f"C{k}" != _FLAGGED)
    for group, colour in zip(shown, palette, strict=False):
        colours[labels == group], centre = colour, float(result.centres[group])
        ax.axhline(centre, color=colour, label=f"group {group}: {sizes[group]} rows")
    flagged = flagged | (~np.isin(labels, shown) & (len(sizes) <= 2 * _NAMED))
    _rows(ax, across, mu + residual, flagged, list(colours[~flagged]))
    ax.set(xlabel="X @ coef" if np.any(result.coef) else "row", ylabel=f"{rows.y_name} − X @ coef")
    _legend(ax)
    return ax


def _positive_scales(x_scale: Any, p: int) -> Float[np.ndarray, " p"]:
    scales = np.asarray(numeric("x_scale", x_scale), float)
    if scales.shape != (p,):
        raise ValueError(f"x_scale has shape {scales.shape}, but there are {p} columns")
    raise_unless([above("x_scale", scales, 0)])
    return scales


def intervals(
    result: Inference,
    *,
    names: Names = None,
    x_scale: ArrayLike | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw each coefficient with its confidence interval, or the 30 with the least p-values.

    Args:
        result: The result of `rr.infer`.
        names: One for each column. By default they are those of the frame that was fitted.
        x_scale: A typical change in each column, such as the `x_scale` of the fit. The effects of
            those changes are then drawn, which puts columns of different units on one axis.
        ax: The Matplotlib axes to draw on. `None` makes a new figure.

    Returns:
        The axes.
    """
    _check(result, Inference, "level", 0)
    if not result.supported:
        raise ValueError(on_host(result)._headline()[0])
    result, ax = on_host(result), _axes(ax)
    labels = result._names(names, len(result.estimate))
    shown = np.sort(np.argsort(result.p_value, kind="stable")[:_MOST_INTERVALS])
    step = np.ones(len(labels)) if x_scale is None else _positive_scales(x_scale, len(labels))
    parts = result.estimate, result.lower, result.upper
    estimate, lower, upper = ((step * part)[shown] for part in parts)
    ax.axvline(0, color="k", linestyle=":")
    clear = (lower > 0) | (upper < 0)
    for part, colour, label in (clear, _PLAIN, "excludes zero"), (~clear, _FAINT, "includes zero"):
        if len(rows := np.flatnonzero(part)):
            ax.hlines(rows, lower[rows], upper[rows], colour, label=label)
            ax.scatter(estimate[rows], rows, s=16, color=colour, zorder=3)
    ax.set_yticks(range(len(shown)), [labels[j] for j in shown], parse_math=False, usetex=False)
    drawn = "estimate" if x_scale is None else "effect of a typical change"
    ax.set(xlabel=f"{drawn} and {100 * result.level:g}% interval", ylim=(len(shown) - 0.5, -0.5))
    _legend(ax)
    return ax


def quantiles(
    result: Solution | Inference,
    columns: str | Sequence[str] | None = None,
    *,
    names: Names = None,
    x_scale: ArrayLike | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw coefficients against the level of their quantile, with any intervals as bands.

    Args:
        result: That of `rr.fit` or `rr.solve` with several quantiles, or that of `rr.infer` for it.
        columns: The names of the coefficients to draw. By default they are the eight largest.

    `names`, `x_scale` and `ax` are as in `intervals`.

    Returns:
        The axes.
    """
    if not isinstance(result, Solution | Inference) or not on_host(result)._by_quantile():
        raise ValueError("expected a fit with a list of levels, such as Quantile([0.1, 0.5, 0.9])")
    fields = ("estimate", "lower", "upper") if isinstance(result, Inference) else ("coef",)
    values = np.stack([on_host(getattr(result, field)) for field in fields])
    labels, levels = result._names(names, values.shape[-1]), np.array(result._source.quantiles)
    if x_scale is not None:  # A fit has the same scales at each level.
        values = values * _positive_scales(np.atleast_2d(x_scale)[0], len(labels))
    largest = [labels[j] for j in np.sort(np.argsort(-np.abs(values[0]).sum(axis=0))[:_NAMED])]
    shown = largest if columns is None else list(map(str, np.atleast_1d(columns)))
    if unknown := [name for name in shown if name not in labels]:
        raise ValueError(f"columns must be among {listed(labels)}, not {listed(unknown, repr)}")
    order, ax, lines = np.argsort(levels), _axes(ax), []
    ax.axhline(0, color="k", linestyle=":")
    for name in shown:
        estimate, *ends = values[:, order, labels.index(name)]
        lines += ax.plot(levels[order], estimate, ".-", label=name)
        if ends:
            colour = lines[-1].get_color()
            ax.fill_between(levels[order], *ends, color=colour, alpha=0.2, linewidth=0)
    drawn = "coefficient" if x_scale is None else "effect of a typical change"
    ax.set(xlabel="quantile", ylabel=drawn)
    _legend(ax, lines)
    return ax
