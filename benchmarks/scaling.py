"""Run a study whose solves sleep on 32 real ranks, and simulate larger ones on more.

    python benchmarks/scaling.py [OTHER_PYTHON] [--part real|simulated]

OTHER_PYTHON is the interpreter of an environment with another release, to run beside this one. The
time is that of `fit`, since 32 interpreters start slowly on a few cores. The gain is the time that
the needed solves sleep, over that time. Efficiency is the time on one rank over ranks x the time.
"""

import argparse
import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import sleeping_model

import mlls_fem as ml

REAL_RANKS, SIMULATED_RANKS = 32, (32, 256, 1024)
SEEDS, TOL, UNIT = (0, 1, 2), 1e-4, 0.008
# Each has its finest level, its settings, and the seconds of a solve on level 0.
LARGER_STUDIES = {
    "The study above, seed 0": (6, {"tol": TOL}, UNIT),
    "tol = 1e-5, levels up to 6, 1 minute on level 0": (6, {"tol": 1e-5}, 60),
    "tol = 3e-6, one level, 10 minutes a solve": (0, {"tol": 3e-6}, 600),
}


def on_each_rank():
    from mpi4py import MPI

    for seed in SEEDS:
        model = sleeping_model.build(UNIT)
        MPI.COMM_WORLD.Barrier()
        start = time.perf_counter()
        result = ml.fit(model, tol=TOL, seed=seed)
        seconds = time.perf_counter() - start
        if MPI.COMM_WORLD.rank == 0:
            unused = getattr(result, "work_unused", 0)
            figures = seed, seconds, result.work, unused, sleeping_model.true_error(result)
            print(json.dumps(figures), flush=True)


def real(pythons):
    print(f"| {REAL_RANKS} real ranks | seed | seconds | gain | work | unused work | true error |")
    print("|---" * 7 + "|")
    totals = []
    for name, python in pythons.items():
        launcher = shutil.which("mpirun", path=Path(python).parent) or "mpirun"
        command = [launcher, "-n", str(REAL_RANKS), python, __file__, "--part", "rank"]
        job = subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=1800)
        rows = [json.loads(line) for line in job.stdout.splitlines()]
        for seed, seconds, work, unused, error in rows:
            print(
                f"| {name} | {seed} | {seconds:.1f} | {work * UNIT / seconds:.1f} | {work:,.0f} "
                f"| {unused:,.0f} | {error:.1e} |",
                flush=True,
            )
        totals.append(sum(row[1] for row in rows))
    if len(totals) == 2:
        print(f"\nThis release takes {totals[0] / totals[1]:.2f} of the other's time. Target: 0.5.")


def simulated():
    from scaling_simulated import SimulatedRanks, record

    from mlls_fem.fitting import Settings

    print("\nSimulated efficiency; in brackets, with nothing solved ahead\n")
    print(f"| study | rounds | solves | {' | '.join(f'{n} ranks' for n in SIMULATED_RANKS)} |")
    print("|---" * (3 + len(SIMULATED_RANKS)) + "|")
    for name, (max_level, goal, unit) in LARGER_STUDIES.items():
        model = sleeping_model.build(max_level=max_level)
        result, calls = record(model, Settings(method=ml.Adaptive(), **goal))
        unguessed = [(own, call, [] if call == "expect" else what) for own, call, what in calls]
        alone, cells = unit * result.work + sum(call[0] for call in calls), []
        for ranks in SIMULATED_RANKS:
            ahead, plain = (
                SimulatedRanks(ranks, lambda level, unit=unit: unit * 4**level).replay(trace)
                for trace in (calls, unguessed)
            )
            cells.append(f"{alone / ranks / ahead:.1%} ({alone / ranks / plain:.1%})")
        solves = sum(level.solves for level in result.levels)
        print(f"| {name} | {len(result.history)} | {solves:,} | {' | '.join(cells)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("other", nargs="?", metavar="OTHER_PYTHON")
    parser.add_argument("--part", choices=["real", "simulated", "rank"], help="only this part")
    arguments = parser.parse_args()
    if arguments.part == "rank":
        return on_each_rank()
    if arguments.part != "simulated":
        other = {"the other release": arguments.other} if arguments.other else {}
        real({"this release": sys.executable, **other})
    if arguments.part != "real":
        simulated()


if __name__ == "__main__":
    main()
