"""PPMM, for the polyhedral losses (Tang, Wang and Jiang 2021, Algorithms 1 to 3).

A concave penalty is majorized by a weighted ℓ₁ norm. That convex problem is solved by the proximal
point method on its dual, and each subproblem by semismooth Newton steps. `solver` runs the rounds
on a working set, and `steps` takes the Newton steps within a round.
"""

from .solver import PPMM
