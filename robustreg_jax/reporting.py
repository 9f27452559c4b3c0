"""Outside a trace, turn statuses into errors and warnings."""

import inspect
import warnings
from typing import NoReturn, Protocol

import numpy as np
from jaxtyping import Array, Int

from .inputs import on_host, raise_unless_finite
from .posing import Posed
from .solution import ConvergenceWarning, Status

_CAUSES = {
    Status.max_steps: "reached max_steps. Raise it",
    Status.stalled: "stopped making progress. Raise tol or use more precision",
    Status.collapsed: (
        "fitted over 35% of the rows exactly, so that the scale of L2E collapsed. Unless they are "
        "exact, use a stronger penalty or a loss with a fixed scale, such as ClossR"
    ),
    Status.invalid_input: "had too few rows, or numbers out of the range of the precision",
}


class Ending(Protocol):
    """How a solve ended."""

    @property
    def status(self) -> Array: ...
    @property
    def error(self) -> Array: ...
    @property
    def steps(self) -> Array: ...


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn at the line that called the library."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _raise_for_data(posed: Posed) -> NoReturn:
    raise_unless_finite(posed.given_X)
    raise ValueError(
        f"X, y or a parameter is too large or small for {posed.problem.y.dtype}: rescale the "
        "data, use fit, which does, or set jax_enable_x64"
    )


def report(solution: Ending, posed: Posed, name: str | None = None) -> None:
    """Raise or warn unless the solve converged. `name` is by default the solver's."""
    if posed.traced:
        return
    status = Status(int(on_host(solution.status)))
    if status == Status.converged:
        return
    error, steps, tol = on_host((solution.error, solution.steps, posed.settings.tol))
    if status == Status.invalid_input:
        _raise_for_data(posed)
    if float(error) <= float(tol):
        warn(f"A better model may be missed: a solve in the search {_CAUSES[status]}.")
    else:
        warn(
            f"{name or type(posed.settings.solver).__name__} did not converge: its error is "
            f"{float(error):.1e} against tol {float(tol):.1e} after "
            f"{int(steps)} steps, when it {_CAUSES[status]}. The result is its best "
            "iterate."
        )


def report_cells(status: Int[Array, "*cells"], posed: Posed, consequence: str) -> None:
    """Raise if no solve could start, and warn once if some did not converge."""
    if posed.traced:
        return
    codes = np.asarray(on_host(status))
    if np.all(codes == Status.invalid_input):
        _raise_for_data(posed)
    failed = np.argwhere(codes != Status.converged)
    if len(failed):
        cause = _CAUSES[Status(codes[tuple(failed[0])])]
        warn(
            f"{len(failed)} of {codes.size} solves did not converge. The first, at "
            f"{failed[0].tolist()}, {cause}. {consequence}"
        )
