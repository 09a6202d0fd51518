"""The time and memory of `Cookies()` at rtol=1e-3, as a whole process, beside another version."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time

STUDY = """
import json, resource
import mlls_fem as ml
from mlls_fem.models import Cookies

result = ml.fit(Cookies(), rtol=1e-3)
usage = resource.getrusage(resource.RUSAGE_SELF)
cpu, memory = usage.ru_utime + usage.ru_stime, 1024 * usage.ru_maxrss / 1e9
print(json.dumps([cpu, memory, result.status, float(result.surrogate.mean)]))
"""
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def run(python):
    """Wall seconds, CPU seconds, peak GB, the status and the mean."""
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as elsewhere:  # So that neither imports the other's source.
        output = subprocess.check_output(
            [python, "-c", STUDY], cwd=elsewhere, env=os.environ | ONE_THREAD
        )
    return time.perf_counter() - start, *json.loads(output.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", help="the interpreter in which the other version is installed")
    pythons = {
        "This version": sys.executable,
        "The other": os.path.abspath(parser.parse_args().python),
    }
    print(f"| version | wall, s | CPU, s | memory, GB | status | mean |\n{'|---' * 6}|")
    figures = []
    for name, python in pythons.items():
        # The quicker of two runs, since the first may have to compile.
        wall, cpu, memory, status, mean = min(run(python), run(python))
        print(
            f"| {name} | {wall:.1f} | {cpu:.1f} | {memory:.2f} | {status} | {mean:.6f} |",
            flush=True,
        )
        figures.append((wall, cpu, memory))
    ratios = " | ".join(f"{ours / other:.2f}" for ours, other in zip(*figures, strict=True))
    print(f"| Ratio (target 0.33) | {ratios} | | |")


if __name__ == "__main__":
    main()
