"""Finding the ranks of a run, without starting MPI for a plain serial one."""

import os
import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

# Slurm comes last: an mpirun inside a job step inherits the step's variables.
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_RANK_VARIABLES = ("PMI_RANK", "PMIX_RANK", "PALS_RANKID")


def communicator(comm: "Intracomm | None") -> "Intracomm | None":
    """The given communicator, or else all ranks. It is `None` where there is a single rank."""
    # In the terminal of `srun -n 4 --pty`, only one of the step's tasks runs the command.
    names = _SIZE_VARIABLES[:-1] if "SLURM_PTY_PORT" in os.environ else _SIZE_VARIABLES
    variable = next((name for name in names if os.environ.get(name, "").isdigit()), None)
    started = 1 if variable is None else int(os.environ[variable])
    is_launched = started > 1 or (variable is None and any(map(os.getenv, _RANK_VARIABLES)))
    if comm is None and not is_launched and "mpi4py.MPI" not in sys.modules:
        return None

    from mpi4py import MPI

    if comm is None:
        if not MPI.Is_initialized() and not is_launched:
            return None
        comm = MPI.COMM_WORLD
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise TypeError(f"comm must be an mpi4py communicator that holds this rank, got {comm!r}")
    if comm == MPI.COMM_WORLD and comm.size == 1 < started:
        raise RuntimeError(
            f"the launcher started {started} processes ({variable}={started}), but each is alone "
            "as rank 0 of 1, so all would do the same work and write the same files. The launcher "
            f"belongs to another MPI than the {MPI.get_vendor()[0]} that mpi4py loaded. Use the "
            f"mpirun of this environment (look in {os.path.dirname(sys.executable)}), or srun with "
            "the matching --mpi option. For one rank alone, start it with `mpirun -n 1`. A script "
            "makes independent copies with comm=MPI.COMM_SELF."
        )
    return comm if comm.size > 1 else None
