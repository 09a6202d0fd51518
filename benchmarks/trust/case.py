"""A problem with its exact answer, and what the problems share."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

QUADRILATERAL, HEXAHEDRON = mesh.CellType.quadrilateral, mesh.CellType.hexahedron


@dataclass(frozen=True)
class Case:
    """`exact` maps points (n, d) to the outputs, (n,) or (n, q)."""

    model: object
    exact: Callable
    rtol: float

    def errors(self, surrogate):
        """Each output's true L2 error over its tolerance. An output that is zero has none."""
        y, exact = self._answers
        errors = np.linalg.norm(surrogate(y).reshape(exact.shape) - exact, axis=0)
        norms = np.linalg.norm(exact, axis=0)
        return errors[norms > 0] / norms[norms > 0] / self.rtol

    @cached_property
    def _answers(self):
        y = self.model.inputs.sample(10_000, seed=987)
        return y, self.exact(y).reshape(len(y), -1)


def interval(cells):
    return mesh.create_unit_interval(MPI.COMM_SELF, cells)


def square(cells, *kind):
    return mesh.create_unit_square(MPI.COMM_SELF, cells, cells, *kind)


def rectangle(low, high, cells, *kind):
    return mesh.create_rectangle(MPI.COMM_SELF, [low, high], cells, *kind)


def cube(cells, *kind):
    return mesh.create_unit_cube(MPI.COMM_SELF, cells, cells, cells, *kind)


def at(axis, *places):
    return lambda x: np.isclose(x[axis][:, None], places, rtol=1e-9, atol=1e-12).any(axis=1)


def gauss(count, low=0.0, high=1.0):
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return low + (high - low) * (nodes + 1) / 2, (high - low) * weights / 2


def cad_file(text):
    folder = tempfile.TemporaryDirectory()
    path = Path(folder.name, "part.geo")
    path.write_text(f'SetFactory("OpenCASCADE");\n{text}\n')
    _FOLDERS.append(folder)
    return str(path)


_FOLDERS = []
