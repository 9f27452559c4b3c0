"""A solve as a layer of meta-learning: its value and gradient inside the user's `jit`.

Eight tasks each fit Huber's loss with a ridge penalty to the features of a small network. The
gradient is in that network, Huber's delta and λ. The peer is the BFGS of Optimistix with its
implicit derivative, and is left out unless `pip install optimistix` has been run. The error of a
gradient is its relative distance from that of unrolled Newton steps in float64.
"""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib import import_module, util
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from timing import seconds

import robustreg_jax as rr

TASKS, ROWS, FEATURES = 8, 40, 16
Layer = Callable[[Array, Array, Array, Array], Array]


def objective(vector: Array, data: tuple[Array, ...]) -> Array:
    X, y, delta, lam = data
    residual = y - X @ vector[:-1] - vector[-1]
    within = jnp.clip(residual, -delta, delta)
    return jnp.mean(within * (residual - within / 2)) + lam * jnp.sum(vector[:-1] ** 2) / 2


def ours(X: Array, y: Array, delta: Array, lam: Array) -> Array:
    solution = rr.solve(X, y, rr.Huber(delta), rr.L1(lam, l1_ratio=0))
    return jnp.append(solution.coef, solution.intercept)


def bfgs(*data: Array) -> Array:
    optimistix = import_module("optimistix")
    solver, start = optimistix.BFGS(rtol=1e-6, atol=1e-6), jnp.zeros(FEATURES + 1)
    return optimistix.minimise(objective, solver, start, data, max_steps=1000, throw=False).value


def unrolled(*data: Array) -> Array:
    vector = jax.lax.stop_gradient(ours(*data))
    for _ in range(2):
        slopes = (form(objective)(vector, data) for form in (jax.hessian, jax.grad))
        vector -= jnp.linalg.solve(*slopes)
    return vector


def problem() -> tuple[Any, ...]:
    rng = np.random.default_rng(0)
    x, phase = rng.uniform(-3, 3, (TASKS, 2 * ROWS, 1)), rng.uniform(0, 3, (TASKS, 1))
    y = np.sin(2 * x[..., 0] + phase)
    y[:, :4] += 10 * rng.standard_normal((TASKS, 4))
    shapes = (1, 32), (32,), (32, FEATURES)
    network = [rng.standard_normal(shape) / shape[0] ** 0.25 for shape in shapes]
    return jax.tree.map(jnp.asarray, ((*network, np.log([1.0, 0.01])), x, y))


def query_error(layer: Layer, parameters: tuple[Array, ...], x: Array, y: Array) -> Array:
    first, bias, second, logs = parameters
    X = jnp.tanh(jnp.tanh(x @ first + bias) @ second)
    fit = jax.vmap(layer, (0, 0, None, None))(X[:, :ROWS], y[:, :ROWS], *jnp.exp(logs))
    predictions = jnp.einsum("tnp,tp->tn", X[:, ROWS:], fit[:, :-1]) + fit[:, -1:]
    return jnp.mean((predictions - y[:, ROWS:]) ** 2)


def measure(layer: Layer) -> str:
    arguments, step = problem(), jax.jit(jax.value_and_grad(partial(query_error, layer)))
    cpu, first = time.process_time(), seconds(lambda: step(*arguments))
    cpu, warm = time.process_time() - cpu, [seconds(lambda: step(*arguments)) for _ in range(200)]
    gradient = np.asarray(ravel_pytree(step(*arguments)[1])[0])
    with jax.enable_x64(True):
        exact = jax.jit(jax.grad(partial(query_error, unrolled)))(*problem())
        exact = np.asarray(ravel_pytree(exact)[0])
    error = np.linalg.norm(gradient - exact) / np.linalg.norm(exact)
    return f"{first:.1f} | {cpu:.1f} | {1e3 * np.median(warm):.2f} | {error:.0e}"


if __name__ == "__main__":
    print("| | first call, s | its CPU time, s | later calls, ms | error of the gradient |")
    print("| --- | --- | --- | --- | --- |")
    layers = {"`solve`": ours} | ({"Optimistix": bfgs} if util.find_spec("optimistix") else {})
    for name, layer in layers.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            print(f"| {name} | {fresh.submit(measure, layer).result()} |", flush=True)
