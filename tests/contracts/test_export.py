"""A function that returns a result can be exported, serialized, and called in another process."""

import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import stored
from jax import export
from stored import X, Y

import robustreg_jax as rr


def round_trip(function, *arguments):
    return export.deserialize(export.export(jax.jit(function))(*arguments).serialize())


def test_a_solve_runs_in_another_process(tmp_path):
    def lasso(y, penalty):
        return rr.solve(X, y, rr.Huber(), penalty)

    (file := tmp_path / "lasso").write_bytes(
        export.export(jax.jit(lasso))(Y, rr.L1(1.0)).serialize()
    )
    script = (
        "import sys, jax, numpy as np, robustreg_jax as rr;"
        "jax.config.update('jax_enable_x64', True);"
        "lasso = jax.export.deserialize(bytearray(open(sys.argv[1], 'rb').read())).call;"
        f"result = lasso(np.array({Y.tolist()}), rr.L1(0.1));"
        "assert result.converged and result.summary(); print(result.objective)"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, file])
    assert float(printed) == pytest.approx(float(lasso(Y, rr.L1(0.1)).objective), rel=1e-8)


def test_every_kind_of_result_and_term_keeps_its_structure():
    pickles = stored.released("0.2.0")["results"]
    results = [pickle.loads(parts[0]) for name, parts in pickles.items() if name != "solve_model"]
    values = [*results, *stored.TERMS, rr.Isotonic(points=[0, 0, 1])]
    exported = round_trip(lambda: values)
    assert exported.out_tree == jax.tree.structure(values)
    for old, new in zip(results, exported.call(), strict=False):
        np.testing.assert_allclose(stored.predictions(new), stored.predictions(old))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fit of categories", "MM fit", "tune", "infer", "bootstrap"])
def test_the_results_of_today_keep_their_structure(name):
    program = export.export(jax.jit(stored.RESULTS[name]))()
    assert export.deserialize(program.serialize()).out_tree == program.out_tree


def test_a_loss_of_the_user_may_be_defined_twice():
    for _ in range(2):

        class Quartic(rr.SmoothLoss):
            c: jax.Array

            def profile(self, r):
                return self.c * r**4

        loss = round_trip(Quartic, 1.0).call(2.0)
        assert type(loss) is Quartic and loss.profile(jnp.ones(())) == 2
