"""The hyperparameters of a loss and a penalty, by names such as "lam" or "loss.smoothing"."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import KeyPath

from ..backend.arrays import Coefs
from ..losses import Loss
from ..penalties import Regularizer
from ..terms import declared, number
from .linear import Problem

LAM = "penalty.lam"


def _name(path: KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def is_none(node: Any) -> bool:
    """With this as `is_leaf`, a number that was left unset counts as a leaf."""
    return node is None


def hyperparameters(loss: Loss, penalty: Regularizer) -> dict[str, Any]:
    """Return every hyperparameter by its full name. A strength that was left unset is `None`."""
    leaves = jax.tree.leaves_with_path({"loss": loss, "penalty": penalty}, is_none)
    named = ((_name(path), leaf) for path, leaf in leaves)
    strength = strength_name(penalty)
    return {name: leaf for name, leaf in named if leaf is not None or name == strength}


def strength_name(penalty: Regularizer) -> str:
    """Return the full name of the number that sets the penalty's strength."""
    return f"penalty.{penalty.strength_field}"


def full_name(name: Any, loss: Loss, penalty: Regularizer) -> str:
    """Find the one full name that ends in `name`. A structure's main number is also "lam"."""
    if isinstance(name, str) and name == "lam" and penalty.strength_field:
        return strength_name(penalty)
    known = list(hyperparameters(loss, penalty))
    if not known:
        pair = f"{type(loss).__name__} with {type(penalty).__name__}"
        raise ValueError(f"{pair} has no number to vary: use solve or fit")
    found = [full for full in known if isinstance(name, str) and f".{full}".endswith(f".{name}")]
    if len(found) != 1:
        raise ValueError(f"over must name one of {', '.join(found or known)}, but got {name!r}")
    return found[0]


def terms_with(loss: Any, penalty: Any, new: Mapping[str, Any]) -> tuple[Loss, Regularizer]:
    """Return the terms with these hyperparameters replaced."""
    terms = {"loss": loss, "penalty": penalty}
    terms = jax.tree.map_with_path(lambda at, old: new.get(_name(at), old), terms, is_leaf=is_none)
    return terms["loss"], terms["penalty"]


def problem_with(problem: Problem, new: Mapping[str, Any]) -> Problem:
    """Return the problem with these hyperparameters replaced."""
    loss, penalty = terms_with(problem.loss, problem.penalty, new)
    return replace(problem, loss=loss, penalty=penalty)


def unit_thresholds(problem: Problem) -> Coefs:
    """Return the largest gradient at which a λ of 1 holds each coefficient at zero."""
    return problem.penalty.unit_thresholds(jnp.zeros(problem.width, problem.y.dtype))


def with_strength(penalty: Any, value: Any = 1.0) -> Any:
    """Return the penalty with this λ or k. The default is a valid one that a search replaces."""
    if not isinstance(penalty, Regularizer) or penalty.strength_field is None:
        return penalty
    return terms_with(None, penalty, {strength_name(penalty): number(value)})[1]


def is_tunable(name: str, loss: Loss, penalty: Regularizer) -> bool:
    """Whether gradient steps may move the number with this full name."""
    role, *fields = name.split(".")
    path = tuple(map(jax.tree_util.GetAttrKey, fields))
    return declared(loss if role == "loss" else penalty, path).get("tunable", True)


def bounds(name: str, loss: Loss, penalty: Regularizer) -> tuple[float, float]:
    """Return the range that a number's term requires, which by default is the positive numbers."""
    term = loss if name.startswith("loss.") else penalty
    ranges = (rule.bounds for rule in term.requirements() if name.endswith(f".{rule.name}"))
    return next(ranges, (0, float("inf")))
