"""Which procedure a call of `fit` stands for."""

from typing import Any, Literal, NamedTuple

from ..inputs import Data, checked_penalty
from ..linalg.columns import Identity
from ..losses import Huber, Logistic, Loss, NoisyLogistic, Quantile, Rank, Trimmed
from ..penalties import SCAD, Regularizer
from ..terms import one_of


class Plan(NamedTuple):
    """The arguments, with "auto" resolved and checked."""

    procedure: Literal["default", "default pilot", "search", "pilot"]
    """The default fit itself, or as the pilot of another loss. Or, for a given penalty, the search
    with the rank or the trimmed loss itself, or as the pilot of another loss."""
    loss: Loss
    penalty: Regularizer
    criterion: str | None
    """What then chooses λ from a grid, if anything does."""
    pilot: str | None
    open_rate: bool = False
    """Whether the share of wrong labels is to be estimated."""


def is_auto(term: Any) -> bool:
    """Whether a loss or a penalty is left for `fit` to choose."""
    return isinstance(term, str) and term == "auto"


def _check_criterion(criterion: Any, penalty: Regularizer) -> None:
    one_of("criterion", criterion, "bic", "hbic", "cv")
    if penalty.is_open:
        return
    name = "k" if str(penalty.main).endswith("k") else "lam"
    if penalty.main != "lam" and name != "k":
        raise ValueError(f"{type(penalty).__name__} has no lam or k for criterion to choose")
    raise ValueError(f"criterion chooses {name}, so leave penalty.{name} None")


def _default(loss: Any, validates: bool, has_solver: bool) -> Plan | None:
    """`None` for the losses that have local minima of their own to search among."""
    criterion = "cv" if validates else None
    if is_auto(loss):
        return None if has_solver else Plan("default", Huber(), SCAD(), criterion, None)
    if isinstance(loss, Logistic | NoisyLogistic):
        own = NoisyLogistic(0.0) if loss.is_open else loss
        return Plan("default", own, SCAD(), criterion, None, loss.is_open)
    if not isinstance(loss, Loss) or loss.rugged or loss.classifies:
        return None
    # A column can move a quantile and leave the centre, which is all that the pilot sees.
    return Plan(
        "default pilot", loss, SCAD(), "cv" if isinstance(loss, Quantile) else criterion, None
    )


def plan_fit(
    given: Data,
    loss: Any,
    penalty: Any,
    criterion: Any,
    has_folds: bool,
    pilot: Any,
    has_solver: bool,
) -> Plan:
    """Raise for arguments that do not go together."""
    identity, p = isinstance(given.X, Identity), given.X.shape[1]
    if criterion is not None:
        _check_criterion(criterion, SCAD())
    if is_auto(penalty) and criterion in (None, "cv") and pilot is None and not identity:
        plan = _default(loss, has_folds or criterion == "cv", has_solver)
        if plan is not None:
            checked_penalty(plan.loss, plan.penalty, p)
            return plan

    loss = Rank() if is_auto(loss) else loss
    penalty = checked_penalty(loss, SCAD() if is_auto(penalty) else penalty, p)
    if criterion is not None:
        _check_criterion(criterion, penalty)
    searches = isinstance(loss, Rank | Trimmed)
    if pilot is not None:
        one_of("pilot", pilot, "rank", "trimmed")
        if searches or loss.classifies or identity:
            who = "X=None" if identity else type(loss).__name__
            raise ValueError(f"{who} has no pilot, so leave pilot None")
    if not searches:
        return Plan("pilot", loss, penalty, criterion or ("cv" if penalty.is_open else None), pilot)
    # The search applies an information criterion itself, but gives the rank lasso the pivotal λ.
    on_grid = criterion == "cv" or (isinstance(loss, Rank) and penalty.convex)
    return Plan("search", loss, penalty, criterion if on_grid else None, None)
