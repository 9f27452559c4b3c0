"""Open what earlier releases stored: their pickles, and their Equinox leaf files.

A leaf file is a row of arrays, with no names and no format number. So its format is found by trying
each layout that the same call has had, from the newest on. A pickle names the module that defined
each class when it was written.
"""

import itertools
import os
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any, BinaryIO, TypeVar

import equinox as eqx
import jax
import numpy as np

from .backend.export import exportable
from .data.data import Shift
from .data.levels import Encoding
from .inference.result import Inference, JointTest
from .losses import Huber, Rank, RobustPoisson, ScaleLoss
from .penalties import SCAD
from .problem.model import Skeleton
from .prox.splines import Repeats
from .results.fit import FitResult
from .results.migrations import fit_from_format_2, table_from_format_2
from .results.prediction import HeldOut
from .results.solution import Solution

T = TypeVar("T")

_RANK_SMOOTHINGS = 0.0, 0.5  # Those that "auto" gave the rank loss, without and with ties in y.
_OLD_MODULES = """
    core.categories core.data core.model_problem core.solution inference.bootstrap
    linalg.differences losses.l2e losses.quantile losses.rank losses.s_scale
    losses.trimmed parameters penalties.distance penalties.grouped prox.groups prox.isotonic
    prox.pooling prox.rank prox.repeats prox.trimmed selection.fit selection.fit_result
    selection.grid selection.pivotal
    selection.standardize selection.subgroups.fit selection.subgroups.grid selection.subgroups.path
    solution solvers.admm solvers.blocks.solver solvers.fusion.pairwise solvers.fusion.sorted
    solvers.ppmm.solver solvers.smooth.mm solvers.smooth.proximal_newton solvers.starts.baselines
    solvers.starts.multi_start solvers.starts.solvers subgroups.solution
"""
"""The paths that pickles of 0.1.0 and 0.2.0 name. Later ones name the public module of a class."""


def _read(file: BinaryIO, like: T) -> T:
    """Raise a `ValueError` unless the next arrays in the file have the template's shapes."""

    def read_leaf(path: Any, leaf: Any) -> Any:
        name = jax.tree_util.keystr(path)
        try:
            stored = eqx.default_deserialise_filter_spec(file, leaf)
        except EOFError:
            raise ValueError(f"the file ends before {name}") from None
        # A term's factor is one number or many, depending on what the fit chose.
        may_differ = name.endswith(".factor") and abs(stored.ndim - np.ndim(leaf)) == 1
        if hasattr(leaf, "shape") and not may_differ:
            found, expected = ((a.shape, np.dtype(a.dtype).kind) for a in (stored, leaf))
            if found != expected:
                raise ValueError(f"the file holds {stored.dtype}{list(stored.shape)} for {name}")
        return stored

    return jax.tree.map_with_path(read_leaf, like)


def _before_format_3(like: Solution) -> Iterator[Solution]:
    """Yield the templates for what the same call gave in formats 1 and 2."""
    if not isinstance(like, FitResult):
        yield like.replaced(loss=None, penalty=None)
        return
    loss = like.loss.replaced(least_scale=None) if isinstance(like.loss, ScaleLoss) else like.loss
    loss = RobustPoisson().replaced(c=loss.c) if getattr(loss, "_for_poisson", False) else loss  # pyright: ignore[reportAttributeAccessIssue]
    gained = "_reasons", "_mean_residual", "_two_valued", "dispersion", "_key", "_held_out"
    gained += "r_squared", "total_ratio"
    yield (old := like.replaced(loss=loss, **dict.fromkeys(gained)))
    if like._is_mm:  # With under four rows for each coefficient it had SCAD.
        yield old.replaced(penalty=jax.tree.map(lambda _: like.scale, SCAD(1.0)), _is_mm=False)


