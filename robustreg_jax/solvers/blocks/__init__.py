"""Block descent for L2E, and for smooth losses under a structure (Liu, Chi and Lange 2023).

The blocks are the coefficients and the precision. `solver` runs the `restarts`, each of which is a
`descent` by proxes and Newton `moves` through feasible points. `iterate` certifies those, with a
duality `gap` if the problem is convex. `exchange` swaps variables for `Sparse`. A piecewise linear
loss takes a sequence of descents, in `dual`.
"""

from .solver import BlockDescent
