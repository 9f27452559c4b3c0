"""Why a row has no part in a fit."""

import enum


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
