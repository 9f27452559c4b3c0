"""Figures of results. Each function takes Matplotlib axes, or makes them, and returns them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from .backend.arrays import on_host
from .data.data import one_per_row
from .data.frames import numeric, row_labels
from .data.levels import read_classes
from .fit.diagnosis import OUTLIER_CUTOFF
from .inference.result import Inference
from .losses import LogLinkLoss
from .results.base import Names
from .results.fit import FitResult
from .results.solution import Solution
from .selection.cross_validation import CrossValidation
from .selection.path import Path
from .subgroups.solve import SubgroupSolution
from .terms import above, raise_unless

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["cross_validation", "curve", "intervals", "outliers", "path", "subgroups"]

_MOST_INTERVALS = 30
_NAMED = 8
"""At most this many lines or points get a label."""
_PLAIN, _FLAGGED, _FAINT = "C0", "C3", "0.7"
_LINEAR_WITHIN = 5
"""Residuals of more than this many scales are drawn on a log scale."""


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("rr.plot needs Matplotlib: pip install matplotlib") from error
    return pyplot.subplots(layout="constrained")[1]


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


def _legend(ax: "Axes", named: Sequence[Any] = ()) -> None:
    """Add a legend with `named` first. Labels are plain text, even with a $ or a leading _."""
    handles = list(dict.fromkeys([*named, *ax.get_legend_handles_labels()[0]]))
    if not handles:
        return
    legend = ax.legend(handles, ["-"] * len(handles), fontsize="small", ncols=1 + len(handles) // 6)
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
    lams, mean, error = (
        np.asarray(part)[order] for part in (result.lams, result.mean_score, result.standard_error)
    )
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


def _residuals(
    result: Solution, X: Any, y: Any, offset: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The fitted values, the residuals, and which rows are outliers."""
    _check(result, Solution, "status", 0)
    row_labels(X=X, y=y)
    n = len(result.row_weights)
    if X is not None and (rows := np.shape(X)[0]) != n:
        raise ValueError(f"X must be the {n} rows that were fitted, but has {rows}")
    labels = (result.labels,) if isinstance(result, SubgroupSolution) else ()
    fitted = np.asarray(result.predict(X, *labels, offset=offset), float)
    if result.classes is not None:
        y = read_classes(y, np.ones(n), result.classes)[0]
    residual = np.asarray(one_per_row("y", y, n), float) - fitted
    if isinstance(result, FitResult):
        return fitted, residual, np.asarray(result.outliers)
    beyond = np.abs(residual) > OUTLIER_CUTOFF * float(result.scale)
    return fitted, residual, beyond & (np.asarray(result.row_weights) < 1)


def outliers(
    result: Solution,
    X: ArrayLike | None,
    y: ArrayLike,
    *,
    offset: ArrayLike | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the residuals in scales against the fitted values, with the worst rows labelled.

    For a classifier's `fit` it shows the margins against the rows' numbers, and for a `fit` of
    counts the Pearson residuals against the means.

    Args:
        result: The result of `rr.fit` or `rr.solve`.
        X: The rows that were fitted.
        y: Their responses.
        offset: The offset of the fit, if it had one.
        ax: The Matplotlib axes to draw on. `None` makes a new figure.

    Returns:
        The axes.
    """
    (fitted, residual, flagged), ax = _residuals(result, X, y, offset), _axes(ax)
    if isinstance(result, FitResult) and result.loss.classifies:
        across, up = np.arange(len(fitted)), (fitted + residual) * fitted
        ax.axhline(0, color="k", linestyle=":")
        ax.set(xlabel="row", ylabel="margin")
    elif isinstance(result, FitResult) and isinstance(result.loss, LogLinkLoss):
        across = np.exp(fitted)
        spread = across / np.sqrt(result.loss.fisher_weights(jnp.asarray(across)))
        up = (fitted + residual - across) / spread
        ax.axhspan(-OUTLIER_CUTOFF, OUTLIER_CUTOFF, color="0.92", zorder=0)
        ax.set(xlabel="fitted mean", ylabel="Pearson residual")
    else:
        across, up = fitted, residual / (float(result.scale) or 1)
        ax.axhspan(-OUTLIER_CUTOFF, OUTLIER_CUTOFF, color="0.92", zorder=0)
        ax.set(xlabel="fitted value", ylabel="residual / scale")
    if np.abs(up).max() > 4 * _LINEAR_WITHIN:
        ax.set_yscale("symlog", linthresh=_LINEAR_WITHIN, linscale=2)
    ax.scatter(across[~flagged], up[~flagged], s=12, color=_PLAIN, linewidths=0)
    if flagged.any():
        ax.scatter(across[flagged], up[flagged], s=24, color=_FLAGGED, marker="x", label="outlier")
    rows, index = np.flatnonzero(flagged), row_labels(X=X, y=y)
    for row in rows[np.argsort(-np.abs(up[rows]))[:_NAMED]]:
        label, place = str(row if index is None else index[row]), (across[row], up[row])
        text = ax.annotate(label, place, (4, 2), textcoords="offset points", fontsize="x-small")
        text.set(parse_math=False, usetex=False)
    _legend(ax)
    return ax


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
    (fitted, residual, flagged), ax = _residuals(result, None, y, offset), _axes(ax)
    n = len(fitted)
    x = np.arange(n) if points is None else np.asarray(one_per_row("points", points, n))
    _rows(ax, x, fitted + residual, flagged, _FAINT)
    ax.plot(x, fitted, color=_PLAIN, linewidth=2, label="fit")
    ax.set(xlabel="row" if points is None else "point", ylabel="y")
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
        X: The rows that were fitted.
        y: Their responses.
        offset: The offset of the fit, if it had one.
        ax: The Matplotlib axes to draw on. `None` makes a new figure.

    Returns:
        The axes.
    """
    _check(result, SubgroupSolution, "status", 0)
    (fitted, residual, flagged), ax = _residuals(result, X, y, offset), _axes(ax)
    labels, mu = np.asarray(result.labels), np.asarray(result.mu, float)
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
    ax.set(xlabel="X @ coef" if np.any(result.coef) else "row", ylabel="y − X @ coef")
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
