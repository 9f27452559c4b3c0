"""The penalty that `fit` chooses by default: ridge, the lasso or SCAD, whichever predicts best.

For a numeric y this is a fit of Huber's loss, which also gives other losses the scale of the noise.

Start reading at `entry`, which scales the data and runs the rounds. `candidates` and `ridge` give
the fits to compare. `noise` judges those by approximate leave-one-out residuals, with one model for
each family of y.
"""

from .entry import compiling_default_fit, default_fit, with_default_penalty
