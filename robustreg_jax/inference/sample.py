"""Read what the user says of how the rows were drawn: their clusters, and the kind of weights."""

from typing import Any, Literal, TypeAlias

import jax.numpy as jnp
import narwhals.stable.v2 as nw
import numpy as np

from ..backend.arrays import AnyArray, Flag, RowIndex, Rows, is_traced, on_host
from ..call import Call
from ..data.frames import Frame
from ..data.levels import in_order
from ..terms import one_of

WeightKind: TypeAlias = Literal["frequency", "sampling"] | None
_MOST_FREQUENCY = 10  # Whole weights with a greater mean may as well be a survey's.


def read_kind(weight_kind: Any) -> WeightKind:
    """Check the word for the kind of weights."""
    if weight_kind is None:
        return None
    return one_of("weight_kind", weight_kind, "frequency", "sampling")


def are_sampling(weights: AnyArray, kind: WeightKind) -> tuple[Any, Any]:
    """Say whether these are sampling weights, and whether that is unclear."""
    if kind is not None:
        return np.bool_(kind == "sampling"), np.False_
    are_whole, count = (weights % 1 == 0).all(), (weights > 0).astype(weights.dtype).sum()
    return ~are_whole, are_whole & (weights.sum() > _MOST_FREQUENCY * count)


def as_observations(weights: Rows, kind: WeightKind) -> tuple[Rows, Rows, Flag]:
    """Scale the weights to sum to the number of independent observations.

    Also return the weight of one observation in each row, and whether their kind is unclear.
    """
    is_sampling, is_unclear = are_sampling(weights, kind)
    scaled = weights * (jnp.sum(weights > 0, dtype=weights.dtype) / jnp.sum(weights))
    return jnp.where(is_sampling, scaled, weights), jnp.where(is_sampling, scaled, 1), is_unclear


def _ways(clusters: Any) -> list[Any]:
    """Return one or two vectors of labels."""
    if (frame := Frame.of("clusters", clusters)) is not None:
        return [frame.table[:, j] for j in range(len(frame.labels))]
    if isinstance(clusters, tuple | list) and len(clusters) and all(map(np.ndim, clusters)):
        return [way for part in clusters for way in _ways(part)]
    labels: Any = clusters if is_traced(clusters) else np.asarray(on_host(clusters))
    return list(labels.T) if labels.ndim == 2 else [labels]


def _numbered(labels: Any, n: int) -> AnyArray:
    """Number the labels from zero, in the order of their values."""
    if is_series := isinstance(labels, nw.Series):
        missing, labels = labels.is_null().to_numpy(), np.fromiter(labels.to_list(), object)
        labels[missing] = None
    if np.shape(labels) != (n,):
        raise ValueError(
            f"clusters must hold {n} labels in one or two columns, not {np.shape(labels)}"
        )
    if not is_series and is_traced(labels):
        return jnp.unique(labels, return_inverse=True, size=n)[1]
    cells = labels.tolist()
    for row in [row for row, cell in enumerate(cells) if cell is None or cell != cell][:1]:
        raise ValueError(f"clusters must have no missing label, but that of row {row} is missing")
    numbers = {label: number for number, label in enumerate(in_order(set(cells)))}
    return np.array([numbers[cell] for cell in cells])


def cluster_numbers(clusters: Any, call: Call) -> tuple[RowIndex, ...]:
    """Return the `Sampling.clusters` for the padded rows."""
    n = call.padding.given[0]
    ways: list[Any] = [] if clusters is None else [_numbered(way, n) for way in _ways(clusters)]
    if len(ways) > 2:
        raise ValueError(f"clusters may run in one or two ways, but it has {len(ways)} columns")
    if len(ways) == 2:
        arrays, size = (jnp, {"size": n}) if is_traced(ways) else (np, {})
        pairs = arrays.stack(ways, 1)
        ways.append(arrays.unique(pairs, return_inverse=True, axis=0, **size)[1].ravel())
    return tuple(call.padding.rows(way.astype(np.uint32)) for way in ways)
