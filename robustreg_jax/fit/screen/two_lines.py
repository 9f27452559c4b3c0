"""The majority's line, and any second line that the other rows follow.

Rows on another line have residuals of all sizes, and so look like a long tail of the noise. What
gives them away is that their residuals can be predicted from X.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...backend.control_flow import select, while_loop
from ...backend.types import Count, Flag, Matrix, Rows, Scalar
from ...core.design import Design
from ...linalg.arithmetic import divide
from ...linalg.sums import dot
from .columns import Basis, Candidates, choose_basis
from .lines import Line, Prediction
from .majority import Majority, find_majority
from .sample import Sample
from .thresholds import CUTOFF, GAP_ROWS, ROWS_PER_COLUMN, is_behind_gap, lie_apart


class Group(NamedTuple):
    """Some rows of the sample, their line, and the columns that it has."""

    basis: Basis
    majority: Majority

    def whitened(self, X: Design) -> Matrix:
        return dot(self.basis.columns(X), self.basis.whitening)

    def predict_sample(self, sample: Sample) -> Prediction:
        held_out = jnp.where(self.majority.members, sample.held_out, 0)
        return self.majority.line.predict(self.whitened(sample.X), sample.y, held_out)


class TwoLines(NamedTuple):
    """The majority, and the majority of the rest."""

    first: Group
    second: Group
    distinct: Flag
    """Whether the second line is tight, and few rows lie between the two."""
    side_by_side: Flag
    """Whether they also hold in the same part of X. If not, the two may be pieces of one curve."""

    def on_second(self, first: Prediction, second: Prediction) -> Bool[Array, " n"]:
        """The rows that are far from the first line, and closer to the second."""
        to_first = jnp.abs(first.studentized) / self.first.majority.scale
        to_second = jnp.abs(second.studentized) / self.second.majority.scale
        return self.distinct & (to_first > CUTOFF) & (to_second < to_first)


class _Stage(enum.IntEnum):
    first = 0
    columns_again = 1
    """Outliers blur the selection of columns, so it is repeated on the first majority."""
    second = 2
    done = 3


class _Searches(NamedTuple):
    first: Group
    last: Group
    stage: Count
    running: Flag


def _searches(sample: Sample, candidates: Candidates, tame: Rows, least_scale: Scalar) -> _Searches:
    """Run the stages in one loop, so that the search is compiled once."""

    def search(state: _Searches) -> _Searches:
        members, stage = state.first.majority.members, state.stage
        among = jnp.where((stage == _Stage.second.value) & members, 0, tame)
        trusted = jnp.where((stage == _Stage.columns_again.value) & ~members, 0, among)
        basis = choose_basis(sample, candidates, trusted, state.running)
        whitened = dot(basis.columns(sample.X), basis.whitening)
        coefficients = jnp.sum(basis.used, dtype=tame.dtype) + 1
        found = Group(basis, find_majority(whitened, sample, among, least_scale, coefficients))
        first = select(stage == _Stage.second.value, state.first, found)
        stage = jnp.where(candidates.suffice(tame), jnp.maximum(stage, 1), stage) + 1
        enough_left = jnp.sum(jnp.where(first.majority.members, 0, tame)) >= (
            GAP_ROWS + ROWS_PER_COLUMN
        )
        last_stage = jnp.where(enough_left, _Stage.second.value, _Stage.columns_again.value)
        return _Searches(first, found, stage, stage <= last_stage.astype(stage.dtype))

    k = candidates.size
    square = jnp.zeros((k + 1, k + 1), tame.dtype)
    blank = Group(
        Basis(jnp.zeros(k, jnp.uint32), jnp.zeros(k, bool), square),
        Majority(Line(square[0], square), square[0, 0], jnp.zeros(tame.shape, bool)),
    )
    start = _Searches(blank, blank, jnp.int32(_Stage.first), jnp.bool_(True))
    return while_loop(lambda state: state.running, search, start)


def find_lines(sample: Sample, candidates: Candidates, tame: Rows, least_scale: Scalar) -> TwoLines:
    """Search among the rows with these weights, and test the second line against the first."""
    first, second, stage, _ = _searches(sample, candidates, tame, least_scale)
    one, two = first.predict_sample(sample), second.predict_sample(sample)
    scale, other_scale = first.majority.scale, second.majority.scale
    # Where the lines are well apart, count the rows in three strips that are a third of the
    # distance wide: along each line, and midway between them.
    apart = jnp.abs(one.fitted - two.fitted) > CUTOFF * (scale + other_scale)
    position = divide(one.residual, one.residual - two.residual)
    on_first, between, on_second = (
        jnp.where(apart & (jnp.abs(position - middle) < 1 / 6), tame, 0) for middle in (0, 0.5, 1)
    )
    tight = (stage == _Stage.done.value) & (other_scale < CUTOFF * scale)
    distinct = tight & is_behind_gap(jnp.sum(on_second), jnp.sum(between))
    overlap = jnp.any(on_first > 0) & ~lie_apart(first.whitened(sample.X), on_first, on_second)[0]
    return TwoLines(first, second, distinct, distinct & overlap)
