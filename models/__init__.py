"""Diffusion problems with known rates, for your own data, and three benchmarks."""

from mpi4py import MPI  # noqa: F401  (DOLFINx's wheels need it loaded first)

from .cookies import Cookies
from .cosine_modes import CosineModes
from .expansion import Expansion
from .kink import Kink
from .smooth import JointlySmooth, MixedSmooth

__all__ = ["Cookies", "CosineModes", "Expansion", "JointlySmooth", "Kink", "MixedSmooth"]
