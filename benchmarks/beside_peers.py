"""Each case in a fresh process for each precision, and then its peer."""

import statistics
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from cases import GROUPS
from cases.case import Data, Group, Point
from timing import ABSENT, Cost, cost, in_fresh_process

SUMMARY = "ours, peer", "float64", "float32", "float32 / float64, worst"
DETAILS = (
    "",
    "float64, s",
    "float32, s",
    "the peer, s",
    "speed-up",
    "peak, MB",
    "the peer's, MB",
    "objective",
)
FIELDS = "coef", "intercept", "scale", "mu", "lam"


class Side(NamedTuple):
    """Over the samples of a case."""

    cost: Cost
    objectives: np.ndarray | None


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
        spent, solution = cost(lambda data=data: solve(data))
        assert np.all(solution.converged)
        known = (name for name in FIELDS if hasattr(solution, name))
        results.append(
            (spent, Point(**{k: np.asarray(getattr(solution, k), float) for k in known}))
        )
    return results


def measure(group: int, index: int) -> Result:
    case = GROUPS[group].cases[index]
    samples = case.samples()

    def side(runs: list[tuple[Cost, Point | None]]) -> Side:
        (warm, cpu, peak), points = (
            zip(*(r[0] for r in runs), strict=True),
            [r[1] for r in runs],
        )
        spent = Cost(*map(statistics.geometric_mean, (warm, cpu)), float(max(peak)))
        if points[0] is None:
            return Side(spent, None)
        values = np.array([case.objective(*pair) for pair in zip(samples, points, strict=True)])
        return Side(spent, values)

    ours = [side(in_fresh_process(_ours, group, index, samples, double=d)) for d in (True, False)]
    if not case.peer.is_present():
        return Result(*ours, None)
    pairs = zip(samples, ours[0].objectives, strict=True)
    return Result(*ours, side([case.peer.run(*pair) for pair in pairs]))


def speed_ups(results: list[Result]) -> np.ndarray | None:
    """For each case and precision."""
    if results[0].peer is None:
        return None
    return np.array([[r.peer.cost.warm / spent.cost.warm for spent in r[:2]] for r in results])


def _row(name: str, result: Result) -> list[Any]:
    double, single, peer = result
    times, peak = [double.cost.warm, single.cost.warm], round(double.cost.peak)
    if peer is None:
        return [name, *times, None, ABSENT, peak, None, None]
    excess = None
    if peer.objectives is not None:
        excess = f"{np.mean((double.objectives - peer.objectives) / abs(peer.objectives)):+.0e}"
    gain = peer.cost.warm / double.cost.warm
    return [name, *times, peer.cost.warm, gain, peak, round(peer.cost.peak), excess]


def details(group: Group, results: list[Result]) -> list[list[Any]]:
    rows = [_row(case.name, result) for case, result in zip(group.cases, results, strict=True)]
    return [[f"**{group.name}**", *[""] * (len(DETAILS) - 1)], *rows]


def summary(group: Group, results: list[Result]) -> list[list[Any]]:
    gains = speed_ups(results)
    means = [ABSENT] * 2 if gains is None else np.exp(np.log(gains).mean(axis=0)).tolist()
    return [
        [
            group.name,
            *means,
            max(spent.single.cost.warm / spent.double.cost.warm for spent in results),
        ]
    ]
