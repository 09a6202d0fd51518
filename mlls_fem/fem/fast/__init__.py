"""The path of whole batches on one rank, by compiled loops. docs/solver.md has the method."""

from mlls_fem.fem.fast.native import NotApplicable
from mlls_fem.fem.fast.solver import FastSolver, fast_solver, obstacle
from mlls_fem.fem.fast.stepping import Stepper

__all__ = ["FastSolver", "NotApplicable", "Stepper", "fast_solver", "obstacle"]
