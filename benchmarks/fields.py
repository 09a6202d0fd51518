"""Field and array outputs: their honesty, their work, and their time, memory and size.

    python benchmarks/fields.py honesty [--seeds N] [NAME ...]
    python benchmarks/fields.py darcy [--seeds N] [--rtol R]
    python benchmarks/fields.py large UNKNOWNS
    python benchmarks/fields.py points

The problems of `honesty` are in benchmarks/field_problems.py.
"""

import argparse
import bisect
import dataclasses
import functools
import resource
import runpy
import tempfile
import time
from pathlib import Path

from mpi4py import MPI  # Before DOLFINx, whose wheels need it.

import numpy as np
from dolfinx.mesh import create_unit_square
from field_problems import CASES, true_errors
from scipy.stats import qmc
from threadpoolctl import threadpool_limits
from ufl import dot, grad, sin

import mlls_fem as ml
from mlls_fem import fem
from mlls_fem.support.text import number

DEMO = Path(__file__).resolve().parents[1] / "demos/darcy.py"
PLACES = qmc.Sobol(2, seed=0).random(1024)
# The sample counts of a single-level fit that are tried.
COUNTS = np.unique(np.rint(50 * 1.1 ** np.arange(60)).astype(int))


def honesty(arguments):
    print("| Problem | `rtol` | Converged | Within | Median error / tolerance | Largest |")
    print("|---|---|---|---|---|---|")
    everything = []
    for name in arguments.names or CASES:
        case, shares = CASES[name], []
        model = case.build()
        for seed in range(arguments.seeds):
            result = ml.fit(model, rtol=case.rtol, seed=seed)
            if result.converged:
                shares.append(max(true_errors(case, result).values()) / case.rtol)
        everything += shares
        print(_honesty_row(f"{name} | {case.rtol:g}", shares, arguments.seeds), flush=True)
    runs = arguments.seeds * len(arguments.names or CASES)
    print(_honesty_row("All | ", everything, runs))


def _honesty_row(label, shares, runs):
    figures = f"{np.median(shares):.2f} | {max(shares):.2f}" if shares else "- | -"
    return f"| {label} | {len(shares)} of {runs} | {np.sum(np.less_equal(shares, 1))} | {figures} |"


def darcy(arguments):
    """The demo's pressure, beside the same method on one level with the fewest samples that do."""
    demo = runpy.run_path(str(DEMO))
    problem, mesh, inputs = demo["problem"], demo["mesh"], demo["log_k"].inputs

    def model_of(output, **options):
        def one_output(s):
            return dataclasses.replace(problem(s), outputs={"pressure": output(s)})

        return fem.PDEModel(mesh, one_output, inputs, **options)

    whole = model_of(lambda s: fem.Field(s.u))
    at_places, accurate = (model_of(lambda s: fem.PointValue(s.u, PLACES), order=k) for k in (1, 3))
    y = whole.inputs.sample(1000, seed=2020)
    exact = accurate.evaluate(2, y)

    def error(values):
        return np.linalg.norm(values - exact) / np.linalg.norm(exact)

    @functools.cache
    def mesh_error(level):
        return error(at_places.evaluate(level, y))

    @functools.cache
    def single_error(level, count):
        def solve(_, points):
            return at_places.evaluate(level, points)

        one = ml.FunctionModel(solve, inputs, outputs={"p": PLACES}, max_level=0, work=lambda _: 1)
        return error(ml.fit(one, budget=count).surrogate(y))

    def best_single_level(goal):
        """It knows the true errors. Only the two coarsest levels that can reach the goal matter."""
        first = next(level for level in range(8) if mesh_error(level) < goal)
        options = []
        for level in (first, first + 1):
            cheapest = min(options)[0] if options else np.inf
            counts = COUNTS[min(arguments.most, cheapest / whole.work(level)) > COUNTS]
            if len(counts) and single_error(level, counts[-1]) <= goal:
                enough = bisect.bisect(
                    counts, False, key=lambda n, k=level: single_error(k, n) <= goal
                )
                options.append((counts[enough] * whole.work(level), level, counts[enough]))
        return min(options)

    @functools.cache
    def planned(level, degree):
        result = ml.fit(whole, method=ml.SingleLevel(level=level, degree=degree))
        return error(result.surrogate.at(PLACES)(y)), result.work

    def best_planned(goal):
        """`SingleLevel`, with the total degree that the true errors show to be enough."""
        level = next(level for level in range(8) if mesh_error(level) < goal)
        fits = (planned(level, degree) for degree in range(1, 5))
        return next((work for reached, work in fits if reached <= goal), np.nan)

    ml.fit(whole, rtol=10 * arguments.rtol)  # It compiles the forms.
    print(
        "| Seed | Error | Work | Solves | Own time | Best single level | Its work | Ratio "
        "| By total degree |"
    )
    print("|---" * 9 + "|")
    for seed in range(arguments.seeds):
        result = ml.fit(whole, rtol=arguments.rtol, seed=seed)
        reached, solving = error(result.surrogate.at(PLACES)(y)), _solving(result)
        row = f"| {seed} | {reached:.2e} | {result.work:,.0f} | {solving:.1f} s "
        row += f"| {result.seconds - solving:.1f} s "
        if not arguments.no_baseline:
            work, level, count = best_single_level(reached)
            row += f"| level {level}, {count:,} solves | {work:,.0f} | {work / result.work:.1f} "
            row += f"| {number(best_planned(reached) / result.work)} "
        print(row + "|", flush=True)


