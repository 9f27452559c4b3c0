"""The papers' algorithms as they were published, to compare the default solvers with."""
