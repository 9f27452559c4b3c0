"""Upgrade the stored state of a `FitResult`, one format at a time.

| format | releases | what changed |
| --- | --- | --- |
| 1 | 0.1.0 | |
| 2 | 0.2.0 | Only static fields were added, and their defaults suit format 1. |
| 3 | later | The reasons for setting rows aside, and what the summary says, are arrays. |

No other class has changed but for new fields with defaults.
"""

from typing import Any

import jax
import numpy as np

from ..losses import CountLoss
from .base import Reason

NEW_IN_FORMAT_3 = "_reasons", "_mean_residual", "_two_valued", "dispersion"


def _from_format_2(state: dict[str, Any]) -> dict[str, Any]:
    """Format 2 marked a row that the screen had set aside for its X by a `dual` of −0."""
    screened = state.pop("_screened", False)
    dual, row_weights, outliers, scale = jax.device_get(
        [state[name] for name in ("dual", "row_weights", "outliers", "scale")]
    )
    far = np.signbit(dual) & screened
    cases = {
        Reason.kept: row_weights != 0,
        Reason.bad_leverage: far & outliers,
        Reason.unchecked: far,
        Reason.far_y if screened else Reason.by_loss: outliers,
    }
    # The notes and the dispersion would need the data, so the summary goes without them.
    new = {
        "_reasons": np.select(list(cases.values()), list(cases)).astype(np.int8),
        "_mean_residual": np.zeros_like(scale),
        "_two_valued": np.zeros(np.shape(scale), bool),
        "dispersion": np.full_like(scale, np.nan) if isinstance(state["loss"], CountLoss) else None,
    }
    new = jax.device_put(new) if isinstance(state["dual"], jax.Array) else new
    return state | new | {"_chose_penalty": screened}


_UPGRADES = {2: _from_format_2}


def upgraded(state: dict[str, Any], number: int) -> dict[str, Any]:
    """Today's fields, from those of the format with this number."""
    for source, upgrade in _UPGRADES.items():
        state = upgrade(state) if number <= source else state
    return state
