"""`solve_model`: a loss and a penalty on any Equinox model."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .backend import StoredProgram
from .backend.arrays import AnyArray, PerResult, Predictions, cast, device_array, on_host
from .call import Options, Settings, prepare
from .data.design import Dense
from .data.frames import numeric
from .data.levels import read_matrix
from .data.sparse import is_sparse
from .entry import Inputs, read_inputs
from .losses import Loss
from .penalties.base import UNBOUNDED, Penalty, Regularizer
from .problem.linear import Problem, Start, Status
from .problem.model import ModelProblem, Parameters, Skeleton, as_scalar_function
from .results.base import Facts, Names, Solved
from .results.solution import certificate_facts, plus_offset
from .solve import solve_problem
from .solvers import ModelDescent
from .terms import along, fields_of, finite, raise_unless

_DEFAULT_TOL = 1e-3  # What is then left to gain is far below the noise, up to a million rows.


class ModelSolution(Solved):
    """What `solve_model` returns, as a pytree of arrays.

    `model` is the fitted Equinox module, and `predict(X)` applies it to each row. `scale`,
    `row_weights`, `objective`, `error`, `status`, `steps` and `converged` are as in a `Solution`.
    """

    scale: PerResult
    row_weights: Float[Array, "*batch n"] = eqx.field(metadata=along("rows"))
    objective: PerResult
    error: PerResult
    status: Int[Array, "*batch"]
    steps: Int[Array, "*batch"]
    _arrays: PyTree
    _skeleton: Skeleton = eqx.field(static=True)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_skeleton": state["_skeleton"].renewed(state["_arrays"])})

    @property
    def model(self) -> Any:
        """The fitted model, with exact zeros where the penalty made them."""
        return self._skeleton.around(self._arrays)

    def predict(self, X: ArrayLike, *, offset: ArrayLike | None = None) -> Predictions:
        """The model's value for each row of X, plus any `offset`."""
        if self.status.ndim:
            return jax.vmap(lambda one: one.predict(X, offset=offset))(self)
        rows = read_matrix(X, self._source.encoding)
        rows = rows.toarray() if is_sparse(rows) and rows is not X else rows
        rows = _rows(numeric("X", rows), self.objective.dtype)
        fitted = jax.vmap(as_scalar_function(self.model))(device_array(rows))
        return plus_offset(self, fitted, X, offset)

    def _headline(self) -> list[str]:
        leaves = [leaf for leaf in jax.tree.leaves(self._arrays) if eqx.is_inexact_array(leaf)]
        used, size = sum(map(np.count_nonzero, leaves)), sum(leaf.size for leaf in leaves)
        model = f"{type(self.model).__name__} with {used} of {size} parameters nonzero"
        return [model, self._ending(self.error)]

    def _facts(self, names: Names) -> Facts:
        facts = {"model": self._headline()[0], "scale": f"{float(self.scale):.4g}"}
        return facts | self._low_weights(self.row_weights) | certificate_facts(self)


def _rows(X: AnyArray, dtype: np.dtype) -> AnyArray:
    """Cast rows to the working precision. Integers stay, as a model may look them up."""
    return X if X.dtype.kind in "iu" else cast(X, dtype)


def _picked(model: Any, penalized: Any) -> list[bool]:
    """Say for each floating leaf whether it is penalized."""
    floats = [eqx.is_inexact_array(leaf) for leaf in jax.tree.leaves(model)]
    if penalized is None:
        marks = [getattr(leaf, "ndim", 0) >= 2 for leaf in jax.tree.leaves(model)]
    elif not callable(penalized):
        raise TypeError(f"penalized must be a function like lambda m: m.weight, not {penalized!r}")
    else:
        nothing = jax.tree.map(lambda _: False, model)
        marked = eqx.tree_at(penalized, nothing, replace_fn=partial(jax.tree.map, lambda _: True))
        marks = jax.tree.leaves(marked)
    return [mark for mark, is_float in zip(marks, floats, strict=True) if is_float]


def _spread_over(penalty: Penalty, parameters: Parameters, picked: list[bool]) -> Penalty:
    """Give the penalty a factor and any bounds for each coefficient of the model."""
    if not any(picked):
        raise ValueError("the penalty applies to no array of the model: pick some with penalized=")

    def spread(name: str, given: Array, otherwise: float) -> Array:
        arrays, parts = jnp if isinstance(given, jax.Array) else np, []
        for shape, is_picked in zip(parameters.shapes, picked, strict=True):
            try:
                parts.append(arrays.broadcast_to(given if is_picked else otherwise, shape).ravel())
            except ValueError as error:
                cause = f"penalty.{name} has shape {given.shape}, but a penalized array has {shape}"
                raise ValueError(cause) from error
        return arrays.concatenate(parts)  # pyright: ignore[reportReturnType]

    fields, free = penalty.by_coefficient, {"factor": 0.0} | UNBOUNDED
    return penalty.replaced(**{name: spread(name, fields[name], free[name]) for name in fields})


