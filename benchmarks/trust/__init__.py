"""Finite element problems whose answers are known without finite elements."""

from mpi4py import MPI  # noqa: F401  (The wheels of DOLFINx need it loaded first.)
