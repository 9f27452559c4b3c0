"""Each case in a fresh process for each precision, and then its peer."""

import statistics
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from cases import GROUPS
from cases.case import Data, Group, Point
from timing import ABSENT, Cost, cost, in_fresh_process, text

SUMMARY = "ours, peer", "float64", "float32", "float32 / float64, worst"
DETAILS = "", "speed-up", "warm, s", "CPU, s", "peak, MB", "error", "objective"
FIELDS = "coef", "intercept", "scale", "mu", "lam", "error"


class Side(NamedTuple):
    """Over the samples of a case."""

    cost: Cost
    objectives: np.ndarray | None
    error: float | None = None


class Result(NamedTuple):
    double: Side
    single: Side
    peer: Side | None


def _ours(group: int, case: int, samples: list[Data]) -> list[tuple[Cost, Point]]:
    solve, results = GROUPS[group].cases[case].solve, []
    for data in samples:
        data.y = jnp.asarray(data.y)
        data.X = (
            data.X.astype(data.y.dtype)
            if hasattr(data.X, "tocsc")
            else jax.tree.map(jnp.asarray, data.X)
        )
        own, solution = cost(lambda data=data: solve(data))
        assert np.all(solution.converged)
        known = (name for name in FIELDS if hasattr(solution, name))
        results.append((own, Point(**{k: np.asarray(getattr(solution, k), float) for k in known})))
    return results


def measure(group: int, index: int) -> Result:
    case = GROUPS[group].cases[index]
    samples = case.samples()

    def side(runs: list[tuple[Cost, Point | None]]) -> Side:
        (warm, cpu, peak), points = (
            zip(*(r[0] for r in runs), strict=True),
            [r[1] for r in runs],
        )
        own = Cost(*map(statistics.geometric_mean, (warm, cpu)), float(max(peak)))
        if points[0] is None:
            return Side(own, None)
        values = np.array([case.objective(*pair) for pair in zip(samples, points, strict=True)])
        errors = [point.error.max() for point in points if hasattr(point, "error")]
        return Side(own, values, max(errors, default=None))

    ours = [side(in_fresh_process(_ours, group, index, samples, double=d)) for d in (True, False)]
    if not case.peer.is_present():
        return Result(*ours, None)
    pairs = zip(samples, ours[0].objectives, strict=True)
    return Result(*ours, side([case.peer.run(*pair) for pair in pairs]))


def speed_ups(results: list[Result]) -> np.ndarray | None:
    """For each case and precision."""
    if results[0].peer is None:
        return None
    return np.array([[r.peer.cost.warm / own.cost.warm for own in r[:2]] for r in results])


def _row(name: str, result: Result) -> list[str]:
    def joined(values: list, form: str | None = None) -> str:
        return " / ".join(format(v, form) if form else text(v) for v in values if v is not None)

    ours, peer, sides = result[:2], result.peer, [side for side in result if side]
    warm, cpu, peak = zip(*(side.cost for side in sides), strict=True)
    gain, excess = ABSENT, ""
    if peer:
        gain = joined(speed_ups([result])[0].tolist())
    if peer and peer.objectives is not None:
        excess = [
            np.mean((own.objectives - peer.objectives) / abs(peer.objectives)) for own in ours
        ]
        excess = joined(excess, "+.0e")
    errors = joined([own.error for own in ours], ".0e")
    costs = joined(warm), joined(cpu), joined(peak, ",.0f")
    return [name, gain, *costs, errors, excess]


def details(group: Group, results: list[Result]) -> list[list[Any]]:
    rows = [_row(case.name, result) for case, result in zip(group.cases, results, strict=True)]
    return [[f"**{group.name}**", *[""] * 6], *rows]


def summary(group: Group, results: list[Result]) -> list[list[Any]]:
    gains = speed_ups(results)
    means = [ABSENT] * 2 if gains is None else np.exp(np.log(gains).mean(axis=0)).tolist()
    return [
        [group.name, *means, max(own.single.cost.warm / own.double.cost.warm for own in results)]
    ]