@StoredProgram
def _solve(
    plain: Problem, parameters: Parameters, leaves: list[Array], settings: Settings
) -> ModelSolution:
    X, present = plain.X.dense, plain.weights > 0
    y = jnp.where(jnp.all(jnp.isfinite(X)), plain.y, jnp.nan)
    # A row of weight zero could overflow in the model, so another one stands in for it.
    stand_in = X[lax.argmax(present, 0, jnp.uint32)]
    X = jnp.where(present.reshape(-1, *[1] * (X.ndim - 1)), X, stand_in)
    fields = fields_of(plain) | {"X": Dense(X), "y": y, "unpadded": None}
    problem = ModelProblem(**fields, parameters=parameters)
    start = Start(jnp.concatenate([leaf.ravel() for leaf in leaves]), jnp.zeros_like(y))
    end = solve_problem(problem, settings, start)
    names = "scale", "row_weights", "objective", "error", "status", "steps"
    shared = (getattr(end, name) for name in names)
    return ModelSolution(*shared, parameters.arrays(end.coef), parameters.skeleton)  # pyright: ignore[reportCallIssue]


def solve_model(
    model: Any,
    X: ArrayLike,
    y: ArrayLike,
    loss: Loss | str,
    penalty: Penalty | None = None,
    *,
    penalized: Callable[[Any], Any] | None = None,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | Array | None = None,
) -> ModelSolution:
    """Minimize loss(y − model(X)) + penalty over the model's floating arrays, from their values.

    It is Algorithm 2 of Yagishita (2024), and ends in a stationary point.

    Args:
        model: An Equinox module that maps one row of X to one number, the same at every call.
        X: One row for each response. A row may have any shape.
        loss: `Trimmed`, or any smooth loss.
        penalty: Its `factor` and its bounds must broadcast to each penalized array.
        penalized: Picks the arrays or submodules to penalize, as in `equinox.tree_at`: for example
            `lambda m: m.layers[0].weight`. The default is every array with two or more axes.
        tol: The `error` to reach, by default 0.001.
        max_steps: The limit on the gradients to evaluate, by default 100,000.

    `y`, `weights`, `offset`, errors and warnings are as in `solve`.

    Returns:
        A `ModelSolution`, whose `model` is the fitted module.

    Example:
        >>> X, y, truth = rr.datasets.bounded_example(1, outliers=0.1)
        >>> line = eqx.nn.Linear(8, "scalar", key=jax.random.key(0))
        >>> fitted = rr.solve_model(line, X, y, rr.Trimmed()).model
        >>> bool(np.abs(fitted.weight[0] - truth).max() < 1)
        True
    """
    inputs = read_inputs(X, y, loss, None, weights, offset, intercept=False, any_rows=True)
    parameters, leaves = Parameters.of(model)
    if not callable(model) or not (width := sum(parameters.sizes)):
        raise TypeError(f"model must be a callable module with floating arrays, not {model!r:.80}")
    if isinstance(penalty, Penalty) and penalty.ungrouped is penalty:
        penalty = _spread_over(penalty, parameters, _picked(model, penalized))
    elif isinstance(penalty, Regularizer):
        raise ValueError(f"solve_model takes separable penalties, not {type(penalty).__name__}")
    if isinstance(inputs.loss, Loss) and not isinstance(inputs.loss, ModelDescent.losses):
        raise ValueError(
            f"solve_model takes {ModelDescent.accepts}, not {type(inputs.loss).__name__}"
        )
    options = Options(ModelDescent(), _DEFAULT_TOL if tol is None else tol, max_steps)

    def solved(inputs: Inputs) -> ModelSolution:
        call = prepare(inputs, options, leaves, parameters, width=width)
        problem, given, dtype = call.problem, inputs.data.X, call.problem.y.dtype
        if not call.traced:
            named = jax.tree.leaves_with_path(on_host(eqx.filter(model, eqx.is_inexact_array)))
            arrays = [finite(f"model{jax.tree_util.keystr(path)}", leaf) for path, leaf in named]
            raise_unless([finite("X", on_host(given.dense)), *arrays])
        if (integers := given.dense.dtype).kind in "iu":  # They stay, as a model may look them up.
            design = given.padded(call.padding.shape, integers) if call.padding.active else given
            problem = replace(problem, X=design)
        solution = _solve(problem, parameters, cast(leaves, dtype), call.settings)
        if not call.traced and on_host(solution.status) == Status.invalid_input:
            raise ValueError(f"the model or its gradient is not finite in {dtype} at the start")
        return call.finished(solution, "solve_model")

    return inputs._replace(penalty=penalty).for_each_response(solved)
