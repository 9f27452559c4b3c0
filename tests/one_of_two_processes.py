"""Run by test_sharding.py, as `python one_of_two_processes.py PORT RANK`, on loopback only."""

import functools
import json
import os
import sys

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxlib import _jax
from oracles import regression

import robustreg_jax as rr

os.environ.pop("XLA_FLAGS", None)  # Compile as a user does.
# JAX has no setting for the address of its CPU collectives, which is otherwise the host name's.
_jax.make_gloo_tcp_collectives = functools.partial(
    _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)  # So both take equally long to compile.
address = f"127.0.0.1:{sys.argv[1]}"
jax.distributed.initialize(
    address,
    2,
    int(sys.argv[2]),
    coordinator_bind_address=address,
    cluster_detection_method="deactivate",
)
mesh = jax.make_mesh((2,), ("hosts",))


def split(array, *axes):
    sharding = NamedSharding(mesh, PartitionSpec(*axes))
    return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])


def by_columns(X, y):
    return rr.solve(split(X, None, "hosts"), split(y, "hosts"), rr.Rank(), rr.L1(0.1))


X, y = regression(0)
path = rr.path(X, y, rr.Rank(), rr.L1(), np.geomspace(0.6, 0.02, 6), mesh=mesh)
result = {"path": path.objective.tolist(), "columns": by_columns(X, y).coef.tolist()}
try:
    by_columns(np.where(X[3, 7] == X, np.nan, X), y)
except ValueError as error:
    result["error"] = str(error)
print(json.dumps(result), flush=True)
jax.distributed.shutdown()
