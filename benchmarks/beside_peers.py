"""Each case in a fresh process for each precision, and then its peer."""

import statistics
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from cases import GROUPS
from cases.case import Data, Point
from matplotlib.figure import Figure
from timing import ABSENT, Cost, cost, in_fresh_process, table, text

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
        data.X, data.y = jax.tree.map(jnp.asarray, (data.X, data.y))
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


def details(results: list[list[Result]]) -> str:
    rows = []
    for group, own in zip(GROUPS, results, strict=True):
        rows.append([f"**{group.name}**", *[""] * 6])
        rows += [_row(case.name, result) for case, result in zip(group.cases, own, strict=True)]
    header = "", "speed-up", "warm, s", "CPU, s", "peak, MB", "error", "objective"
    return table(header, rows)


def summary(results: list[list[Result]]) -> str:
    rows = []
    for group, own in zip(GROUPS, results, strict=True):
        gains = speed_ups(own)
        means = [ABSENT] * 2 if gains is None else np.exp(np.log(gains).mean(axis=0)).tolist()
        single = max(result.single.cost.warm / result.double.cost.warm for result in own)
        rows.append([group.name, group.target, *means, single])
    return table(("ours, peer", "aim", "float64", "float32", "float32 / float64, worst"), rows)


def figure(results: list[list[Result]]) -> Figure:
    own = Figure(figsize=(7.5, 4.5), layout="constrained")
    ax = own.subplots()
    for row, (group, gains) in enumerate(zip(GROUPS, map(speed_ups, results), strict=True)):
        for k, label in enumerate(("float64", "float32") if gains is not None else ()):
            height = np.full(len(gains), row + 0.3 * k - 0.15)
            ax.scatter(gains[:, k], height, 22, f"C{k}", "os"[k], label=label)
        if group.target:
            ax.scatter(group.target, row, 300, "black", "|", label="aim")
    ax.set_yticks(range(len(GROUPS)), [group.name for group in GROUPS])
    ax.set(
        xscale="log",
        xlabel="Peer's warm time / ours, for each problem",
        ylim=(len(GROUPS) - 0.5, -0.5),
    )
    ax.axvline(1, color="grey", linewidth=1)
    ax.grid(alpha=0.3)
    named = dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
    ax.legend(named.values(), named, loc="lower right")
    return own
