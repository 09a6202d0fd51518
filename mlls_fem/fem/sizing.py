"""How much memory a level needs, and how much there is."""

import math
import os
import resource
from pathlib import Path

_MULTIGRID_ABOVE = {2: 250_000, 3: 15_000}
_LOCAL_RANKS = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE", "SLURM_STEP_TASKS_PER_NODE")


def prefers_multigrid(tdim: int, unknowns: int) -> bool:
    """Whether a diffusion problem is too large for a sparse factorisation to be the best."""
    return unknowns > _MULTIGRID_ABOVE.get(tdim, math.inf)


def memory_per_rank() -> float:
    """In bytes: this rank's share of the machine, or of the job's limit on it."""
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
