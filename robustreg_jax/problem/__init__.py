"""A regression problem as the solvers and the derivative rules see it, and working sets of it."""
