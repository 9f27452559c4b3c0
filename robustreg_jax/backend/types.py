"""Shape aliases. Throughout, n counts rows, p counts columns and k counts working columns."""

from collections.abc import Callable
from typing import TypeAlias

from jaxtyping import Array, Bool, Float, Int, UInt32

Scalar: TypeAlias = Float[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
Count: TypeAlias = Int[Array, ""]
Rows: TypeAlias = Float[Array, " n"]
RowIndex: TypeAlias = UInt32[Array, " n"]
"""Unsigned, so that indexing needs no test for negative positions."""
Coefs: TypeAlias = Float[Array, " p"]
CoefMask: TypeAlias = Bool[Array, " p"]
Matrix: TypeAlias = Float[Array, "n p"]
Vector: TypeAlias = Float[Array, " k"]
LinearMap: TypeAlias = Callable[[Array], Array]
