"""The numbers that results store, and the upgrades from each format of a stored result to the next.

| format | releases | what changed |
| --- | --- | --- |
| 1 | 0.1.0 | |
| 2 | 0.2.0 | Only static fields were added, and their defaults suit format 1. |
| 3 | 0.3.0 | A result has a `Source` and its terms. A fit has the reasons for setting rows aside. |

A field that an upgrade does not set gets its default.
"""

import enum
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from ..data.frames import Labels
from ..data.levels import Encoding
from ..losses import LogLinkLoss, Trimmed

State: TypeAlias = dict[str, Any]


class Source(NamedTuple):
    """What a result knows of the call that made it, beside its terms.

    It is a static field, so it passes through `jit`, `jax.tree.map` and pickling.
    """

    encoding: Encoding | None = None
    """It holds the names and the levels of the columns, if X was a frame."""
    classes: Labels | None = None
    """These are the labels that −1 and 1 stand for, unless y had those two."""
    has_intercept: bool = True
    has_weights: bool = False
    has_offset: bool = False
    is_curve: bool = False
    """It says that X was `None`."""
    points: bytes | None = None
    """The rows of a curve lie at these float64 positions, if those are known."""
    quantiles: tuple[float, ...] | None = None
    """The result has a leading axis for these quantiles. Traced ones are NaN."""

    @property
    def dropped_rows(self) -> int:
        """How many rows a formula has dropped for a missing value."""
        return self.encoding.formula.dropped if self.encoding and self.encoding.formula else 0

    def check_given_again(self, **arguments: Any) -> None:
        """Raise if the weights or the offset are `None`, though the fit had them."""
        for name, value in arguments.items():
            if value is None and getattr(self, f"has_{name}"):
                advice = ", or offset=0 to go without" * (name == "offset")
                raise ValueError(f"the fit had {name}=...: pass {name} here too{advice}")


class Reason(enum.IntEnum):
    """Results store these numbers, so each keeps its meaning."""

    kept = 0
    far_y = 1
    bad_leverage = 2
    unchecked = 3
    second_line = 4
    by_loss = 5
    """The screen kept the row, and then a bounded or a trimmed loss gave it no weight."""
    run = 6


EXPLANATIONS = {
    Reason.far_y: "y is far from the fit",
    Reason.bad_leverage: "bad leverage, X is far out and y does not follow",
    Reason.unchecked: "X is so far out that y cannot be checked",
    Reason.second_line: "they follow another line",
    Reason.run: "a run that jumps away from the curve and back",
    Reason.by_loss: "the loss gives them no weight",
}


def _source_from_format_2(state: State) -> Source:
    """Format 2 kept the names of the columns, and nothing of weights or an offset."""
    labels, encoding = state.pop("_labels", None), state.pop("_encoding", None)
    if encoding is None and labels is not None:
        encoding = Encoding(labels, (None,) * len(labels))
    has_intercept = bool(np.any(jax.device_get(state.get("intercept", 1))))
    return Source(encoding, has_intercept=has_intercept, is_curve=state.pop("curve", False))


def fit_from_format_2(state: State) -> State:
    """Return the fields that a `FitResult` has gained.

    Format 2 marked a row that the screen had set aside for its X by a `dual` of −0.
    """
    screened, loss = state.pop("_screened", False), state["loss"]
    names = "dual", "row_weights", "outliers", "scale"
    dual, row_weights, outliers, scale = jax.device_get([state[name] for name in names])
    far = np.signbit(dual) & screened
    cases = {
        Reason.kept: row_weights != 0,
        Reason.bad_leverage: far & outliers,
        Reason.unchecked: far,
        Reason.far_y if screened else Reason.by_loss: outliers,
    }
    # The notes and the dispersion would need the data, so the summary goes without them.
    arrays = {
        "_reasons": np.select(list(cases.values()), list(cases)).astype(np.int8),
        "_mean_residual": np.zeros_like(scale),
        "_two_valued": np.zeros(np.shape(scale), bool),
        "dispersion": np.full_like(scale, np.nan) if isinstance(loss, LogLinkLoss) else None,
    }
    arrays = jax.device_put(arrays) if isinstance(state["dual"], jax.Array) else arrays
    # A trimmed fit keeps more than its share of the rows only if it was reweighted.
    share = np.mean(row_weights) - 0.5 / dual.shape[-1]
    reweighted = isinstance(loss, Trimmed) and bool(share > np.mean(jax.device_get(loss.keep)))
    return arrays | {"_chose_penalty": screened, "_reweighted": reweighted}


def table_from_format_2(state: State) -> State:
    """Return the fields that an `Inference` has gained. Its covariance cannot be recovered."""
    df, estimate = jax.device_get((state["df"], state["estimate"]))
    return {
        "coef_df": np.broadcast_to(np.expand_dims(df, -1), estimate.shape),
        "_obstacles": np.zeros(estimate.shape, np.int32),
        "_intercept_df": df,
        "_intercept_obstacle": np.zeros(np.shape(df), np.int32),
    }


def _from_format_2(state: State) -> State:
    gained = fit_from_format_2(state) if "outliers" in state else {}
    gained |= table_from_format_2(state) if "p_value" in state else {}
    gained["_source"] = _source_from_format_2(state)
    return state | gained


_UPGRADES = {2: _from_format_2}
"""Each takes the fields of the format with its number to those of the next one."""


def upgraded(state: State, number: int) -> State:
    """Return today's fields of a result, given those of the format with this number."""
    for source, upgrade in _UPGRADES.items():
        state = upgrade(state) if number <= source else state
    return state
