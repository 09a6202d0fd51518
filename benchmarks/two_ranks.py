"""Run one study on one rank and on two, and compare the times of the whole commands.

    python benchmarks/two_ranks.py [--quick]

The study is a nonlinear diffusion problem with 8 inputs, fitted by the default method. A pilot sets
its budget so that one rank takes over a minute. The form cache is warm, and the store is empty.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import mlls_fem as ml

MODEL = Path(__file__).resolve().with_name("two_ranks_model.py")
TARGET = 1.8


def run(folder, ranks, budget):
    """The seconds of the command, and the study's entry in summary.json."""
    study, out = folder / "study.toml", Path(tempfile.mkdtemp(dir=folder))
    study.write_text(f"[model]\nname = '{MODEL}:build'\ncells = 24\n[fit]\nbudget = {budget}\n")
    launcher = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    command = [launcher, "-n", str(ranks), sys.executable, "-m", "mlls_fem", "run", study]
    start = time.perf_counter()
    subprocess.run([*command, "--out", out], check=True, capture_output=True)
    seconds = time.perf_counter() - start
    return seconds, json.loads((out / "summary.json").read_text())["cases"][0], ml.load(out)


def solve_seconds(case):
    return sum(level["seconds"] for level in case["levels"])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a study of about ten seconds")
    wanted_seconds = 10 if parser.parse_args().quick else 110
    with tempfile.TemporaryDirectory() as name:
        _, pilot, _ = run(Path(name), 1, 3e5)
        budget = round(wanted_seconds * pilot["work"] / solve_seconds(pilot))
        runs = {ranks: run(Path(name), ranks, budget) for ranks in (1, 2)}

    print(
        "| ranks | solves | seconds | seconds in solves, all ranks | share in solves | speed-up |"
    )
    print("|---|---|---|---|---|---|")
    for ranks, (seconds, case, _) in runs.items():
        solving, speed_up = solve_seconds(case), runs[1][0] / seconds
        print(
            f"| {ranks} | {case['solves']:,} | {seconds:.1f} | {solving:.1f} "
            f"| {solving / ranks / seconds:.0%} | {speed_up:.2f} |"
        )
    one, two = (result.surrogate.coefficients for _, _, result in runs.values())
    print(f"\nTarget: {TARGET}. The coefficients differ by at most {np.abs(one - two).max():.1e}.")


if __name__ == "__main__":
    main()
