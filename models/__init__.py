"""Diffusion problems with known rates, for your own data, and three benchmarks."""

import mlls_fem.fem  # noqa: F401  (it loads MPI before DOLFINx, and checks that)

from .cookies import Cookies
from .cosine_modes import CosineModes
from .expansion import Expansion
from .kink import Kink
from .smooth import JointlySmooth, MixedSmooth

__all__ = ["Cookies", "CosineModes", "Expansion", "JointlySmooth", "Kink", "MixedSmooth"]
