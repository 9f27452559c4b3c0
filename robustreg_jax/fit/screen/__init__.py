"""The first step of `fit`: set aside the rows that stand apart from the noise.

The screen knows no penalty, and of the loss only its `Purpose`. Start reading at `entry`, which
learns from a sample what good rows look like and then judges all rows by that. `columns` draws the
sample and chooses its columns, `lines` finds the line of the majority, and `noise` describes the
residuals about it. `thresholds` holds every constant.
"""

from .entry import Purpose, all_rows, screened
