"""Your own PDE as a model: UFL in, a hierarchy of finite element solvers out."""

from mpi4py import MPI  # noqa: F401  (DOLFINx's wheels need it loaded first)

from mlls_fem.fem.runtime.installation import check_dolfinx

check_dolfinx()

from mlls_fem.fem.outputs.eigenvalue import Eigenvalue
from mlls_fem.fem.outputs.field import Field
from mlls_fem.fem.outputs.functions import to_function
from mlls_fem.fem.outputs.kinds import Array
from mlls_fem.fem.outputs.reaction import Reaction
from mlls_fem.fem.outputs.scalars import Maximum, PointValue
from mlls_fem.fem.pde_model import PDEModel
from mlls_fem.fem.problems.problem import Problem, Setting
from mlls_fem.fem.random_fields.karhunen_loeve import KarhunenLoeve
from mlls_fem.fem.random_fields.random_field import RandomField

__all__ = [
    "Array",
    "Eigenvalue",
    "Field",
    "KarhunenLoeve",
    "Maximum",
    "PDEModel",
    "PointValue",
    "Problem",
    "RandomField",
    "Reaction",
    "Setting",
    "to_function",
]
