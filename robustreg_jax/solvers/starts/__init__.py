"""Multistart: many cheap fits at once find the basin, and an exact solver finishes the best.

The three `solvers` take a `sample` of the data in float32, and hold their fits as a `population`,
which `steps` lowers. `search` renews it by generations from `subsets` of the rows, and `finish`
solves the winners exactly. In `pilot` the same search gives block descent its robust starts.
"""

from .solvers import ConcentrationSteps, MultiStart, ProximalGradient
