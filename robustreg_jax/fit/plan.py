"""What each step of `fit` is to do, from its arguments. Nothing here looks at the values of X."""

from typing import Any, NamedTuple

from ..call import checked_penalty
from ..data.design import Design
from ..entry import Inputs, is_auto
from ..losses import Huber, NegativeBinomial, NoisyLogistic, Rank, RobustPoisson
from ..losses.base import HighBreakdownLoss, Loss, SubsetLoss
from ..penalties import SCAD, Penalty, Regularizer
from ..selection.criteria import Criterion
from ..solvers import ProximalNewton, Solver
from ..terms import flag, one_of
from .screen import Purpose

_MM_ROWS = 2  # With fewer rows for each coefficient, the MM-estimator gets a penalty by default.
SLIGHT_RIDGE = 0.999
"""With this `l1_ratio` the slopes stay finite where columns separate the classes."""


class FitPlan(NamedTuple):
    """The arguments, with "auto" resolved and checked."""

    loss: Loss
    penalty: Regularizer
    purpose: Purpose | None
    """It says what the screen is for, or is `None` if no screen is to run."""
    pilot: str | None
    """It names the loss that gives the scale of the noise, if that is not the default fit's."""
    sweeps: bool
    """Whether the loss needs no scale, and finds it along with λ in a sweep of its own."""
    chooses_penalty: bool
    """Whether the default fit chooses among ridge, the lasso and SCAD."""
    chooses_loss: bool
    """Whether it also sets Huber's constant, or the share of wrong labels."""
    criterion: str | None
    """What then chooses λ from a grid, if anything does."""
    information: Criterion
    """A sweep judges its candidates by this criterion."""
    reweights: bool
    """It says that a trimmed fit is followed by least squares on all rows but its outliers."""
    unpenalized: bool
    runs_default: bool
    """Whether the default fit is the step after the screen, be it only as the pilot."""
    default_is_final: bool
    """Whether its loss, its penalty and its solver are those that were asked for."""


def _check_has_choice(penalty: Regularizer) -> None:
    """Raise unless there is something for a criterion to choose."""
    if penalty.is_unset:
        return
    name = "k" if str(penalty.strength_field).endswith("k") else "lam"
    if penalty.strength_field != "lam" and name != "k":
        raise ValueError(f"{type(penalty).__name__} has no lam or k for criterion to choose")
    raise ValueError(f"criterion chooses {name}, so leave penalty.{name} None")


def _auto_loss(penalty: Any, criterion: Any, solver: Any, identity: bool) -> Loss:
    """Return Huber's loss, or the rank loss if the criterion or the solver asks for that."""
    separable = not identity and (penalty is None or isinstance(penalty, Penalty))
    needs_rank = isinstance(solver, Solver) and not solver.handles(Huber(), SCAD())
    return Rank() if needs_rank or (criterion == "hbic" and separable) else Huber()


def _purpose(loss: Loss, pilot: Any) -> Purpose | None:
    """Return what the screen is for.

    A classical loss asks for every row, and one with a high breakdown point screens itself.
    """
    if not loss.robust or isinstance(loss, HighBreakdownLoss) or pilot == "s":
        return None
    if loss.classifies:
        return Purpose.labels
    return Purpose.quantile if loss.fits_tail else Purpose.centre


def _has_default_penalty(loss: Loss, reweight: bool) -> bool:
    """Whether the default fit's penalty suits this loss. Any other gets SCAD."""
    if isinstance(loss, HighBreakdownLoss):  # Once it is reweighted, `Trimmed` is least squares.
        return reweight and isinstance(loss, SubsetLoss)
    return loss.has_units or loss.is_likelihood


