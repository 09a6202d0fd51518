"""A coarse mesh of a .geo or STEP file, with the shape that the file describes."""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from mlls_fem.fem.meshes import gmsh_format
from mlls_fem.fem.meshes.curved import gmsh_process
from mlls_fem.fem.meshes.curved.bending import bent, gaps
from mlls_fem.fem.meshes.curved.misfit import Bulges
from mlls_fem.fem.meshes.curved.part import Doubt, Part
from mlls_fem.fem.meshes.curved.shape import Shape
from mlls_fem.fem.meshes.curved.skin import SIDES, members
from mlls_fem.fem.meshes.curved.untangling import Folded, untangled
from mlls_fem.fem.meshes.elements import Block, Elements, assembled
from mlls_fem.fem.meshes.mesh_arrays import MeshArrays, find_rows, number_rows
from mlls_fem.fem.meshes.refinement import oriented
from mlls_fem.support.arrays import Floats, Integers

SUFFIXES = (".geo", ".step", ".stp", ".brep")
# Tried in turn where the file's own mesh sizes are too coarse for its shape.
_EDGES_A_CIRCLE = (12, 20, 32)
_CLOSE_ENOUGH = 1e-4
_NOTE = "The levels converge to the shape in the CAD file."
_NO_GMSH = (
    "a .geo or STEP file needs Gmsh, which cannot be loaded ({}). Install it with "
    'pip install "mlls-fem[gmsh]" or conda install python-gmsh. The wheel needs graphics '
    "libraries; on Debian: apt install libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 "
    "libgomp1. Or mesh the part elsewhere, and pass the .msh file with curved=True"
)
_REMAINDER = (
    "The levels follow the curves and surfaces of the CAD file only so closely as to leave {}, "
    "which the error estimate does not include. Give the file smaller mesh sizes there."
)


def read_cad_file(path: Path) -> Part:
    with _gmsh() as call:
        call("open", str(path))
        for edges in _EDGES_A_CIRCLE:
            with suppress(Folded):
                part = _meshed(call)
                is_close = part.remainder is None or part.remainder.misfit.size < _CLOSE_ENOUGH
                if is_close or edges > _EDGES_A_CIRCLE[0]:
                    return part
            call("follow_curvature", edges)
        return _meshed(call)


def _meshed(call: Callable[..., Any]) -> Part:
    labels, coordinates, found, names = call("mesh")
    blocks = [gmsh_format.block(code, groups, rows) for _, _, code, groups, rows in found]
    mesh, vertex_labels = assembled(Elements(labels, coordinates, blocks, names))
    mesh = oriented(mesh)
    curved = [
        (entity, block) for (_, entity, *_), block in zip(found, blocks, strict=True) if entity
    ]
    beyond = coordinates[labels == vertex_labels[0]][0, mesh.gdim :]
    surfaces = _CadSurfaces(call, mesh, vertex_labels, curved, beyond)
    if not surfaces.entities:
        return Part(mesh, note=_NOTE)
    shape, remainder = untangled(bent(Shape.of(mesh), surfaces)), None
    if (dim := mesh.gdim - 1) in surfaces.entities:
        bulges = Bulges.towards(mesh, surfaces)
        misfit = bulges.misfit(gaps(shape, surfaces, dim), surfaces.owners[dim][:, 1])
        remainder = Doubt(misfit, _REMAINDER)
    return Part(mesh, shape, remainder, _NOTE)


class _CadSurfaces:
    """The `Surfaces` of a CAD model. `beyond` holds the coordinates that a flat mesh drops."""

    def __init__(
        self,
        call: Callable[..., Any],
        mesh: MeshArrays,
        vertex_labels: Integers,
        curved: list[tuple[int, Block]],
        beyond: Floats,
    ) -> None:
        self._call, self._beyond, self.vertices = call, beyond, mesh.vertices
        self.entities: dict[int, Integers] = {}
        self.owners: dict[int, Integers] = {}
        """The dimension and number in the CAD model of what each entity lies on."""
        listed: dict[int, list[tuple[Integers, tuple[int, int]]]] = {1: [], 2: []}
        for entity, block in curved:  # Curves come first, and so keep their edges.
            rows = find_rows(vertex_labels[:, None], block.elements[..., None])
            if block.kind.dim < mesh.gdim and (rows >= 0).all():
                listed[1].append(
                    (rows[:, SIDES[rows.shape[1]]].reshape(-1, 2), (block.kind.dim, entity))
                )
                if block.kind.dim == 2:
                    listed[2].append((rows, (2, entity)))
        for dim, parts in listed.items():
            if parts:
                rows = np.concatenate([rows for rows, _ in parts])
                owners = np.repeat(
                    [owner for _, owner in parts], [len(r) for r, _ in parts], axis=0
                )
                first = np.unique(number_rows(rows), return_index=True)[1]
                self.entities[dim], self.owners[dim] = rows[first], owners[first]

    def project(
        self, dim: int, rows: Integers, corners: Integers, weights: Floats, points: Floats
    ) -> Floats:
        gdim, owners = points.shape[-1], self.owners[dim][rows]
        in_space = np.concatenate([points, np.tile(self._beyond, (*points.shape[:2], 1))], axis=-1)
        for alike in members(owners[:, 0] + 3 * owners[:, 1]):
            feet = self._call("project", *owners[alike[0]].tolist(), in_space[alike])
            in_space[alike] = feet.reshape(len(alike), -1, 3)
        return np.asarray(in_space[..., :gdim])


@contextmanager
def _gmsh() -> Iterator[Callable[..., Any]]:
    """A function that calls the methods of a session in `gmsh_process`."""
    with subprocess.Popen(
        [sys.executable, "-P", gmsh_process.__file__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
    ) as process:

        def call(name: str, *arguments: Any) -> Any:
            assert process.stdin is not None and process.stdout is not None
            try:
                pickle.dump((name, arguments), process.stdin)
                process.stdin.flush()
                answer = pickle.load(process.stdout)
            except (EOFError, BrokenPipeError):
                raise ValueError(f"Gmsh ended early, with status {process.wait()}") from None
            if isinstance(answer, ImportError):
                raise ImportError(_NO_GMSH.format(answer))
            if isinstance(answer, ValueError):
                raise answer
            return answer

        try:
            yield call
        finally:
            process.kill()
