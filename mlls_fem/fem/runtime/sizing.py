"""How much memory a level needs, and how much there is."""

import math
import os
import re
import resource
from functools import cache
from pathlib import Path

_MULTIGRID_ABOVE = {2: 250_000, 3: 15_000}
_LOCAL_RANKS = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE", "SLURM_STEP_TASKS_PER_NODE")


def prefers_multigrid(tdim: int, unknowns: int) -> bool:
    """Whether a diffusion problem is too large for a sparse factorisation to be the best."""
    return unknowns > _MULTIGRID_ABOVE.get(tdim, math.inf)


def memory_needed(
    tdim: int, cells: int, unknowns: int, cell_unknowns: int, field_values: int, factorised: bool
) -> float:
    """Roughly the peak bytes of one solve, with the coarser levels that stay in memory.

    `cell_unknowns` and `field_values` count for one cell. The constants are measured.
    """
    assembled = cells * (250 + 25 * cell_unknowns**2 + 60 * field_values) + 500 * unknowns
    if not factorised:
        return assembled
    # The fill of nested dissection.
    return assembled + unknowns * (
        150 * unknowns ** (1 / 3) if tdim == 3 else 60 * math.log2(unknowns)
    )


@cache
def memory_per_rank() -> float:
    """In bytes: this rank's share of the machine, or of the job's limit on it."""
    machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    counts = (re.match(r"\d+", os.environ.get(name, "")) for name in _LOCAL_RANKS)
    ranks = next((int(count[0]) for count in counts if count), 1)
    own_limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    share = min([machine, *_job_limits()]) / ranks
    return share if own_limit == resource.RLIM_INFINITY else min(share, own_limit)


def _job_limits() -> list[int]:
    """The limits of this process's control group and those above it: Slurm's or a container's."""
    membership, root = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
    lines = membership.read_text().splitlines() if membership.exists() else []
    groups = {Path(line.split(":", 2)[2].lstrip("/")) for line in lines}
    files = [
        file
        for group in groups
        for folder in (group, *group.parents)
        for file in (
            root / folder / "memory.max",
            root / "memory" / folder / "memory.limit_in_bytes",
        )
    ]
    limits = [file.read_text().strip() for file in files if os.access(file, os.R_OK)]
    return [int(limit) for limit in limits if limit.isdigit()]
