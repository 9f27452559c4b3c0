"""Solvers for smooth losses, from the outside in.

`proximal_newton` and `mm` choose starts and surrogates. Both run `rounds` on a working set, in
which `steps` minimizes a loss that is given row by row, such as weighted least squares.
"""

from .mm import MM
from .proximal_newton import ProximalNewton