def _completed(old: Solution, like: Solution) -> Solution:
    """Give a result of format 1 or 2 what its file could not say."""
    if not isinstance(like, FitResult):
        terms = {"loss": like.loss, "penalty": like.penalty}
        return old.replaced(**terms) if all(map(eqx.is_array, jax.tree.leaves(terms))) else old
    screened = like._chose_penalty and not like.loss.rugged
    # Beside a penalty, and in 0.1.0 always, "auto" was the rank loss. Both losses have one number.
    if isinstance(like.loss, Huber):
        delta, today = jax.tree.leaves(old.loss)[0], like.loss.delta
        as_given = eqx.is_array(today) and np.array_equal(delta, today)
        if np.isin(delta, _RANK_SMOOTHINGS).all() and not as_given:
            old, screened = old.replaced(loss=Rank().replaced(smoothing=delta)), False
    gained = fit_from_format_2(vars(old) | {"_screened": screened})
    return old.replaced(**gained | {"_reweighted": like._reweighted})


def _first_that_reads(file: BinaryIO, readers: list[Callable[[], T]]) -> T:
    """Try the readers from one position of the file. If all fail, raise the first error."""
    start, errors = file.tell(), []
    for read in readers:
        file.seek(start)
        try:
            return read()
        except ValueError as error:
            errors.append(error)
    raise errors[0]


def _read_before_format_3(file: BinaryIO, like: T) -> T:
    def read_node(node: Any) -> Any:
        if isinstance(node, Inference):
            gained = "covariance", "coef_df", "_obstacles", "_intercept_df", "_intercept_obstacle"
            table = _read(file, node.replaced(**dict.fromkeys(gained)))
            return table.replaced(**table_from_format_2(vars(table)))
        if not isinstance(node, Solution):
            return _read(file, node)
        readers = [partial(_read, file, layout) for layout in _before_format_3(node)]
        return _completed(_first_that_reads(file, readers), node)  # pyright: ignore[reportArgumentType]

    return jax.tree.map(read_node, like, is_leaf=lambda x: isinstance(x, Solution | Inference))


def load_leaves(file: str | os.PathLike[str] | BinaryIO, like: T) -> T:
    """Read what `equinox.tree_serialise_leaves` wrote with any release, as today's classes.

    Args:
        file: A path, or a binary file that is open. A path without a suffix gets ".eqx", as it does
            when it is written.
        like: A result of the same call, or any pytree that holds results and terms. Only its
            classes and shapes are used, so `jax.eval_shape` of the call will do.

    Returns:
        `like` with the stored values. A fit keeps the loss and the penalty that it had.

    Raises:
        ValueError: If the file does not hold arrays of those shapes.

    Example:
        >>> import io, equinox
        >>> X, y, _ = rr.datasets.bounded_example(1)
        >>> model, file = rr.fit(X, y), io.BytesIO()
        >>> equinox.tree_serialise_leaves(file, model)
        >>> loaded = rr.load_leaves(io.BytesIO(file.getvalue()), like=model)
        >>> bool((loaded.predict(X) == model.predict(X)).all())
        True
    """
    if isinstance(file, str | os.PathLike):
        path = Path(file)
        with (path if path.suffix else path.with_suffix(".eqx")).open("rb") as opened:
            return load_leaves(opened, like)
    readers = [partial(read, file, like) for read in (_read, _read_before_format_3)]
    return _first_that_reads(file, readers)


def publish(package: ModuleType) -> None:
    """Let the public classes pickle under the package's own name, wherever they are defined."""
    for name in package.__all__:
        if isinstance(kind := getattr(package, name), type):
            kind.__module__ = package.__name__


def register_for_export() -> None:
    """Register the nodes of results that are not `Stored`, and so do not register themselves."""
    exportable(Repeats)
    exportable(HeldOut)
    for kind in Shift, JointTest:
        name = f"{__package__}.{kind.__name__}"
        jax.export.register_namedtuple_serialization(kind, serialized_name=name)


def register_old_modules(*namespaces: ModuleType) -> None:
    """Make each old path importable, with the classes and functions that pickles look for there."""
    known = {kind.__name__: kind for kind in (Encoding, Shift, Skeleton, Repeats)}
    known |= {name: getattr(module, name) for module in namespaces for name in module.__all__}

    def look_up(name: str) -> Any:
        if name not in known:
            raise AttributeError(name)
        return known[name]

    for path in _OLD_MODULES.split():
        for module in itertools.accumulate([f"{__package__}", *path.split(".")], "{}.{}".format):
            sys.modules.setdefault(module, ModuleType(module))
        vars(sys.modules[f"{__package__}.{path}"])["__getattr__"] = look_up
