"""The path of symmetric linear problems on one rank. docs/solver.md has the method."""

from mlls_fem.fem.fast.native import NotApplicable
from mlls_fem.fem.fast.solver import FastSolver, obstacle

__all__ = ["FastSolver", "NotApplicable", "obstacle"]
