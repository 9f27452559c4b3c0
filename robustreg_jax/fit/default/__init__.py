"""The default of `fit`: set bad rows aside, and choose among ridge, lasso and SCAD fits.

Start reading at `fit`, which scales the data, and then `search`, which runs the rounds.
`leverage` says which rows lie far out in X. `candidates` and `ridge` give the fits to compare.
`noise` judges those, and each row, by approximate leave-one-out residuals, for `responses`,
`labels` and `counts`.
"""

from .candidates import Family, family_of
from .fit import chosen_fit, chosen_for_loss
