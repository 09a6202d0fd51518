"""What a whole random field adds to a solve, beside a field of a single mode.

python benchmarks/random_fields.py
"""

import math
import time

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import create_unit_cube, create_unit_interval, create_unit_square
from threadpoolctl import threadpool_limits
from timed_models import flow

from mlls_fem import fem

MESHES = [
    (create_unit_interval(MPI.COMM_SELF, 4), [4, 10]),
    (create_unit_square(MPI.COMM_SELF, 4, 4), [1, 3, 6]),
    (create_unit_cube(MPI.COMM_SELF, 4, 4, 4), [0, 2]),
]


class OneMode:
    def at(self, x):
        return lambda y: np.outer(y[:, 0], np.sin(5 * x[0]))


def seconds(model, level):
    y = model.inputs.sample(max(math.ceil(5e4 / model.work(level)), 8))
    model.evaluate(level, -y[:1])
    start = time.process_time()
    model.evaluate(level, y)
    return (time.process_time() - start) / len(y)


def main():
    print("| Space | Inputs | Set-up | Unknowns | Fast path | General path |\n" + "|---" * 6 + "|")
    for mesh, levels in MESHES:
        start = time.process_time()
        field = fem.RandomField(mesh, length=0.3, nu=0.5)
        setup = time.process_time() - start
        for level in levels:
            cells = []
            for fast in (True, False):
                models = [flow(mesh, k, field.inputs, fast=fast) for k in (field, OneMode())]
                whole, single = (seconds(model, level) for model in models)
                cells.append(f"{1e3 * whole:.3g} ms, {whole / single:.2f} times")
            print(
                f"| {mesh.topology.dim}D | {len(field.inputs)} | {setup:.1f} s "
                f"| {models[0].unknowns(level):,} | {' | '.join(cells)} |",
                flush=True,
            )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
