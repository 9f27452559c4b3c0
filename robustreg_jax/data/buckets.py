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
_DIGITS = (2**16, 3), (2**18, 4)
"""Up to so many entries a size keeps so many binary digits. Three add at most a quarter to it."""
_MOST_DIGITS = 5  # Rows and columns then add at most 13% together, and 20% to a Gram matrix.
_SHORT = 2**12  # Rows. Up to here a spare fold or λ costs next to nothing.


def rounded_up(size: int, digits: int) -> int:
    """The next size with so many binary digits before its final zeros."""
    step = 1 << max(size.bit_length() - digits, 0)
    return -(-size // step) * step


def close_bucket(n: int, p: int) -> Shape:
    """For a solver whose time grows fast with the rows."""
    for most, digits in _DIGITS:
        rows, columns = rounded_up(n, digits), rounded_up(p, digits)
        rows, columns = max(rows, _LEAST_ROWS), max(columns, _LEAST_COLUMNS)
        if rows * columns <= most:
            return rows, columns
    return rounded_up(n, _MOST_DIGITS), rounded_up(p, _MOST_DIGITS)


def bucket(n: int, p: int) -> Shape:
    """For an n × p design. All small ones share five shapes."""
    return next((own for own in _SMALL if n <= own[0] and p <= own[1]), close_bucket(n, p))


def narrow_bucket(n: int, p: int) -> Shape:
    """For a solver that runs many fits at once, and so pays for every row and column."""
    rows, columns = bucket(n, p)
    rows = min(rows, max(rounded_up(n, 1), _LEAST_ROWS))
    return rows, min(columns, max(-(-p // _COLUMN_STEP) * _COLUMN_STEP, _LEAST_COLUMNS))


def sequence_bucket(n: int) -> int:
    """For the identity design."""
    return max(rounded_up(n, _DIGITS[0][1] if n <= _SHORT else _MOST_DIGITS), _LEAST_ROWS)


def count_bucket(count: int, least: int, rows: int) -> int:
    """For a number of folds or of λ. The spare ones are never solved."""
    return max(rounded_up(count, 1), least) if rows <= _SHORT else rounded_up(count, _DIGITS[0][1])
