"""The first step of `fit`: set aside the rows that stand apart from the noise.

It knows no penalty, and of the loss only its `Purpose`. `model` learns from a `sample` what good
rows look like, and `rows` judges all rows by that. `runs` is the screen of a sequence.
"""

from .entry import all_rows, screened
from .rows import Purpose
