"""Times unsymmetric, nonlinear, mixed and transient problems beside plain DOLFINx, on one core."""

import argparse
import time
from contextlib import suppress
from functools import partial

from mpi4py import MPI  # noqa: F401 (before PETSc)

import numpy as np
from petsc4py import PETSc
from solver import figure, timed
from solver_kinds_problems import ITERATIVE, KINDS, model, plain
from threadpoolctl import threadpool_limits

POINTS = np.random.default_rng(0).uniform(-1, 1, (512, 3))
SECONDS_A_TIMING = 0.15


def first_solves(set_up):
    """The solver that `set_up` returns, and the CPU seconds for that and four solves."""
    start = time.process_time()
    solve = set_up()
    solve(POINTS[:4])
    return solve, time.process_time() - start


def later_solves(solve, least):
    """Milliseconds a solve, and the values. A batch has at least `least` points."""
    milliseconds, values = timed(solve, POINTS[:least], 1)
    if (count := int(1e3 * SECONDS_A_TIMING / milliseconds) // least * least) > least:
        return timed(solve, POINTS[:count], 2)
    return milliseconds, values


def compare(kind, finest):
    """Print a row for each level."""
    # These fill the form cache, so that no time below holds a compilation.
    model(kind).evaluate(0, POINTS[:4])
    plain(kind, 8, kind.solvers[0])(POINTS[:1])
    start = time.process_time()
    ours, solvers = model(kind), kind.solvers
    making = time.process_time() - start
    for level in range(int(np.log2(min(kind.finest, finest) / 8)) + 1):
        n, unknowns = 8 * 2**level, ours.unknowns(level)
        solve, first = first_solves(lambda level=level: partial(ours.evaluate, level))
        first += making * (level == 0)
        milliseconds, values = later_solves(solve, 8 if unknowns < 20_000 else 4)
        firsts, laters = {}, {}
        for name in solvers:
            with suppress(PETSc.Error):  # An iteration that does not converge is no candidate.
                solve, seconds = first_solves(partial(plain, kind, n, name))
                laters[name], firsts[name] = later_solves(solve, 1), seconds
        best = min(laters, key=lambda name: laters[name][0])
        theirs, reference = laters[best]
        count = min(len(values), len(reference))
        difference = np.abs(values[:count] / reference[:count] - 1).max()
        assert difference < 1e-8, f"{kind.name}, n = {n}: the outputs differ by {difference:.1e}"
        print(
            f"| {kind.name} | {n} | {unknowns:,} | {figure(milliseconds)} | {figure(theirs)} "
            f"| {best} | {theirs / milliseconds:.1f} | {kind.target} | {figure(first)} "
            f"| {figure(min(firsts.values()))} | {min(firsts.values()) / first:.1f} "
            f"| {difference:.0e} |",
            flush=True,
        )
        # Past the tiny meshes, only multigrid can catch up from far behind.
        if unknowns > 3000:
            close = [name for name in laters if laters[name][0] < 1.5 * theirs]
            solvers = [name for name in solvers if name in (*close, ITERATIVE[-1])]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--finest", type=int, default=256, help="the largest n")
    parser.add_argument("--only", default="", help="a part of a problem's name")
    arguments = parser.parse_args()
    threadpool_limits(1)
    print(
        "| problem | n | unknowns | ms a solve | plain, ms | its solver | ratio | target "
        f"| set-up and 4 solves, s | plain, s | ratio | difference |\n{'|---' * 12}|"
    )
    for kind in KINDS:
        if arguments.only.lower() in kind.name.lower():
            compare(kind, arguments.finest)


if __name__ == "__main__":
    main()
