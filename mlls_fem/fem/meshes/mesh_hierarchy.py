"""The meshes of all levels, from whatever a user gives as `mesh`."""

import copy
import hashlib
import math
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import dolfinx

from mlls_fem.fem.meshes.curved.part import Part, extent
from mlls_fem.fem.meshes.mesh_arrays import Mesh, MeshArrays, gather
from mlls_fem.fem.meshes.mesh_files import read_mesh_files
from mlls_fem.fem.meshes.refinement import oriented, refined, refined_counts
from mlls_fem.hierarchy.fingerprint import fingerprint

type OneMesh = Mesh | str | os.PathLike[str] | tuple[Any, ...] | list[Any]
"""A mesh, a mesh with its tags, or one or more files."""
type MeshLike = OneMesh | Callable[[int], OneMesh]

_CELLS_BUILT_TO_COUNT = 10_000
_NEGLIGIBLE_SHARE = 1 / 3
"""Of the error that a run claims. A smaller error of the shape gets no warning."""


class MeshHierarchy:
    """One mesh and its uniform refinements, or a user's function from level to mesh.

    The constructor is collective on the meshes that it is given. Nothing else is.
    """

    def __init__(self, source: MeshLike, max_level: int | None = None) -> None:
        self._function = source if callable(source) else None
        self._function_source = None if self._function is None else fingerprint(source)
        self._counts: dict[int, list[int]] = {}
        self._max_level = max_level
        self._degree, self._keeps_padding = 2, False
        self._curved: bool | None = None
        self._parts: dict[int, Part] = {}
        self._straight: dict[int, MeshArrays] = {}
        self._arrays: dict[int, MeshArrays] = {}
        if not callable(source):
            part = _as_part(source)
            self._given = {0: part if part.note else replace(part, mesh=oriented(part.mesh))}
            return
        coarsest = source(0)
        self._given = {0: _as_part(coarsest)}
        if _is_distributed(coarsest):
            if max_level is None:
                raise ValueError(
                    "mesh(level) must build its mesh on MPI.COMM_SELF, since each rank asks for "
                    "the levels that it needs; or give max_level to have all of them built now"
                )
            self._given |= {level: _as_part(source(level)) for level in range(1, max_level + 1)}

    def variants(self, order: int, curved: bool | None) -> Iterator["MeshHierarchy"]:
        """The meshes for elements of this order; then with their padding, if they lost any."""
        for keeps_padding in (False, True):
            meshes = copy.copy(self)
            meshes._shape_for(order, curved, keeps_padding)  # noqa: SLF001
            yield meshes
            if meshes.arrays(0).gdim == self._given[0].mesh.gdim:
                return

    def _shape_for(self, order: int, curved: bool | None, keeps_padding: bool) -> None:
        # Cubic cells leave an error of h^4 in integrals, where cubic elements reach h^6.
        self._degree = order if order < 3 else order + 1
        self._curved, self._keeps_padding = curved, keeps_padding
        self._parts, self._straight, self._arrays = {}, {}, {}

    @property
    def nested(self) -> bool:
        return self._function is None

    def arrays(self, level: int) -> MeshArrays:
        if level not in self._arrays:
            shape, mesh = self._part(0 if self.nested else level).shape, self._unshaped(level)
            self._arrays[level] = mesh if shape is None else shape.applied(mesh, self._degree)
        return self._arrays[level]

    def doubts(self, accuracy: float) -> list[str]:
        """Of the shape that the levels share, if it may matter at this relative accuracy."""
        doubt = None if self._curved is False else self._part(0).doubt
        if doubt is None or doubt.misfit.size <= max(_NEGLIGIBLE_SHARE * accuracy, 1e-12):
            return []
        if not self.nested and self._max_level != 0:
            extents = [extent(self._part(level).mesh) for level in (0, max(1, *self._given))]
            if not math.isclose(*extents, rel_tol=1e-10):  # The function follows the true shape.
                return []
        return [str(doubt)]

    def notes(self) -> list[str]:
        note = self._part(0).note
        return [note] if note else []

    def _part(self, level: int) -> Part:
        if level not in self._given and self._function is not None:
            self._given[level] = _as_part(self._function(level))
        if level not in self._parts:
            part = self._given[level]
            if part.may_be_padded and not self._keeps_padding:
                part = Part(part.mesh.flattened())
            self._parts[level] = part.rounded() if self._curved else part
        return self._parts[level]

    def _unshaped(self, level: int) -> MeshArrays:
        if not self.nested or level == 0:
            part = self._part(level)
            return part.mesh if part.shape is None else part.shape.straight
        if level not in self._straight:
            self._straight[level] = refined(self._unshaped(level - 1))
        return self._straight[level]

    def counts(self, level: int) -> list[int]:
        """The numbers of vertices, edges, ..., cells. Only a function's mesh is built for it."""
        if level not in self._counts:
            if self.nested and level > 0:
                counts = refined_counts(self.arrays(0).cell_type, self.counts(level - 1))
            else:
                topology = self.arrays(level).build(MPI.COMM_SELF).topology
                for dim in range(1, topology.dim):
                    topology.create_entities(dim)
                counts = [topology.index_map(dim).size_local for dim in range(topology.dim + 1)]
            self._counts[level] = counts
        return self._counts[level]

    def estimated_counts(self, level: int) -> list[int]:
        """The same with no large mesh built: a function is taken to go on as it did last."""
        if self.nested or level <= 1:
            return self.counts(level)
        before, last = self.counts(0), self.counts(1)
        for finer in range(2, level + 1):
            if last == refined_counts(self.arrays(0).cell_type, before):
                guess = refined_counts(self.arrays(0).cell_type, last)
            else:
                guess = [count * last[-1] // before[-1] for count in last]
            is_small = max(guess[-1], last[-1]) <= _CELLS_BUILT_TO_COUNT
            before, last = last, self.counts(finer) if is_small else guess
        return last

    def identity(self) -> dict[str, str]:
        mesh, shape = self._given[0].mesh, self._part(0).shape
        digest = hashlib.sha256(repr((mesh.cell_names, mesh.facet_names)).encode())
        digest.update((mesh.vertices if mesh.nodes is None else mesh.nodes).tobytes())
        digest.update(mesh.cells.tobytes())
        for tag, entities in (*mesh.cell_tags.items(), *mesh.facet_tags.items()):
            digest.update(f"{tag} {entities.shape}".encode() + entities.tobytes())
        identity = {"mesh": f"{len(mesh.cells)} {mesh.cell_name} cells, {digest.hexdigest()[:16]}"}
        if shape is not None:
            identity["curved shape"] = shape.identity()
        if self._function_source is not None:
            identity["source of the mesh function"] = self._function_source
        return identity


def _items(source: object) -> list[Any]:
    items = source if isinstance(source, tuple | list) else [source]
    return [item for item in items if item is not None]


def _is_distributed(source: object) -> bool:
    return any(isinstance(p, dolfinx.mesh.Mesh) and p.comm.size > 1 for p in _items(source))


def _as_part(source: Any) -> Part:
    if hasattr(source, "physical_groups"):  # What dolfinx.io.gmsh returns.
        arrays = _as_part((source.mesh, source.cell_tags, source.facet_tags)).mesh
        cell_names, facet_names = (
            {name: group.tag for name, group in source.physical_groups.items() if group.dim == dim}
            for dim in (arrays.tdim, arrays.tdim - 1)
        )
        return Part(replace(arrays, cell_names=cell_names, facet_names=facet_names))
    match _items(source):
        case [dolfinx.mesh.Mesh() as mesh, *tags] if all(hasattr(t, "indices") for t in tags):
            return Part(gather(mesh, tags))
        case [_, *_] as paths if all(isinstance(path, str | os.PathLike) for path in paths):
            return read_mesh_files(paths)
    raise TypeError(
        "mesh must be a DOLFINx mesh, a tuple (mesh, cell_tags, facet_tags), the path of a .msh, "
        ".xdmf, .geo or .step file, or a function from the level to one of these; "
        f"got {source!r:.80}"
    )
