"""The few sizes that data are padded to, so that similar problems share one compiled program.

The larger the data, the closer the sizes lie. A bucket is its own bucket, so a solver that chooses
its method by the bucket does the same with padding, outside a trace, as without it inside one.
"""

from typing import TypeAlias

Shape: TypeAlias = tuple[int, int]

_SMALL = (128, 16), (256, 32), (512, 16), (512, 32), (1024, 32)
"""In each of these a solve takes milliseconds, where compiling for another takes seconds."""
_LEAST_ROWS, _LEAST_COLUMNS = 64, 8
_COLUMN_STEP = 4
_COARSE_DIGITS, _FINE_DIGITS = 3, 5
"""A size keeps from three to five binary digits, and so grows by at most 25% or 6%."""
_LIMITS = 2**16, 2**18
"""A design keeps one more digit for each of these numbers of entries that it exceeds."""
_SHORT = 2**12
"""Up to this many rows a spare fold or λ costs next to nothing."""
AMPLE_ROWS_PER_COLUMN = 16
"""With so many, a fit of all columns misses the truth by about a quarter of the noise."""


def rounded_up(size: int, digits: int) -> int:
    """Return the next size that has so many binary digits before its final zeros."""
    step = 1 << max(size.bit_length() - digits, 0)
    return -(-size // step) * step


def close_bucket(n: int, p: int) -> Shape:
    """Return a bucket that adds little, for a solver whose time grows fast with the rows."""
    for digits, most in enumerate(_LIMITS, _COARSE_DIGITS):
        rows, columns = rounded_up(n, digits), rounded_up(p, digits)
        rows, columns = max(rows, _LEAST_ROWS), max(columns, _LEAST_COLUMNS)
        if rows * columns <= most:
            return rows, columns
    return rounded_up(n, _FINE_DIGITS), rounded_up(p, _FINE_DIGITS)


def bucket(n: int, p: int) -> Shape:
    """Return the usual bucket of an n × p design. All small ones share five shapes."""
    return next((size for size in _SMALL if n <= size[0] and p <= size[1]), close_bucket(n, p))


def narrow_bucket(n: int, p: int) -> Shape:
    """Return a bucket for a solver that runs many fits, and so pays for each row and column."""
    rows, columns = bucket(n, p)
    rows = min(rows, max(rounded_up(n, 1), _LEAST_ROWS))
    return rows, min(columns, max(-(-p // _COLUMN_STEP) * _COLUMN_STEP, _LEAST_COLUMNS))


def sequence_bucket(n: int) -> int:
    """Return the length that the identity design is padded to."""
    return max(rounded_up(n, _COARSE_DIGITS if n <= _SHORT else _FINE_DIGITS), _LEAST_ROWS)


def count_bucket(count: int, least: int, rows: int) -> int:
    """Return what a number of folds or of λ is padded to. The spare ones are never solved."""
    return max(rounded_up(count, 1), least) if rows <= _SHORT else rounded_up(count, _COARSE_DIGITS)


def ample_rows(p: int) -> int:
    """Return how many rows give a sound first fit of p columns, and are quick to work on."""
    return rounded_up(max(_SHORT, AMPLE_ROWS_PER_COLUMN * p), _COARSE_DIGITS)
