"""Turn each way of giving `folds` into the rows to train on and the rows to hold out."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jaxtyping import Array, Bool, PRNGKeyArray, Shaped

from ..arrays import AnyArray, host_array, numeric
from ..backend import EntryPoint
from ..backend.memory import check_fits
from ..inputs import on_host, random_key
from ..linalg.random import stable_keys, stable_uniform
from ..linalg.segments import running_count
from ..linalg.sorting import argsort, unsort
from ..linalg.types import Count, Rows
from ..padding import extended
from ..posing import Posed

_COUNT = 5
_LEAST_FOLDS = 16  # All fewer share one bucket.


class Splits(NamedTuple):
    """For each fold, the rows that are held out and how often each row is trained on."""

    held_out: Bool[AnyArray, "folds n"]
    training: Shaped[AnyArray, "folds n"] | None
    """`None` stands for all that are not held out."""
    size: Any
    """The number of folds. Those that only fill a bucket hold out no row."""

    @staticmethod
    def of(posed: Posed, held_out: AnyArray, training: AnyArray | None = None) -> "Splits":
        count = len(held_out)
        if posed.padding.active:
            shape = _bucket(posed, count), posed.padding.shape[0]
            held_out, training = jax.tree.map(lambda a: extended(a, shape), (held_out, training))
        return Splits(held_out, training, np.int32(count))


def _bucket(posed: Posed, count: int) -> int:
    """A single fold stays one, as beside a validation set."""
    rows = len(posed.problem.y)
    size = 2 * posed.problem.y.dtype.itemsize * count * rows
    check_fits(size, f"{count:,} folds of {rows:,} rows", "Use fewer folds", posed.problem.y)
    return count if count == 1 else posed.padding.length(count, _LEAST_FOLDS)


@EntryPoint
def _random_masks(
    weights: Rows, labels: Rows | None, key: PRNGKeyArray, numbers: Array, count: Count
) -> Array:
    """Folds of equal counts, in each class too. Weightless rows change nothing for the others."""
    present, n = weights > 0, weights.size
    draws = stable_uniform(stable_keys(key, n + 1), weights.dtype)[running_count(present)]
    if labels is not None:
        draws = jnp.where(labels > 0, draws, -draws)
    rank = unsort(lax.iota(jnp.int32, n), argsort(jnp.where(present, draws, 2)))
    return (rank % count)[None] == numbers[:, None]


def _random(posed: Posed, count: Any, key: Any) -> Splits:
    problem = posed.problem
    rows = len(problem.y) if posed.traced else int(np.count_nonzero(on_host(problem.weights)))
    count = min(_COUNT, rows) if count is None else count
    if host_array(count).dtype.kind not in "iu" or not 2 <= count <= rows:
        raise ValueError(f"folds must be an integer from 2 to the {rows} rows, not {count!r}")
    labels, count = problem.y if problem.loss.classifies else None, np.int32(host_array(count))
    numbers = np.arange(_bucket(posed, int(count)), dtype=np.int32)
    masks = _random_masks(problem.weights, labels, random_key(key), numbers, count)
    return Splits(masks, None, count)


def _is_pair(split: Any) -> bool:
    return isinstance(split, tuple | list) and len(split) == 2 and all(map(np.ndim, split))


def _counts(rows: Any, n: int) -> np.ndarray:
    rows = host_array(rows)
    if rows.dtype == bool and rows.shape == (n,):
        return rows.astype(int)
    if rows.ndim != 1 or (
        rows.size and (rows.dtype.kind not in "iu" or not -n <= rows.min() <= rows.max() < n)
    ):
        raise ValueError(f"each side of a split in folds must list rows from 0 to {n - 1}")
    return np.bincount(rows.astype(int) % n, minlength=n)


def _listed(posed: Posed, pairs: Any, n: int) -> Splits:
    training, held_out = (
        np.array([_counts(rows, n) for rows in side]) for side in zip(*pairs, strict=True)
    )
    return Splits.of(posed, held_out > 0, training)


def splits_of(posed: Posed, folds: Any, key: Any) -> Splits:
    """For any `folds` that `cross_validate` takes."""
    y, n = posed.problem.y, posed.padding.given[0]
    if hasattr(folds, "get_n_splits"):
        folds = folds.split(np.zeros((n, 1)), None if isinstance(y, Tracer) else on_host(y)[:n])
    if isinstance(folds, Iterator):
        folds = list(folds)
    if isinstance(folds, tuple | list) and len(folds) and all(map(_is_pair, folds)):
        return _listed(posed, folds, n)
    if isinstance(folds, Tracer) and (folds.ndim != 2 or folds.dtype != bool):
        raise TypeError(
            "folds is traced, so their number is not known: close over it, or pass the masks "
            "fold_numbers == jnp.arange(count)[:, None]"
        )
    if np.ndim(folds) == 0:
        return _random(posed, folds, key)
    folds = numeric("folds", folds)
    if folds.ndim == 2 and folds.dtype == bool and folds.shape[1] == n and len(folds):
        return Splits.of(posed, folds)
    if folds.shape != (n,):
        raise ValueError(
            f"folds must be a count, {n} fold numbers, boolean masks of shape (folds, {n}) or "
            f"pairs of lists of rows, but has shape {folds.shape} and type {folds.dtype}"
        )
    folds = np.asarray(on_host(folds))
    if not np.all(folds % 1 == 0) or folds.max() < 0 or folds.min() == folds.max():
        raise ValueError("folds must hold whole numbers that differ, and not only negative ones")
    return Splits.of(posed, folds == np.unique(folds[folds >= 0])[:, None])
