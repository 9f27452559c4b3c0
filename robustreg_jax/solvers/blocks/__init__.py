"""Block descent for L2E, and for the smooth losses under a structure."""

from .solver import BlockDescent
