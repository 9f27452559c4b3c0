"""X as a Lineax linear operator, which is read only through its products.

Lineax is never imported here, as whoever has an operator has imported it.
"""

import hashlib
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import eval_jaxpr
from jax.extend.core import Literal
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..backend import StoredProgram
from ..backend.arrays import Coefs, LinearMap, Matrix, Rows, Scalar, device_array, on_host
from ..backend.control_flow import over_batches
from ..backend.devices import varying
from ..linalg.arithmetic import Ulps, divide, epsilon, or_one, rounding
from ..linalg.random import white_noise
from ..terms import Requirement, finite, raise_unless
from .design import Dense, Design


def is_operator(X: Any) -> bool:
    """Whether X is a Lineax operator."""
    lineax = sys.modules.get("lineax")
    return lineax is not None and isinstance(X, lineax.AbstractLinearOperator)


@dataclass(frozen=True)
class _Code:
    """The traced product of an operator. Two are equal if they compute the same from its arrays.

    Lineax traces a function anew for each operator, so by identity each would compile anew.
    """

    jaxpr: Any = field(compare=False)
    shape: tuple[int, int]
    dtype: np.dtype
    digest: bytes

    def __reduce__(self) -> NoReturn:
        raise TypeError("an operator is the user's code, and so its programs are not stored")

    def times(self, arrays: list[Array], coef: Coefs) -> Rows:
        return eval_jaxpr(self.jaxpr, arrays, coef)[0]

    def correlate(self, arrays: list[Array], rows: Rows) -> Coefs:
        zeros = varying(jnp.zeros(self.shape[1], self.dtype))
        return jax.vjp(partial(self.times, arrays), zeros)[1](varying(rows))[0]


@partial(jax.jit, static_argnums=2)
def _products(X: "Operator", vectors: Array, transposed: bool) -> Array:
    """Multiply each vector in the operator's precision."""
    one = (X.linearized or X.maps)[transposed]
    images = jnp.vectorize(one, signature="(a)->(b)")(varying(vectors.astype(X.code.dtype)))
    return images.astype(vectors.dtype)


