"""`fit`: screen the rows, find the scale of the noise, choose λ, and solve.

Start reading at `procedure`, which runs those four steps.
"""

from .procedure import fit
