"""A fit that takes part in the choice, and the one form of penalty that covers all of them."""

import enum
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp

from ...backend.types import Coefs, Count, Scalar
from ...core.problem import Problem
from ...penalties import SCAD
from .noise import Noise

_A = 3.7
_LASSO_A = 2.0**40  # SCAD then never bends.


class Family(enum.IntEnum):
    """The kinds of penalty. As numbers of one `SCAD` they can be chosen inside a trace."""

    lasso = 0
    scad = 1
    ridge = 2


class Candidate(NamedTuple):
    """A penalty, its fit, and what that is worth."""

    family: Count
    lam: Scalar
    coef: Coefs
    intercept: Scalar
    df: Scalar
    """The degrees of freedom of `coef`."""
    error: Scalar
    level: Scalar
    """That of the noise, for the loss."""


def _penalty(family: Count, lam: Scalar, l1_ratio: float) -> SCAD:
    """The penalty of a `Family`."""
    one = jnp.ones_like(lam)
    a = jnp.where(family == Family.lasso.value, _LASSO_A, _A * one)
    return SCAD(
        lam, a, l1_ratio=jnp.where(family == Family.ridge.value, 0, l1_ratio * one), factor=one
    )


def family_of(penalty: SCAD) -> Family:
    """That of a penalty which the search chose, outside a trace."""
    if float(penalty.l1_ratio) == 0:
        return Family.ridge
    return Family.lasso if float(penalty.a) == _LASSO_A else Family.scad


def problem_of(problem: Problem, noise: Noise, candidate: Candidate) -> Problem:
    """The problem with the candidate's loss and penalty."""
    penalty = _penalty(candidate.family, candidate.lam, noise.l1_ratio)
    return replace(problem, loss=noise.loss(candidate.level), penalty=penalty)
