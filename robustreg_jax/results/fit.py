"""What `fit` returns, and the words of its summary."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int8

from ..backend.arrays import (
    AnyArray,
    PerResult,
    Predictions,
    device_array,
)
from ..data.data import Shift
from ..data.levels import read_matrix
from ..linalg.random import Key
from ..losses import DispersedLoss, LogLinkLoss
from ..penalties import L1, SCAD, Penalty, Regularizer
from ..terms import along, brief
from .base import Facts, Names, is_among
from .migrations import EXPLANATIONS, Reason
from .prediction import HeldOut, interval_ends, interval_offsets, read_level
from .solution import Solution

_WHY_CHOSEN = {
    "SCAD": "SCAD, for a few clear effects",
    "lasso": "the lasso, for several weak effects",
    "ridge": "ridge, for many weak or correlated effects",
}


LASSO_A = 2.0**40  # SCAD then never bends.


def _kind(penalty: Penalty) -> str | None:
    """Return the usual name of an ungrouped penalty, if it has one."""
    if float(penalty.l1_ratio) == 0:
        return "ridge"
    # Inside a trace the default fit cannot choose a class, so its lasso is a SCAD that never bends.
    if isinstance(penalty, SCAD):
        return "lasso" if float(penalty.a) == LASSO_A else "SCAD"
    # With a ridge part it is the elastic net, whose call says more than its name.
    return "lasso" if isinstance(penalty, L1) and float(penalty.l1_ratio) == 1 else None


def describe_penalty(penalty: Regularizer, chosen: bool) -> str:
    """Name no penalty, ridge and the lasso as a paper would. Any other is shown as its call."""
    if not isinstance(penalty, Penalty) or np.ndim(penalty.lam) or penalty.bounds:
        return repr(penalty)
    if not np.any(penalty.lam * penalty.factor):
        return "none"
    kind, grouped = _kind(penalty.ungrouped), penalty.ungrouped is not penalty
    # The default fit sets factors only to make up for the loss's curvature and the groups' sizes.
    if kind in (None, "SCAD") or (not chosen and (grouped or penalty.factor.ndim)):
        return repr(penalty)
    factor = "" if penalty.factor.ndim or penalty.factor == 1 else f" × {brief(penalty.factor)}"
    return f"{'group ' * (grouped and kind == 'lasso')}{kind}, λ = {brief(penalty.lam)}{factor}"


def describe_choice(penalty: Penalty) -> str:
    """Say why the default fit took this penalty."""
    return f"{_WHY_CHOSEN[str(_kind(penalty.ungrouped))]}: it predicts left-out rows best"


def notes(reasons: np.ndarray, mean_residual: float, two_valued: bool) -> Facts:
    """Say what a reader should know before trusting the fit."""
    lines = []
    if np.any(reasons == Reason.second_line):
        lines.append(
            "Two large groups of rows fit different lines, and this is the line of the larger.\n"
            "Fit the rows in set_aside by themselves, or try fit_subgroups."
        )
    if two_valued:
        lines.append(
            "y has only two values, and was fitted as a number. To classify it, use\n"
            "RobustClassifier, or NoisyLogistic()."
        )
    elif mean_residual:
        lines.append(
            "The residuals are skewed, so the fit is of a typical y and not of the mean,\n"
            f"which lies {abs(mean_residual):.3g} {'higher' if mean_residual > 0 else 'lower'} "
            "on average. Squared() fits the mean."
        )
    return {"note": "\n".join(lines)} if lines else {}


class FitResult(Solution):
    """What `fit` returns: a `Solution` in the units of the data, with what was chosen.

    `coef * x_scale / y_scale` solves `loss` with `penalty` for `X / x_scale` and `y / y_scale`.
    `objective` is `y_scale` times that problem's or, as L2E is a density, that over `y_scale`.
    `steps` counts the whole search. `set_aside` marks the rows that have no part in the fit.

    Attributes:
        loss: The loss of the standardized problem.
        penalty: Its penalty, with its λ or k filled in. `lam` gives that number.
        x_scale: What each column was divided by.
        y_scale: What y was divided by.
        outliers: The rows with a residual beyond 2.24 scales or, for labels and counts, a row
            weight below a half. A count must also lie far out for the dispersion.
        dispersion: That of `Gamma`, `Tweedie` or `NegativeBinomial`. For `Poisson` and
            `RobustPoisson`, how many times Poisson's variance the counts have: Pearson's χ² over
            its degrees of freedom, without gross outliers. Otherwise it is `None`.
        r_squared: For a numeric y, the share of its variance that the fit explains. After a robust
            fit that is among the rows that follow it. Quantiles have none.
        total_ratio: With a log link, the sum of the fitted means over that of y, in all rows. Like
            `r_squared` it carries no derivative.
    """

    x_scale: Float[Array, "*batch p"] = eqx.field(metadata=along("columns"))
    y_scale: PerResult
    outliers: Bool[Array, "*batch n"] = eqx.field(metadata=along("rows"))
    _origin: Shift = eqx.field(metadata=along("columns"))
    _level: PerResult
    """This is the prediction at `_origin`. Measured from there, predictions keep their digits."""
    _reasons: Int8[Array, "*batch n"] = eqx.field(metadata=along("rows"))
    """Each row has its `Reason` here."""
    _mean_residual: PerResult
    """It is zero unless the residuals are clearly skewed."""
    _two_valued: Bool[Array, "*batch"]
    """It says that y has two values, and was fitted as a number."""
    dispersion: PerResult | None
    _chose_penalty: bool = eqx.field(default=False, static=True, kw_only=True, repr=False)
    """It says that the default fit chose among ridge, the lasso and SCAD."""
    _is_mm: bool = eqx.field(default=False, static=True, kw_only=True, repr=False)
    """It says that `y_scale` is that of an S-estimator with no penalty."""
    _reweighted: bool = eqx.field(default=False, static=True, kw_only=True, repr=False)
    """It says that a trimmed fit was followed by least squares on all rows but its outliers."""
    _key: Key | None = eqx.field(default=None, kw_only=True, repr=False)
    """An MM-estimate keeps its random key, so that `infer` finds the same S-estimate again."""
    _held_out: HeldOut | None = eqx.field(default=None, kw_only=True, repr=False)
    """A fit of a number, a count or an amount keeps this for `predict_interval`."""
    r_squared: PerResult | None = eqx.field(default=None, kw_only=True)
    total_ratio: PerResult | None = eqx.field(default=None, kw_only=True)

    @property
    def lam(self) -> PerResult | None:
        """The λ that was chosen or given, or a structure's k, radius or rho if it has one."""
        return self.penalty.strength

    @property
    def set_aside(self) -> Bool[Array, "*batch n"]:
        """The rows that were given weight but have no part in the fit."""
        return is_among(self._reasons, *EXPLANATIONS)

    def predict_interval(
        self, X: ArrayLike, level: ArrayLike = 0.95, *, offset: ArrayLike | None = None
    ) -> tuple[Predictions, Predictions]:
        """Intervals for the y of new rows, which widen where the noise does.

        They come from the residuals that the fit's rows would have had if left out, and assume no
        distribution. For counts they are for the count itself, and not for its log.

        Args:
            X: m rows, as in `predict`.
            level: The share of new rows that the intervals should cover.
            offset: As in `predict`.

        Returns:
            Their lower and their upper ends.
        """
        if self._held_out is None:
            raise ValueError(
                "predict_interval is not for labels, subgroups or X=None, and a fit that an "
                "earlier release stored has to be made again"
            )
        rows, fitted = read_matrix(X, self._source.encoding), self.predict(X, offset=offset)
        level = read_level(level, fitted.dtype)
        at_origin = np.zeros(self._level.shape, fitted.dtype)
        index = self.replaced(coef=self._held_out.direction, _level=at_origin)._linear(rows)
        has_link = isinstance(self.loss, LogLinkLoss)
        feature = fitted if has_link else self._linear(rows)
        offsets = interval_offsets(self._held_out, self.set_aside, feature, index, level)
        return interval_ends(fitted, offsets, has_link)

    @property
    def _screened_out(self) -> Bool[Array, "*batch n"]:
        """The rows that the screen set aside, which the loss never saw."""
        return is_among(self._reasons, *EXPLANATIONS.keys() - {Reason.by_loss})

    @property
    def _compares_with_poisson(self) -> bool:
        """Whether `dispersion` is a multiple of Poisson's variance, and no number of the loss."""
        return getattr(self.loss, "_for_poisson", not isinstance(self.loss, DispersedLoss))

    def _terms(self) -> Facts:
        penalty = describe_penalty(self.penalty, self._chose_penalty)
        return {"loss": repr(self.loss), "penalty": penalty}

    def _facts(self, names: Names) -> Facts:
        facts = super()._facts(names)
        if self._chose_penalty:
            assert isinstance(self.penalty, Penalty)
            facts = {"data": "", "chosen": describe_choice(self.penalty)} | facts
        if not self.loss.has_units:
            facts.pop("scale", None)
        reasons = np.asarray(self._reasons)
        return facts | notes(reasons, float(self._mean_residual), bool(self._two_valued))

    def _outlier_facts(self) -> Facts:
        facts = {}
        if self.dispersion is not None and not np.isnan(self.dispersion):
            unit = " times Poisson's variance" * self._compares_with_poisson
            facts["dispersion"] = f"{float(self.dispersion):.3g}{unit}"
        if self.total_ratio is not None:
            facts["fitted total"] = f"{float(self.total_ratio):.3g} times the total of y"
        if self.r_squared is not None and not np.isnan(self.r_squared):
            facts["robust R²" if self.loss.robust else "R²"] = f"{float(self.r_squared):.3g}"
        by_reason = {why: is_among(self._reasons, reason) for reason, why in EXPLANATIONS.items()}
        lines = [f"{self._marked(rows)} ({why})" for why, rows in by_reason.items() if rows.any()]
        outliers = self._marked(self.outliers)
        return facts | {"outliers": outliers, "set aside": "\n".join(lines) or "no row"}

    def _about_origin(self, rows: AnyArray) -> tuple[PerResult, AnyArray]:
        origin = self._origin
        if origin.high.ndim > 1:
            origin = Shift(*(jnp.expand_dims(device_array(part), -2) for part in origin))
        return self._level, origin.remove(rows)
