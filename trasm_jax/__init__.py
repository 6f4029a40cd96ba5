"""Constrained and l1 minimisation in JAX, by Li's trust-region affine-scaling method."""

from ._iteration.state import Status
from ._solution import Solution
from ._solve import solve
from ._stepping import State, as_optax, init, step

__all__ = ["Solution", "State", "Status", "as_optax", "init", "solve", "step"]
