"""The proximal-proximal majorization-minimization method, from the outside in.

`solver` runs rounds on a working set, `newton` takes the steps within a round, `direction` finds
each step's direction by way of `quadratic`, and `line_search` finds its length.
"""

from .solver import PPMM

__all__ = ["PPMM"]
