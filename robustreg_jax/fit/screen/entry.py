"""From a problem in the units of the data to the screen, and back to the rows that it keeps."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int8

from ...backend import EntryPoint
from ...backend.types import Rows
from ...core.design import Design
from ...core.problem import Problem, solver_weights
from ...linalg.arithmetic import or_one
from ...linalg.quantiles import centre_and_spread, median
from ...losses import CountLoss
from ...selection.copies import Copies
from ..reasons import Reason
from ..residuals import has_two_values
from ..standardize import Scales, copies_in, scales_of
from .rows import Purpose, Response, screen_rows
from .runs import in_runs


@EntryPoint
def _log_counts(y: Rows, weights: Rows, offset: Rows | None) -> tuple[Rows, Rows]:
    """Return log((y + ½) / (expected + ½)) in its spreads, and the error of a Poisson count in it.

    The expected count is at the median rate. Unlike the log of the rate itself, this does not make
    an outlier of a zero at a small exposure.
    """
    response, weights = jnp.log(jnp.maximum(y, 0) + 0.5), solver_weights(weights)
    if offset is not None:
        log_rate = median(response - offset, weights * jnp.exp(offset - jnp.max(offset)))
        response -= jnp.logaddexp(offset + log_rate, jnp.log(jnp.full_like(y, 0.5)))
    centre, spread = centre_and_spread(response, weights)
    return (response - centre) / or_one(spread), lax.rsqrt(jnp.abs(y) + 0.5) / or_one(spread)


@EntryPoint
def _screen(
    X: Design, response: Response, weights: Rows, scales: Scales, copies: Copies
) -> tuple[Rows, Int8[Array, " n"]]:
    X, y, least_error, fixed, scales, copies = lax.stop_gradient(
        (X, response.y, response.least_error, solver_weights(weights), scales, copies)
    )
    X = X.rescaled(fixed, scales.x_centre, scales.x_spread)
    y = jnp.where(fixed > 0, y - scales.y_centre, 0) / scales.y_scale
    reasons = screen_rows(X, Response(y, least_error, response.purpose), fixed, copies)
    return jnp.where(reasons == Reason.kept.value, weights, 0), reasons


@EntryPoint
def _screen_sequence(y: Rows, weights: Rows) -> tuple[Rows, Int8[Array, " n"]]:
    aside = in_runs(*lax.stop_gradient((y, weights))) & ~has_two_values(y, weights)
    return jnp.where(aside, 0, weights), aside.astype(jnp.int8) * Reason.run.value


class Kept(NamedTuple):
    """What the later steps of a fit need to know of the rows."""

    problem: Problem
    """It has no weight on the rows that were set aside."""
    reasons: Int8[Array, " n"]
    scales: Scales | None = None
    """Those of the rows that were kept. The identity design has neither scales nor copies."""
    copies: Copies | None = None


def all_rows(raw: Problem) -> Kept:
    """Measure the data and find their copies, with no row set aside."""
    reasons: Any = np.zeros(raw.y.shape, np.int8)
    if raw.X.identity:
        return Kept(raw, reasons)
    scales = scales_of(raw)
    copies = copies_in(raw.X, raw.y, raw.weights, scales)
    return Kept(replace(raw, copy_weight=copies.weight), reasons, scales, copies)


def screened(rows: Kept, purpose: Purpose | None) -> Kept:
    """Set rows aside for this purpose, if there is one. The choice has no derivatives."""
    raw, _, scales, copies = rows
    if purpose is None:
        return rows
    if raw.X.identity:
        if purpose != Purpose.centre or not raw.loss.has_units or not raw.penalty.forbids_pulses:
            return rows
        weights, reasons = _screen_sequence(raw.y, raw.weights)
        return Kept(replace(raw, weights=weights), reasons)
    y, least_error = raw.y, np.zeros(raw.y.shape, raw.y.dtype)
    if isinstance(raw.loss, CountLoss):
        y, least_error = _log_counts(raw.y, raw.weights, raw.offset)
    response = Response(y, least_error, purpose)  # pyright: ignore[reportArgumentType]
    weights, reasons = _screen(raw.X, response, raw.weights, scales, copies)
    raw = replace(raw, weights=weights)
    return Kept(raw, reasons, scales_of(raw), copies)
