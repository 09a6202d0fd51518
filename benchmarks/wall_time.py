"""Whole processes on one core: mlls-fem beside OpenTURNS's LARS over a plain `LinearProblem` loop.

    python benchmarks/wall_time.py

The peer goes first. It gets its quickest linear solver, Sobol' points and a basis that suits the
problem, and two processes, because OpenTURNS and DOLFINx's wheel clash in one. Its true error is
then our tolerance. Form caches are warm for both; our figures are medians of five seeds.
"""

import os
import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np
import problems
import solver_plain
import wall_time_peer

import mlls_fem as ml

OURS = """
import mlls_fem as ml
from mlls_fem.models import {name}
ml.fit({name}(dim={dim}), tol={tol}, seed={seed}).save("result.npz")
"""
# The peer's mesh, solves and candidate terms.
CASES = {
    "Kink": (128, 800, ml.IndexSet.total_degree(3, 14)),
    "CosineModes": (256, 800, ml.IndexSet.weighted(1 + np.log(np.arange(1, 17)), 7.5)),
}


def seconds_of(folder, *arguments):
    threads = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "OPENTURNS")}
    start = time.perf_counter()
    command = [sys.executable, *map(str, arguments)]
    subprocess.run(command, cwd=folder, env=os.environ | threads, check=True)
    return time.perf_counter() - start


def quickest_solver(name, n, dim):
    problem, y = wall_time_peer.plain_problem(name, n), np.full((1, dim), 0.5)
    solvers = {solver: problem.solver(solver) for solver in solver_plain.SOLVERS}
    return min(solvers, key=lambda s: min(timeit.repeat(lambda: solvers[s](y), number=1)))


def peer(folder, name, n, solves, indices):
    """Its error, the seconds of its solves and of its fit, and its solver."""
    solver, script = quickest_solver(name, n, indices.dim), wall_time_peer.__file__
    solving = seconds_of(folder, script, "solve", name, n, indices.dim, solves, solver)
    np.save(folder / "indices.npy", indices.to_array())
    fitting = seconds_of(folder, script, "fit")
    surrogate = wall_time_peer.as_function(indices.to_array(), np.load(folder / "fit.npy"))
    return problems.l2_error(name, indices.dim, surrogate), solving, fitting, solver


def ours(folder, name, dim, tol, seed):
    seconds = seconds_of(folder, "-c", OURS.format(name=name, dim=dim, tol=tol, seed=seed))
    return problems.l2_error(name, dim, ml.load(folder).surrogate), seconds


def main():
    print("| Problem | Peer's error | Its solves and fit | Our error | Our time | Ratio |")
    print("|---" * 6 + "|")
    for name, (n, solves, indices) in CASES.items():
        with tempfile.TemporaryDirectory() as temporary:
            folder, dim = Path(temporary), indices.dim
            tol, solving, fitting, solver = peer(folder, name, n, solves, indices)
            ours(folder, name, dim, 1e-2, 0)  # warms the form cache
            error, seconds = np.median([ours(folder, name, dim, tol, s) for s in range(5)], axis=0)
        ratio = (solving + fitting) / seconds
        print(
            f"| {name}, d = {dim} | {tol:.1e} | {solving:.0f} s ({solves} at n = {n}, {solver}) + "
            f"{fitting:.1f} s | {error:.1e} | {seconds:.1f} s | {ratio:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
