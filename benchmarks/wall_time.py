"""Whole processes on one core: mlls-fem beside OpenTURNS over a plain `LinearProblem` loop.

    python benchmarks/wall_time.py [--seeds N] [PROBLEM ...]

The peer goes first, as an expert would set it up: elements of high order on a mesh that is just
fine enough, its quickest direct solver, Sobol' points and a basis that suits the problem. It uses
LARS where most coefficients vanish, and else least squares, which is far quicker. It has two
processes, because OpenTURNS and DOLFINx's wheel clash in one. Its true error is then our
tolerance. Caches are warm and mesh files exist for both. Only we pay for Darcy's modes.
"""

import argparse
import functools
import sys
import timeit
from dataclasses import dataclass

import numpy as np
import solver_plain
import timed_models
import timing
import wall_time_peer
import wall_time_problems

import mlls_fem as ml

OURS = """
import timed_models, mlls_fem as ml
model = timed_models.build({name!r}, {dim}, {order}, {mesh!r})
ml.fit(model, tol={tol}, seed={seed}).save("result.npz")
"""


@dataclass(frozen=True)
class Case:
    """The peer's elements, mesh, solves and candidate terms, and then our elements and mesh.

    The candidates are those of least weighted degree. A mesh is a number of squares a side, or
    for Cookies the size of a cell.
    """

    order: int
    mesh: float
    solves: int
    weights: np.ndarray
    terms: int
    our_order: int
    our_mesh: float | None = None
    method: str = "least squares"


CASES = {
    "Kink": Case(2, 24, 2500, np.ones(3), 2300, our_order=2, method="LARS"),
    "CosineModes": Case(3, 24, 4000, 1 + np.log(np.arange(1, 17)), 2000, our_order=2),
    "Darcy": Case(2, 6, 8000, 1 + np.log(np.arange(1, 21)) / 3, 1200, our_order=1),
    "Cookies": Case(2, 0.03, 4000, np.array([3, 2, 3, 2, 2, 3, 2, 3]), 1500, 2, our_mesh=0.08),
}


def candidates(case):
    degree = 1.0
    while len(indices := ml.IndexSet.weighted(case.weights.tolist(), degree)) < case.terms:
        degree *= 1.02
    return indices


def quickest_solver(problem, y):
    names = [name for name in solver_plain.SOLVERS if name != solver_plain.ITERATIVE]
    solvers = {name: functools.partial(problem.solver(name), y) for name in names}
    return min(solvers, key=lambda name: min(timeit.repeat(solvers[name], number=1)))


def peer(name, case):
    """Its error, the seconds of its solves and of its fit, and its solver."""
    dim, indices = len(case.weights), candidates(case)
    mesh = timing.cookies_mesh(case.mesh) if name == "Cookies" else case.mesh
    problem = wall_time_problems.build(name, case.order, mesh)
    if name == "Darcy":
        problem.modes = timed_models.log_permeability(dim)[1].modes(problem.places)
        np.save(timing.FOLDER / "modes.npy", problem.modes)
    np.save(timing.FOLDER / "indices.npy", indices.to_array())
    solver = quickest_solver(problem, np.full((1, dim), -0.5))
    script = sys.executable, wall_time_peer.__file__
    timing.run(*script, "solve", name, case.order, mesh, dim, 1, solver)  # warms the caches
    timing.run(sys.executable, "-c", "import openturns")
    solving, _ = timing.run(*script, "solve", name, case.order, mesh, dim, case.solves, solver)
    fitting, _ = timing.run(*script, "fit", name, case.method)
    marginal = {"Darcy": ml.Normal(), "Cookies": ml.Uniform(-0.99, -0.2)}.get(name, ml.Uniform())
    basis = ml.FunctionModel(max, [marginal] * dim).inputs.basis(indices)
    coefficients = np.load(timing.FOLDER / "fit.npy")
    error = timing.l2_error(name, dim, lambda y: basis.evaluate(y) @ coefficients)
    return error, solving, fitting, solver


def ours(name, case, tol, seed):
    dim, mesh = len(case.weights), case.our_mesh and str(timing.cookies_mesh(case.our_mesh))
    script = OURS.format(name=name, dim=dim, order=case.our_order, mesh=mesh, tol=tol, seed=seed)
    seconds, _ = timing.run(sys.executable, "-c", script)
    result = ml.load(timing.FOLDER)
    if not result.converged:
        raise RuntimeError(f"{name} did not converge: {result.message}")
    return timing.l2_error(name, dim, result.surrogate), seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", choices=list(CASES))
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    print(
        "| Problem | Peer | Its error | Its solves + fit | Our elements | Our error | Our time "
        "| Ratio |\n" + "|---" * 8 + "|"
    )
    for name in options.problems or CASES:
        case = CASES[name]
        tol, solving, fitting, solver = peer(name, case)
        ours(name, case, 5 * tol, 0)  # warms the caches
        runs = [ours(name, case, tol, seed) for seed in range(options.seeds)]
        error, seconds = np.median(runs, axis=0)
        mesh = f"h = {case.mesh}" if name == "Cookies" else f"n = {case.mesh}"
        print(
            f"| {name}, d = {len(case.weights)} | P{case.order}, {mesh}, {case.solves:,} solves, "
            f"{solver}, {case.method} | {tol:.1e} | {solving:.1f} s + {fitting:.1f} s "
            f"| P{case.our_order} "
            f"| {error:.1e} | {seconds:.1f} s | {(solving + fitting) / seconds:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
