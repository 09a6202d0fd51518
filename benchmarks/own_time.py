"""Large fits with cheap solves: time, memory and true error, beside an earlier release.

    python benchmarks/own_time.py [--other PYTHON] [--seed N] [CASE ...]

PYTHON is an interpreter with the other release installed. Each fit has a process of its own, on
one thread, with warm caches. Own time is the fit's time outside solves, so it includes the set-up
of the levels. Memory is the peak of rank 0.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import timing

import mlls_fem as ml

FIT = """
import resource, timed_models, mlls_fem as ml
from mpi4py import MPI
result = ml.fit(timed_models.build("{name}", {dim}), {goal}={tolerance}, seed={seed})
if MPI.COMM_WORLD.rank == 0:
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    result.save("result.npz")
"""
# The model, its inputs, the goal, and what the fit is compared with.
CASES = {
    "darcy20": ("Darcy", 20, "rtol", 1e-2, ["other", "two ranks"]),
    "darcy40": ("Darcy", 40, "rtol", 1.5e-2, ["other"]),
    "darcy100": ("Darcy", 100, "rtol", 1.5e-2, ["two ranks"]),
    "cosine": ("CosineModes", 16, "tol", 1e-7, ["other"]),
    "kink": ("Kink", 6, "tol", 3e-5, ["other"]),
}


def fit(launcher, name, dim, goal, tolerance, seed):
    """The result, and the peak memory in MB."""
    script = FIT.format(name=name, dim=dim, goal=goal, tolerance=tolerance, seed=seed)
    megabytes = float(timing.run(*launcher, "-c", script)[1])
    return ml.load(timing.FOLDER), megabytes


def rows(case, launchers, seed):
    name, dim, goal, tolerance, rivals = CASES[case]
    exact = timing.reference(name, dim)[1]
    allowed = tolerance * (np.sqrt(np.mean(exact**2)) if goal == "rtol" else 1)
    ours = None
    for label in (label for label in ["one rank", *rivals] if label in launchers):
        if label != "two ranks":
            fit(launchers[label], name, dim, goal, 20 * tolerance, seed)  # warms the caches
        result, megabytes = fit(launchers[label], name, dim, goal, tolerance, seed)
        ours = ours or (result.seconds, megabytes)
        own = result.seconds - sum(level.seconds for level in result.levels) / result.ranks
        error = timing.l2_error(name, dim, result.surrogate) / allowed
        yield (
            f"| {name}, d = {dim}, `{goal}={tolerance:g}` | {label} | {result.status} "
            f"| {error:.2f} | {result.seconds:.1f} s | {own:.1f} s | {megabytes:.0f} MB "
            f"| {result.seconds / ours[0]:.2f} | {megabytes / ours[1]:.2f} |"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", choices=list(CASES))
    parser.add_argument("--other", metavar="PYTHON", type=lambda path: Path(path).absolute())
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    mpirun = Path(sys.executable).with_name("mpirun")
    launchers = {
        "one rank": [sys.executable],
        "two ranks": [mpirun if mpirun.exists() else "mpirun", "-n", 2, sys.executable],
        **({"other": [options.other]} if options.other else {}),
    }
    print(
        "| Problem | Run | Status | Error / tolerance | Time | Own time | Memory "
        "| Time / one rank's | Memory / one rank's |\n" + "|---" * 9 + "|"
    )
    for case in options.cases or CASES:
        for row in rows(case, launchers, options.seed):
            print(row, flush=True)


if __name__ == "__main__":
    main()
