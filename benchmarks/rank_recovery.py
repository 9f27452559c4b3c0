"""Variable selection at the size of Tables 4 and 6 of Tang, Wang and Jiang (2021).

python benchmarks/rank_recovery.py
"""

import jax
import jax.numpy as jnp
import numpy as np
from timing import print_machine, print_table

import robustreg_jax as rr

# The tables' λ for examples 1 to 6. Their objectives fit a = 3.7 for SCAD and a = 1.85 for MCP.
SCAD_LAMBDA = (0.329, 0.302, 0.149, 0.131, 0.036, 0.171)
MCP_LAMBDA = (0.386, 0.158, 0.200, 0.101, 0.157, 0.183)


def verdict(solution: rr.Solution, truth: np.ndarray) -> str:
    """False positives, false negatives and the ℓ₂ error."""
    assert solution.converged
    found, true = np.asarray(solution.coef) != 0, truth != 0
    error = np.linalg.norm(solution.coef - truth)
    return f"{np.sum(found & ~true)} / {np.sum(~found & true)} / {error:.3f}"


def row(example: int) -> tuple[object, ...]:
    X, y, truth = rr.datasets.rank_example(example, 2000, 8000)
    X, y = jnp.asarray(X), jnp.asarray(y)
    given = rr.SCAD(SCAD_LAMBDA[example - 1]), rr.MCP(MCP_LAMBDA[example - 1], 1.85)
    solutions = [rr.solve(X, y, rr.Rank(), penalty) for penalty in given]
    solutions += [rr.fit(X, y, penalty=penalty) for penalty in (rr.SCAD(), rr.MCP())]
    return example, *(verdict(s, truth) for s in solutions)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_machine()
    print_table(
        "2,000 × 8,000: false positives / false negatives / ℓ₂ error",
        ("example", "SCAD, table's λ", "MCP, table's λ", "fit, SCAD", "fit, MCP"),
        [row(example) for example in range(1, 7)],
    )