def plate(outputs, cells=4, **options):
    def problem(s):
        a = s.y["k"] + s.y["wave"] * sin(6 * s.x[0]) + s.y["tilt"] * s.x[1]
        return fem.Problem(
            a * dot(grad(s.u), grad(s.v)) * s.dx == s.v * s.dx,
            dirichlet={"boundary": 0},
            outputs=outputs(s),
        )

    inputs = {"k": ml.Uniform(1, 2), "wave": ml.Uniform(-0.5, 0.5), "tilt": ml.Uniform(0, 1)}
    return fem.PDEModel(create_unit_square(MPI.COMM_SELF, cells, cells), problem, inputs, **options)


def large(arguments):
    """A tolerance that needs a finest level of about so many unknowns. One size a process."""
    level, cells = min(
        ((level, cells) for level in range(3, 10) for cells in (4, 5, 6, 7)),
        key=lambda pair: abs(np.log((pair[1] * 2 ** pair[0]) ** 2 / arguments.unknowns)),
    )
    rtol = 9 / (cells * 2**level) ** 2
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("samples.sqlite", "result.npz", "u.vtu")]
        result = ml.fit(plate(lambda s: {"u": fem.Field(s.u)}, cells), rtol=rtol, store=files[0])
        result.save(files[1])
        start = time.perf_counter()
        ml.load(files[1]).surrogate.write(files[2])
        writing = time.perf_counter() - start
        sizes = ", ".join(f"{file.name} {file.stat().st_size / 1e6:,.0f} MB" for file in files)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(result)
    print("Modes on each level:", *(len(layer.modes) for layer in result.surrogate.layers))
    print(f"Fit {result.seconds:.0f} s, of which {_solving(result):.0f} s in solves.")
    print(f"Loading it and writing the ParaView file: {writing:.1f} s.")
    print(f"Peak memory {memory:.2f} GB. {sizes}.")


def points(_):
    """One value, and 1,089 as one array and as unnamed columns, which are fitted one by one."""
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 33)] * 2), axis=-1).reshape(-1, 2)
    array = plate(lambda s: {"u": fem.PointValue(s.u, grid)})
    models = {
        "One point": plate(lambda s: {"u": fem.PointValue(s.u, (0.5, 0.5))}),
        "1,089 points as an array": array,
        "The same solves as columns": ml.FunctionModel(
            array.evaluate, array.inputs, work=array.work
        ),
    }
    print("| Output | Time | In solves | Work |\n|---|---|---|---|")
    for name, model in models.items():
        # The first fit builds the levels.
        results = [ml.fit(model, rtol=1e-3, seed=seed) for seed in range(4)][1:]
        seconds, solving, work = np.median([(r.seconds, _solving(r), r.work) for r in results], 0)
        print(f"| {name} | {seconds:.2f} s | {solving:.2f} s | {work:,.0f} |", flush=True)


def _solving(result):
    return sum(level.seconds for level in result.levels)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands = parser.add_subparsers(required=True)
    parsers = {run: commands.add_parser(run.__name__) for run in (honesty, darcy, large, points)}
    for run, own in parsers.items():
        own.set_defaults(run=run)
    parsers[honesty].add_argument("names", nargs="*", metavar="NAME")
    parsers[honesty].add_argument("--seeds", type=int, default=10)
    parsers[darcy].add_argument("--seeds", type=int, default=3)
    parsers[darcy].add_argument("--rtol", type=float, default=1e-3)
    parsers[darcy].add_argument("--most", type=int, default=3000, help="a single level's solves")
    parsers[darcy].add_argument("--no-baseline", action="store_true")
    parsers[large].add_argument("unknowns", type=float)
    with threadpool_limits(1):
        (arguments := parser.parse_args()).run(arguments)
