"""Diffusion problems with known rates, for your own data, and three benchmarks."""

from mpi4py import MPI  # noqa: F401, I001  (DOLFINx's wheels need it loaded first)

from mlls_fem.models.cookies import Cookies
from mlls_fem.models.cosine_modes import CosineModes
from mlls_fem.models.expansion import Expansion
from mlls_fem.models.kink import Kink
from mlls_fem.models.smooth import JointlySmooth, MixedSmooth

__all__ = ["Cookies", "CosineModes", "Expansion", "JointlySmooth", "Kink", "MixedSmooth"]
