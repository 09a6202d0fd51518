"""Processes on one thread for own_time.py and wall_time.py, and the errors of what they fit."""

import functools
import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import problems
import timed_models

_SCRATCH = tempfile.TemporaryDirectory()
FOLDER = Path(_SCRATCH.name)


def run(*command):
    """The seconds and the output of a process in FOLDER. Its bytecode is kept, as if installed."""
    environment = {
        **os.environ,
        **{f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "OPENTURNS")},
        "PYTHONPATH": str(Path(__file__).resolve().parent),
        "PYTHONDONTWRITEBYTECODE": "",
    }
    environment.setdefault("PYTHONPYCACHEPREFIX", str(FOLDER / "bytecode"))
    start = time.perf_counter()
    output = subprocess.check_output([*map(str, command)], cwd=FOLDER, env=environment, text=True)
    return time.perf_counter() - start, output


def cookies_mesh(size):
    """A file of curved triangles. The discs are tagged 1 to 8, the source 9 and the rest 10."""
    import gmsh

    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    shapes = gmsh.model.occ
    centres = [(a, b) for b in (0.2, 0.5, 0.8) for a in (0.2, 0.5, 0.8) if (a, b) != (0.5, 0.5)]
    parts = [shapes.addDisk(a, b, 0, 0.13, 0.13) for a, b in centres]
    parts.append(shapes.addRectangle(0.4, 0.4, 0, 0.2, 0.2))
    square = shapes.addRectangle(0, 0, 0, 1, 1)
    whole, *pieces = shapes.fragment([(2, square)], [(2, part) for part in parts])[1]
    shapes.synchronize()
    inner = [piece[0] for piece in pieces]
    for tag, (_, surface) in enumerate([*inner, *(set(whole) - set(inner))], start=1):
        gmsh.model.addPhysicalGroup(2, [surface], tag)
    for option, value in {"MeshSizeMin": size, "MeshSizeMax": size, "ElementOrder": 2}.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    gmsh.model.mesh.generate(2)
    gmsh.write(str(path := FOLDER / f"cookies-{size}.msh"))
    gmsh.finalize()
    return path


@functools.cache
def reference(name, dim):
    """Fixed random points, and the response there from far more accurate elements."""
    if name == "Darcy":
        model, level, count = timed_models.darcy(dim, order=2), 2, 4000
    elif name == "Cookies":
        model, level, count = timed_models.cookies(cookies_mesh(0.025), order=3), 0, 300
    else:
        return problems.reference(name, dim)
    y = model.inputs.sample(count, seed=2020)
    return y, model.evaluate(level, y)


def l2_error(name, dim, surrogate):
    y, exact = reference(name, dim)
    return float(np.sqrt(np.mean((surrogate(y) - exact) ** 2)))
