"""The words in which a fit's summary gives its penalty and its warnings."""

import numpy as np

from ..core.summaries import Facts
from ..penalties import L1, SCAD, Penalty, Regularizer
from ..terms import brief
from .default import LASSO_A
from .reasons import Reason

_WHY_CHOSEN = {
    "SCAD": "SCAD, for a few clear effects",
    "lasso": "the lasso, for several weak effects",
    "ridge": "ridge, for many weak or correlated effects",
}


def _kind(penalty: Penalty) -> str | None:
    """The usual name of an ungrouped penalty, if it has one."""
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
    """What a reader should know before trusting the fit."""
    lines = []
    if np.any(reasons == Reason.second_line):
        lines.append(
            "Two large groups of rows fit different lines, and this is the line of the larger.\n"
            "Fit the rows in set_aside by themselves, or try fit_subgroups."
        )
    if two_valued:
        lines.append(
            "y has only two values, and was fitted as a number. To classify it, use\n"
            "RobustClassifier, or NoisyLogistic() with y of -1 and 1."
        )
    elif mean_residual:
        lines.append(
            "The residuals are skewed, so the fit is of a typical y and not of the mean,\n"
            f"which lies {abs(mean_residual):.3g} {'higher' if mean_residual > 0 else 'lower'} "
            "on average. Squared() fits the mean."
        )
    return {"note": "\n".join(lines)} if lines else {}
