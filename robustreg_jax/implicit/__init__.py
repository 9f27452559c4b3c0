"""Derivatives of solutions, from their optimality conditions. Nothing here knows a solver."""

from .derivative import SystemAt, differentiable, without_derivative_at_zero
