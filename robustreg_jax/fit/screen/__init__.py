"""The first step of `fit`: set aside the rows that stand apart from the noise.

It knows no penalty, and of the loss only its `Purpose`. Start reading at `screen_rows` in `rows`.
"""

from .entry import all_rows, screened
from .rows import Purpose
