"""The proximal-proximal majorization-minimization method, from the outside in.

`solver` runs rounds on a working set, `newton` takes the steps within a round, and `line_search`
finds the length of each.
"""

from .solver import PPMM
