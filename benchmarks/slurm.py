"""Submit, cancel, time out and resubmit a study on a private Slurm, always to the same surrogate.

    python benchmarks/slurm.py [ENVIRONMENT ...]

Run it as root, with Slurm, MUNGE and iproute2 installed; their services need not run. Each
ENVIRONMENT is a further virtual environment with this package and another MPI. It takes 2 minutes,
mostly in waiting for Slurm's shortest time limit.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from private_slurm import isolate, output, running_slurm, wait_for

import mlls_fem as ml

HERE = Path(__file__).resolve().parent
SCRIPT = HERE.parent / "demos/slurm.sh"
# Until a file of this name is removed, the solves from level 3 on do not end.
MODEL = """
import functools, os, time
import mlls_fem as ml
import sleeping_model

set_up = functools.cache(lambda: time.sleep(1.1))

def build(brake):
    model = sleeping_model.build(unit=1e-4)

    def solve(level, y):
        set_up()
        while level >= 3 and os.path.exists(brake):
            time.sleep(0.2)
        return model.evaluate(level, y)

    return ml.FunctionModel(solve, model.inputs, work=model.work, max_level=model.max_level)
"""


class Study:
    def __init__(self, folder, environment):
        self.out, self.brake, self.file = folder / "out", folder / "brake", folder / "study.toml"
        folder.mkdir(parents=True)
        (folder / "model.py").write_text(MODEL)
        model = f"[model]\nname = 'model.py:build'\nbrake = '{self.brake}'\n"
        self.file.write_text(f"{model}[fit]\ntol = 1e-3\n")
        self.command = "mlls-fem", "run", str(self.file), "--out", str(self.out)
        variables = {
            "PATH": f"{environment}/bin:{os.environ['PATH']}",
            "PYTHONPATH": str(HERE),
            "OMP_NUM_THREADS": "1",
            "OPENBLAS_NUM_THREADS": "1",
            "OMPI_ALLOW_RUN_AS_ROOT": "1",
            "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
            # The node claims more cores than it has.
            "PRTE_MCA_hwloc_default_binding_policy": "none",
        }
        self.options = {"env": os.environ | variables, "cwd": folder}

    def submit(self, *words, ranks=3):
        words = words or (SCRIPT, self.file, self.out)
        return output("sbatch", "--parsable", f"-n{ranks}", "--time=1", *words, **self.options)

    def result(self):
        return ml.load(self.out) if (self.out / "result.npz").exists() else None

    def resume(self, expected):
        """Returns how many solves came from the store."""
        self.brake.unlink(missing_ok=True)
        assert_ending(self.submit(ranks=2), "COMPLETED")
        assert_same(self.result(), expected)
        reused = json.loads((self.out / "summary.json").read_text())["cases"][0]["solves_reused"]
        assert reused > 0
        return f"resubmitted with {reused} stored solves"


def field(job, name):
    return re.search(rf"\b{name}=(\S+)", output("scontrol", "show", "job", job))[1]


def assert_ending(job, state, code=None):
    wait_for(lambda: field(job, "JobState") not in ("PENDING", "RUNNING", "COMPLETING"))
    found = field(job, "JobState"), field(job, "ExitCode")
    assert found == (state, code or found[1]), f"job {job} ended as {found}"


def assert_same(result, expected):
    assert result.converged
    found, wanted = result.surrogate, expected.surrogate
    np.testing.assert_array_equal(found.indices, wanted.indices)
    np.testing.assert_allclose(found.coefficients, wanted.coefficients, rtol=0, atol=1e-12)


def submit(study, expected):
    assert_ending(study.submit(), "COMPLETED")
    assert study.result().ranks == 3
    assert_same(study.result(), expected)
    return "completed on 3 ranks"


def cancel(study, expected):
    study.brake.touch()
    job = study.submit()
    wait_for(study.result)
    second = subprocess.run(study.command, capture_output=True, text=True, **study.options)
    assert second.returncode == 1 and "in use by another run" in second.stderr
    output("scancel", job)
    assert_ending(job, "CANCELLED")
    assert study.result().status == "interrupted"
    (study.out / "result.npz").unlink()
    subprocess.run([*study.command, "--from-store"], capture_output=True, **study.options)
    assert study.result().status == "interrupted"
    return f"left a result, rebuilt it from the store, {study.resume(expected)}"


def walltime(study, expected):
    study.brake.touch()
    assert_ending(study.submit(), "FAILED", "3:0")
    assert study.result().status == "walltime"
    return f"ended by itself with a result, {study.resume(expected)}"


def time_limit(study, expected):
    study.brake.touch()
    job = study.submit("--wrap", f"mpirun -n 3 {' '.join(study.command)}")
    assert_ending(job, "TIMEOUT")
    assert study.result().status == "interrupted"
    return f"killed by Slurm, left a result, {study.resume(expected)}"


def serial_in_a_terminal(study, expected):
    shell = f"srun -n 4 --pty bash -c '[ $SLURM_PROCID != 0 ] || {' '.join(study.command)}'"
    output("script", "-qec", shell, "/dev/null", stdin=subprocess.DEVNULL, **study.options)
    assert_same(study.result(), expected)
    return f"completed on {study.result().ranks} rank"


def srun(study, expected):
    """MPICH speaks PMI-2. Open MPI does not, and its lone copies must be refused."""
    command = "srun", "-n3", "--mpi=pmi2", *study.command
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, **study.options)
    if "Open MPI" in output("mpirun", "--version", **study.options):
        assert done.returncode != 0 and study.result() is None
        return "refused"
    assert done.returncode == 0 and study.result().ranks == 3, done.stderr
    assert_same(study.result(), expected)
    return "completed on 3 ranks"


CASES = {
    case.__name__: case
    for case in (time_limit, walltime, submit, cancel, serial_in_a_terminal, srun)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("environments", nargs="*", type=Path, metavar="ENVIRONMENT")
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES, help="these cases")
    arguments = parser.parse_args()
    environments = [Path(sys.prefix), *map(Path.absolute, arguments.environments)]
    isolate()
    folder = Path(tempfile.mkdtemp(prefix="slurm-"))
    print(f"{output('slurmd', '-V')}; logs are in {folder}\n", flush=True)
    alone = Study(folder / "alone", sys.prefix)
    output(*alone.command, **alone.options)
    with running_slurm(folder), ThreadPoolExecutor(3 * len(environments)) as pool:
        trials = {}
        for name in arguments.only:
            for number, environment in enumerate(environments):
                study = Study(folder / f"{number}-{name}", environment)
                trials[environment, name] = pool.submit(CASES[name], study, alone.result())
        for (environment, name), trial in trials.items():
            verdict = f"FAILED: {trial.exception()!r}" if trial.exception() else trial.result()
            print(f"{mpi_of(environment)}, {name}: {verdict}", flush=True)
    return any(trial.exception() for trial in trials.values())


def mpi_of(environment):
    code = "from mpi4py import MPI; print(*MPI.get_vendor())"
    variables = os.environ | {"MPI4PY_RC_INITIALIZE": "0"}
    return output(environment / "bin/python", "-c", code, env=variables)


if __name__ == "__main__":
    sys.exit(main())
