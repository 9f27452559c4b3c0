"""What the screen of `fit` withstands, what each of its constants is worth, and its time.

python benchmarks/screen.py [damage] [constants]
"""

import argparse
import itertools
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import real_data
from peers import has_r_package, run_r
from timing import in_fresh_process, print_machine, print_table

import robustreg_jax as rr

SHAPES, SHARES, SAMPLES = ((100, 5), (200, 8), (250, 25)), (0.1, 0.2, 0.3, 0.4), 10
KINDS = "shifted y", "near cluster", "far cluster", "hidden cluster", "another line"


class Sample(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    bad: int
    """So many first rows are damaged."""


def damaged(kind: str, share: float, shape: tuple[int, int], seed: int) -> Sample:
    """A cluster lies in a random direction. A hidden one lies where the columns vary least."""
    (n, p), rng = shape, np.random.default_rng(seed)
    covariance = (0.9 if kind == "hidden cluster" else 0.5) ** abs(np.c_[:p] - np.r_[:p])
    root, coef = np.linalg.cholesky(covariance), np.pad([2, -1.5, 1, 1], (0, p - 4))
    X, bad = rng.normal(size=shape) @ root.T, int(share * n)
    noise = rng.normal(size=n)
    if kind.endswith("cluster"):
        direction = rng.normal(size=p)
        centre = root @ direction / np.linalg.norm(direction) * (12 if kind == "far cluster" else 4)
        centre = 2 * np.linalg.eigh(covariance)[1][:, 0] if kind == "hidden cluster" else centre
        X[:bad] = centre + 0.3 * X[:bad]
        noise[:bad] = (20 if kind == "far cluster" else 10) + 0.3 * noise[:bad]
    else:
        noise[:bad] += 8 if kind == "shifted y" else -3 * X[:bad] @ coef
    return Sample(X, X @ coef + noise, bad)


def holds(sample: Sample, fitted: np.ndarray) -> bool:
    """Whether the good rows are fitted within a tenth as well as by least squares on them alone."""
    X, y, fitted = (values[sample.bad :] for values in (sample.X, sample.y, fitted))
    A = np.c_[np.ones(len(y)), X]
    oracle = np.sum((y - A @ np.linalg.lstsq(A, y)[0]) ** 2) / (len(y) - A.shape[1])
    return bool(np.mean((y - fitted) ** 2) < 1.1**2 * oracle)


def ours(samples: list[Sample]) -> Iterator[np.ndarray]:
    return (np.asarray(rr.fit(X, y).predict(X)) for X, y, _ in samples)


def lmrob(samples: list[Sample]) -> Iterator[np.ndarray]:
    code = "set.seed(0); list(fitted = X %*% (b <- lmrob(y ~ X)$coefficients)[-1] + b[1])"
    return (run_r("robustbase", code, X=X, y=y)["fitted"].ravel() for X, y, _ in samples)


def share_held(
    method: Callable[[list[Sample]], Iterator[np.ndarray]],
    kind: str,
    share: float,
    count: int = SAMPLES,
) -> float:
    samples = [damaged(kind, share, *case) for case in itertools.product(SHAPES, range(count))]
    return float(np.mean(list(map(holds, samples, method(samples)))))


def damage() -> None:
    methods = {"`fit`": ours} | ({"`lmrob`": lmrob} if has_r_package("robustbase") else {})
    rows = [
        [kind, name, *(f"{share_held(method, kind, share):.0%}" for share in SHARES)]
        for kind in KINDS
        for name, method in methods.items()
    ]
    print_table("Samples that hold", ["bad rows", "", *(f"{s:.0%}" for s in SHARES)], rows)


# Each value takes its constant's rule out of play, or as nearly as that can be done.
REMOVALS = {
    "CUTOFF": 6.0,
    "HIGH_LEVERAGE": 1e9,
    "COOK": 0.0,
    "HUBER": 1e9,
    "ROWS_PER_COLUMN": 1,
    "GAP_RATIO": 1.0,
    "GAP_ROWS": 1.0,
    "GROUP_SHIFT": 1e9,
    "COMMON": 1.0,
    "MOST_BAD": 1.0,
    "TREND_RANGE": 1.0,
    "CROWDING": 1e-9,
    "LEAST_CLUSTER": 1e9,
    "SHARE_POWER": 1.0,
}


def without(name: str | None) -> list[Any]:
    """The simulations, and the first split of the real data sets of up to 16 columns."""
    changes = {} if name is None else {name: REMOVALS[name]}
    changes |= {"NORMAL_MEAN": (2 / np.pi) ** 0.5} if name == "HUBER" else {}
    for path, module in list(sys.modules.items()):
        if path.startswith("robustreg_jax.fit.screen."):
            vars(module).update({key: changes[key] for key in changes.keys() & vars(module)})
    held = np.mean(
        [share_held(ours, *case, count=4) for case in itertools.product(KINDS, SHARES[:3])]
    )
    errors, aside = [], []
    for line in real_data.REGRESSION.strip().splitlines():
        data = real_data.load(line, labels=False)
        versions, (X, y) = next(real_data.samples(real_data.NUMBERS, *data))
        if X.shape[1] <= 16:
            fits = [rr.fit(*version) for version in versions]
            errors.append([np.mean(abs(y - np.asarray(fit.predict(X)))) for fit in fits])
            aside.append(np.mean(fits[0].set_aside))
    return [held, np.exp(np.log(errors).mean(axis=0)), np.mean(aside)]


def constants() -> None:
    results = {name: in_fresh_process(without, name) for name in (None, *REMOVALS)}
    unit = results[None][1][0]
    rows = [
        [
            f"`{name}`" if name else "None",
            f"{held:.0%}",
            *(f"{e / unit:.3f}" for e in errors),
            f"{aside:.1%}",
        ]
        for name, (held, errors, aside) in results.items()
    ]
    print_table("Without a constant", ["", "hold", *real_data.NUMBERS.damages, "set aside"], rows)


STUDIES = {"damage": damage, "constants": constants}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES))
    print_machine()
    for study in parser.parse_args().studies:
        STUDIES[study]()
