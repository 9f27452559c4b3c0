"""The statistical constants of the screen, with their sources, and the tests that they set.

`benchmarks/screen.py constants` measures what the removal of each would cost. Beside these
the screen has only halves, which say "most", and sizes that bound its work.
"""

from statistics import NormalDist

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

TREND_RANGE = 3.0
"""A trend in the noise is trusted to this multiple of the range that it was seen on, and down to
this fraction of the typical scale. It is set by the benchmark."""

CROWDING = 4.0
"""Two rows at the mean squared distance count as exp(−2·CROWDING) neighbours. It is set by the
benchmark."""


SHARE_POWER = 1.5
"""Lines compete by their scale over this power of the share of rows that they hold. With less, a
part of curved data can win against the whole. It is set by the benchmark."""

_NORMAL = np.array([NormalDist().inv_cdf(level) for level in np.arange(0.5, 1000) / 1000])
NORMAL_MEAN = float(np.mean(np.minimum(abs(_NORMAL), HUBER)))
"""The mean of min(|z|, HUBER) for a standard normal z."""
NORMAL_REACH = float(np.sinh(CUTOFF * np.sqrt(np.mean(np.arcsinh(_NORMAL) ** 2))))
"""The 5.5 standard deviations to which `noise` takes a normal tail to reach."""


def is_behind_gap(rows: Array, rows_in_gap: Array) -> Bool[Array, "..."]:
    """Whether so many rows are a group of their own, and not the end of a tail."""
    return rows >= GAP_RATIO * rows_in_gap + GAP_ROWS


def _centre(whitened: Matrix, weights: Rows) -> tuple[Array, Scalar]:
    """The mean of these rows, and the squared length that chance alone would give its error."""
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
    """How much further out than the normal `CUTOFF` that of Student's t lies (Wallace 1959)."""
    df = jnp.maximum(df, 1)
    return jnp.sqrt(df * jnp.expm1(CUTOFF**2 / (df - 0.5))) / CUTOFF