def _grid_criterion(
    asked: str | None,
    X: Design,
    loss: Loss,
    penalty: Regularizer,
    chooses_penalty: bool,
    sweeps: bool,
) -> str | None:
    """What chooses λ from a grid, or `None` if λ is given or an earlier step has chosen it."""
    if chooses_penalty:
        # A column can move a quantile and leave the centre, which is all that the default fit sees.
        # A tall X gets a quicker choice of its own for that.
        return "cv" if loss.fits_tail and not X.is_tall else asked
    if not sweeps:
        return asked or ("cv" if penalty.is_unset else None)
    # The sweep applies an information criterion itself, but gives the rank lasso the pivotal λ.
    is_rank_lasso = isinstance(loss, Rank) and penalty.convex
    return asked if asked == "cv" or is_rank_lasso else None


def plan_fit(
    inputs: Inputs,
    *,
    criterion: Any = None,
    has_folds: bool = False,
    screen: Any = True,
    reweight: bool = True,
    pilot: Any = None,
    solver: Any = None,
) -> FitPlan:
    """Resolve "auto". Raise for arguments that do not go together."""
    given, loss, penalty = inputs.data, inputs.loss, inputs.penalty
    identity, p = given.X.identity, given.X.shape[1]
    if criterion is not None:
        one_of("criterion", criterion, "bic", "hbic", "cv")
    if is_auto(loss) and pilot is not None:
        raise ValueError("a pilot needs a loss: pass one such as Huber()")

    open_penalty, open_loss = is_auto(penalty), is_auto(loss)
    if open_penalty and has_folds:
        criterion = criterion or "cv"
    is_mm = open_penalty and pilot == "s" and criterion is None
    if is_mm and given.weighted_rows() >= _MM_ROWS * (p + 1):
        penalty = None
    unpenalized, penalty = penalty is None, SCAD() if is_auto(penalty) else penalty
    if open_penalty and isinstance(loss, Loss) and loss.classifies and not unpenalized:
        # SCAD and the loss are both flat far out, so only a ridge part gives them a minimum.
        penalty = SCAD(l1_ratio=SLIGHT_RIDGE)
    if open_loss:
        loss = _auto_loss(penalty, criterion, solver, identity)
    chooses_rate = isinstance(loss, Loss) and loss.is_unset and not identity
    loss = NoisyLogistic(0.0) if chooses_rate else loss
    penalty = checked_penalty(inputs._replace(loss=loss, penalty=penalty))
    if isinstance(loss, RobustPoisson):  # Clipped at Poisson's variance, counts lose their mean.
        loss = NegativeBinomial(c=loss.c).replaced(_for_poisson=True)
    loss = loss.for_fit()
    if criterion is not None:
        _check_has_choice(penalty)

    sweeps = not loss.needs_scale and isinstance(penalty, Penalty) and not identity
    if pilot is not None:
        one_of("pilot", pilot, "rank", "trimmed", "s")
        if sweeps or not loss.has_units or identity:
            who = "X=None" if identity else type(loss).__name__
            raise ValueError(f"{who} has no pilot, so leave pilot None")
    leaves_choice = open_penalty and criterion in (None, "cv") and pilot is None and not identity
    chooses_penalty = leaves_choice and _has_default_penalty(loss, reweight)
    if chooses_penalty:  # The default fit then takes the place of the rank loss's sweep.
        sweeps = isinstance(loss, SubsetLoss)

    chooses_loss = chooses_rate or (open_loss and loss.needs_scale and not identity)
    needs_default = chooses_penalty or chooses_loss or loss.has_units
    same_problem = chooses_penalty and (chooses_loss or not loss.has_units)
    same_problem &= not loss.estimates_dispersion
    return FitPlan(
        loss=loss,
        penalty=penalty,
        purpose=_purpose(loss, pilot) if flag("screen", screen) else None,
        pilot=pilot,
        sweeps=sweeps,
        chooses_penalty=chooses_penalty,
        chooses_loss=chooses_loss,
        criterion=_grid_criterion(criterion, given.X, loss, penalty, chooses_penalty, sweeps),
        information="bic" if criterion == "bic" else "hbic",
        reweights=isinstance(loss, SubsetLoss) and reweight,
        unpenalized=unpenalized,
        runs_default=needs_default and not (sweeps or identity or pilot),
        default_is_final=same_problem and (solver is None or isinstance(solver, ProximalNewton)),
    )
