"""Start real MPI jobs from tests, always with a time-out."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
_SEARCH_PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])


def mpirun_command(ranks, *arguments):
    """`mpirun -n ranks python arguments...`, with the launcher of this Python's environment."""
    launcher = shutil.which("mpirun", path=_SEARCH_PATH)
    return [launcher, "-n", str(ranks), sys.executable, *map(str, arguments)]


def job_environment(**extra):
    return {
        **os.environ,
        "PATH": _SEARCH_PATH,
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        **extra,
    }


def mpirun(ranks, *arguments, timeout=120, cwd=None, check=True, **environment):
    with subprocess.Popen(
        mpirun_command(ranks, *arguments),
        cwd=cwd,
        env=job_environment(**environment),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as job:
        try:
            stdout, stderr = job.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            # The launcher's proxies end their ranks when it dies.
            job.kill()
            raise
    assert not check or job.returncode == 0, stdout + stderr
    return subprocess.CompletedProcess(job.args, job.returncode, stdout, stderr)
