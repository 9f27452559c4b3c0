"""The constants of the screen, with their sources, and the tests that they set.

`benchmarks/screen.py constants` measures what the removal of each statistical constant would cost.
Beside these the screen has only halves, which say "most", and the `Effort` that bounds its work.
"""

from statistics import NormalDist
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ...backend.arrays import Flag, Matrix, Rows, Scalar
from ...linalg.arithmetic import divide
from ...linalg.sums import dot
from ...losses import HUBER

CUTOFF = 3.0
"""The three-sigma rule, which keeps 95% of any unimodal noise (Vysochanskij and Petunin 1980)."""

HIGH_LEVERAGE = 3.0
"""A leverage point has this many times the mean leverage (Velleman and Welsch 1981)."""

COOK = 1.0
"""A row with a larger Cook's distance moves the line far (Cook and Weisberg 1982)."""


ROWS_PER_COLUMN = 4
"""With fewer rows the columns are selected, so that half of the rows still give two for each."""

GAP_RATIO, GAP_ROWS = 3.0, 5.0
"""A group lies behind a gap if it has this many times the rows in the gap, and so many more. Of two
Poisson counts with any one mean, the second does that with a chance below 1%."""

GROUP_SHIFT = 1.0
"""Two groups lie in different parts of X if their centres are this many standard deviations apart.
Cohen (1988) calls 0.8 a large difference."""

COMMON = 0.25
"""What this share of the rows have is no accident, be it a wild cell or another line. It is the
share that sparse LTS trims (Alfons, Croux and Gelper 2013)."""

MOST_BAD = 0.42
"""The screen is built for two fifths of bad rows. With more wild ones, a spread is at fault."""

TREND_RANGE = 3.0
"""A trend in the noise is trusted to this multiple of the range that it was seen on, and down to
this fraction of the typical scale. It is set by the benchmark."""

CROWDING = 4.0
"""Two rows at the mean squared distance count as exp(−2·CROWDING) neighbours.

It is set by the benchmark.
"""

LEAST_CLUSTER = 2.0
"""A rival must reject more than this weight of the leading line's rows to challenge it.

It is set by the benchmark.
"""

SHARE_POWER = 1.5
"""Lines compete by their scale over this power of the share of rows that they hold. With less, a
part of curved data can win against the whole. It is set by the benchmark."""

_NORMAL = np.array([NormalDist().inv_cdf(rank) for rank in np.arange(0.5, 1000) / 1000])
NORMAL_MEAN = float(np.mean(np.minimum(abs(_NORMAL), HUBER)))
"""This is the mean of min(|z|, HUBER) for a standard normal z."""
NORMAL_REACH = float(np.sinh(CUTOFF * np.sqrt(np.mean(np.arcsinh(_NORMAL) ** 2))))
"""The model of `noise` takes a normal tail to reach these 5.5 standard deviations."""


class Effort(NamedTuple):
    """The sizes that bound the screen's work. Its loops have fixed lengths."""

    sample_size: int = 1024
    """The screen learns from at most this many rows, and its time grows with their square."""
    most_columns: int = 64
    """A line has at most this many slopes. Of more columns, some are selected."""
    reach_steps: int = 3
    """The range of a column's ordinary cells is widened this many times."""
    directions: int = 12
    """This many directions of great skewness each give the search for a line one start."""
    power_steps: int = 12
    """Each of those directions takes this many power steps."""
    concentration_steps: int = 4
    """Each start is refitted this many times to the half of the rows that is closest to it."""
    growth_steps: int = 8
    """It is then refitted this many times to all rows that are close."""
    mixture_turns: int = 12
    """Two lines are refitted this many times to the rows that are nearer to each."""
    noise_turns: int = 10
    """Huber's line and the noise about it are refitted this many times."""
    level_steps: int = 20
    """A regression on levels takes at most this many CG steps. One factor needs three."""
    level_tol: float = 1e-3
    """That regression ends at this relative residual, as its fit is only compared with a half."""
    smoothing_reach: int = 2
    """A sequence is smoothed by the median of this many rows to each side."""
    nearby_reach: int = 5
    """A jump in it is compared with the median step of this many rows to each side."""


def is_behind_gap(rows: Array, rows_in_gap: Array) -> Bool[Array, "..."]:
    """Whether so many rows are a group of their own, and not the end of a tail."""
    return rows >= GAP_RATIO * rows_in_gap + GAP_ROWS


def _centre(whitened: Matrix, weights: Rows) -> tuple[Array, Scalar]:
    """Return the mean of these rows, and the squared length that chance gives its error."""
    n = jnp.sum(weights)
    mean = divide(dot(weights, whitened), n)
    variance = divide(jnp.sum(weights * jnp.sum((whitened - mean[None]) ** 2, axis=1)), n)
    return mean, divide(variance, n)


def lie_apart(whitened: Matrix, first: Rows, second: Rows) -> tuple[Flag, Array]:
    """Return whether two groups lie in different parts of X, and the shift between them."""
    (start, start_error), (end, end_error) = (_centre(whitened, w) for w in (first, second))
    shift = end - start
    return jnp.sum(shift**2) - start_error - end_error > GROUP_SHIFT**2, shift


def student_factor(df: Scalar) -> Scalar:
    """Return Student's quantile at the normal `CUTOFF`, over that cutoff (Wallace 1959)."""
    df = jnp.maximum(df, 1)
    return jnp.sqrt(df * jnp.expm1(CUTOFF**2 / (df - 0.5))) / CUTOFF
