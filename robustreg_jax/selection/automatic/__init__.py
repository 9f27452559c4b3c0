"""The default of `fit`: set bad rows aside, and choose among ridge, lasso and SCAD fits.

`leverage` says which rows lie far out in X. `noise` judges a fit, and each row, by approximate
leave-one-out residuals, for `responses` and for `labels`.
 `ridge` and `sparse` give the candidates, and `choice` picks one.
`search` runs the rounds, and `pilot` connects them to `fit`.
"""

from .candidate import Family, family_of
from .pilot import chosen_fit, chosen_for_loss
