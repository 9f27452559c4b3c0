"""Solvers that descend from many starts, from the outside in.

`multi_start` and `baselines` find starts, which a `tournament` finishes. They search a `sample` of
the data with a `population` of fits, which `steps` lowers on `subsets` of the rows and a
`screening` of the columns, over the generations of an `evolution`.
"""

from .solvers import ConcentrationSteps, MultiStart, ProximalGradient