class Operator(Design):
    """A Lineax operator. Its own arrays are the leaves, and so have derivatives."""

    arrays: list[Array]
    code: _Code = eqx.field(static=True)
    linearized: tuple[LinearMap, ...] | None = None
    """These are the two products, less all work that does not depend on the vector."""
    known: tuple[Coefs, Coefs] | None = None
    """These are the `estimates` for the rows of a solve."""

    matrix_free: ClassVar[bool] = True
    probes: ClassVar[int] = 8
    """So many products estimate the variance of a column, with a deviation of a half."""
    most_pooling: ClassVar[float] = 2.0
    """The log of an estimate moves at most this far, which is four of its deviations."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.code.shape

    @property
    def fixed_dtype(self) -> np.dtype:
        return self.code.dtype

    def times(self, coef: Float[Array, "*b p"]) -> Float[Array, "*b n"]:
        return _products(self, coef, False)

    def correlate(self, rows: Float[Array, "*b n"]) -> Float[Array, "*b p"]:
        return _products(self, rows, True)

    @property
    def maps(self) -> tuple[LinearMap, ...]:
        """The products of X and of its transpose with one vector."""
        return partial(self.code.times, self.arrays), partial(self.code.correlate, self.arrays)

    def prepared(self, share: Rows) -> Design:
        """Compute once what each product would repeat, such as the spectrum of a kernel."""
        zeros = (varying(jnp.zeros(size, self.code.dtype)) for size in self.shape[::-1])
        linearized = (jax.linearize(*pair)[1] for pair in zip(self.maps, zeros, strict=True))
        X = replace(self, linearized=tuple(linearized))
        return replace(X, known=X.estimates(share))

    def norms(self, origin: Coefs, share: Rows, centred: bool) -> Coefs:
        mean, variance = self.known or self.estimates(share)
        return jnp.sqrt(variance + float(not centred) * (mean - origin) ** 2)

    def with_values(self, convert: Any) -> Design:
        return self

    def estimates(self, share: Rows) -> tuple[Coefs, Coefs]:
        """Estimate the variances by random products (Bekas, Kokiopoulou and Saad 2007).

        The columns of a transform or a convolution are alike, and noise in their sizes would only
        spoil a preconditioner. So the logs are drawn towards their mean by the part of their
        variance that is noise, up to a limit (Efron and Morris 1972).
        """
        mean = self.correlate(share)

        def square(label: Array) -> Coefs:
            rows = jnp.sqrt(share) * white_noise(label, len(self), share.dtype)
            return self.correlate(rows - share * jnp.sum(rows)) ** 2

        batch = max(self.cpu_tile // max(self.shape), 1)
        variance = jnp.mean(over_batches(jax.vmap(square), self.probes, batch), axis=0)
        constant = jnp.sqrt(variance) <= rounding(jnp.abs(mean), Ulps.sum)
        part = divide((~constant).astype(mean.dtype), jnp.sum(~constant, dtype=mean.dtype))
        logs = jnp.log(or_one(variance))
        apart = logs - jnp.sum(part * logs)
        noise = 2 / (self.probes - 1)  # This is about the variance of the log of a χ².
        pull = jnp.minimum(divide(noise, jnp.sum(part * apart * apart)), 1) * apart
        pooled = variance * jnp.exp(-jnp.clip(pull, -self.most_pooling, self.most_pooling))
        return mean, jnp.where(constant, 0, pooled)

    def requirements(self) -> list[Requirement]:
        return [_adjoint_requirement(_mismatch(lax.stop_gradient(self)))]

    def check_finite(self) -> None:
        super().check_finite()
        mismatch = on_host(_mismatch(self))
        is_finite = finite("a product of X with random numbers", mismatch)
        raise_unless([is_finite, _adjoint_requirement(mismatch)])


@StoredProgram
def _mismatch(X: Operator) -> Scalar:
    """Return the relative difference of ⟨u, Xv⟩ and ⟨Xᵀu, v⟩, for random u and v."""
    u, v = (white_noise(side, size, X.code.dtype) for side, size in enumerate(X.shape))
    image, back = X.times(v), X.correlate(u)
    size = jnp.linalg.norm(image) + jnp.linalg.norm(back)
    return divide(jnp.abs(jnp.sum(u * image) - jnp.sum(back * v)), size)


def _adjoint_requirement(mismatch: Scalar) -> Requirement:
    """Require X to be linear, as a certificate would otherwise be untrue."""
    holds = ~(mismatch > epsilon(mismatch) ** (1 / 3))  # The solvers report what is not finite.
    rule = "zero, as it is if X is linear"
    return Requirement("u·(X v) − (Xᵀu)·v for random u and v", mismatch, holds, rule)


def _constants(jaxpr: Any) -> Iterator[Any]:
    """Yield the values in a program, which its text leaves out or abridges."""
    for step in jaxpr.eqns:
        yield from (value.val for value in step.invars if isinstance(value, Literal))
        for part in jax.tree.leaves(step.params):
            yield from getattr(part, "consts", ())
            yield from _constants(part) if hasattr(part, "eqns") else ()


def read_operator(operator: Any) -> Operator:
    """Split an operator into its arrays and its code."""
    sides = jax.tree.leaves((operator.in_structure(), operator.out_structure()))
    dtypes = sorted({jax.dtypes.canonicalize_dtype(side.dtype).name for side in sides})
    if dtypes not in (["float32"], ["float64"]):
        advice = ". Stack the real and the imaginary parts" * any("complex" in d for d in dtypes)
        raise TypeError(
            "X must take and give real numbers of one type, float32 or float64, but it has "
            f"{' and '.join(dtypes)}{advice}"
        )
    if 0 in (shape := (operator.out_size(), operator.in_size())):
        raise ValueError(f"X has no {'columns' if shape[0] else 'rows'}: its shape is {shape}")
    dtype = np.dtype(dtypes[0])

    def product(coef: Coefs) -> Rows:
        like = jax.tree.map(lambda side: jnp.zeros(side.shape, dtype), operator.in_structure())
        with jax.default_matmul_precision("highest"):
            return ravel_pytree(operator.mv(ravel_pytree(like)[1](coef)))[0]

    # Every array that the product reads becomes a constant of the trace, also one from a closure.
    traced = jax.make_jaxpr(product)(jax.ShapeDtypeStruct(shape[1:], dtype))
    content = b"".join(np.asarray(on_host(value)).tobytes() for value in _constants(traced.jaxpr))
    digest = hashlib.sha256(str(traced.jaxpr).encode() + content).digest()
    code = _Code(traced.jaxpr, shape, dtype, digest)
    return Operator(list(map(device_array, traced.consts)), code)


@StoredProgram
def _entries(X: Design) -> Matrix:
    return X.dense


def as_stored(X: Design) -> Design:
    """Return an operator as a matrix, if the memory allows, and any other design as it is."""
    return Dense(_entries(X)) if X.matrix_free else X
