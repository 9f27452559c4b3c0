"""The hyperparameters of a loss and a penalty, by names such as "lam" or "loss.smoothing"."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.arrays import Coefs
from ..losses import Loss
from ..penalties import Regularizer
from .linear import Problem

LAM = "penalty.lam"


def _is_unset(node: Any) -> bool:
    return node is None


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def hyperparameters(loss: Loss, penalty: Regularizer) -> dict[str, Array]:
    """Every hyperparameter by its full name. One that was left unset is `None`."""
    leaves = jax.tree.leaves_with_path({"loss": loss, "penalty": penalty}, _is_unset)
    named = {_name(path): leaf for path, leaf in leaves}
    return {
        name: named[name]
        for name in named
        if named[name] is not None or name == strength_name(penalty)
    }


def strength_name(penalty: Regularizer) -> str:
    """The full name of the number that sets the penalty's strength."""
    return f"penalty.{penalty.strength_field}"


def full_name(name: Any, loss: Loss, penalty: Regularizer) -> str:
    """The one full name that ends in `name`. "lam" stands for a structure's main number too."""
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


def terms_with(
    loss: Loss, penalty: Regularizer, new: Mapping[str, Any]
) -> tuple[Loss, Regularizer]:
    """The terms with these hyperparameters replaced."""
    terms = jax.tree.map_with_path(
        lambda path, leaf: new.get(_name(path), leaf),
        {"loss": loss, "penalty": penalty},
        is_leaf=_is_unset,
    )
    return terms["loss"], terms["penalty"]


def problem_with(problem: Problem, new: Mapping[str, Any]) -> Problem:
    """The problem with these hyperparameters replaced."""
    loss, penalty = terms_with(problem.loss, problem.penalty, new)
    return replace(problem, loss=loss, penalty=penalty)


def unit_thresholds(problem: Problem) -> Coefs:
    """The penalty's `unit_thresholds`."""
    return problem.penalty.unit_thresholds(jnp.zeros(problem.width, problem.y.dtype))


def bounds(name: str, loss: Loss, penalty: Regularizer) -> tuple[float, float]:
    """The range that a number's term requires. Without a requirement it is the positive numbers."""
    term = loss if name.startswith("loss.") else penalty
    own = (rule.bounds for rule in term.requirements() if name.endswith(f".{rule.name}"))
    return next(own, (0, float("inf")))
