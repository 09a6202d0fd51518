"""The meshes of all levels, from whatever a user gives as `mesh`."""

import hashlib
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import dolfinx

from mlls_fem.fem.meshes.mesh_arrays import Mesh, MeshArrays, gather
from mlls_fem.fem.meshes.mesh_files import read_mesh_files
from mlls_fem.fem.meshes.refinement import oriented, refined, refined_counts
from mlls_fem.hierarchy.fingerprint import fingerprint

type OneMesh = Mesh | str | os.PathLike[str] | tuple[Any, ...] | list[Any]
"""A mesh, a mesh with its tags, or one or more files."""
type MeshLike = OneMesh | Callable[[int], OneMesh]

_CELLS_BUILT_TO_COUNT = 10_000


class MeshHierarchy:
    """One mesh and its uniform refinements, or a user's function from level to mesh.

    The constructor is collective on the meshes that it is given. Nothing else is.
    """

    def __init__(self, source: MeshLike, max_level: int | None = None) -> None:
        self._function = source if callable(source) else None
        self._function_source = None if self._function is None else fingerprint(source)
        self._counts: dict[int, list[int]] = {}
        if not callable(source):
            self._arrays = {0: oriented(_as_arrays(source))}
            return
        coarsest = source(0)
        self._arrays = {0: _as_arrays(coarsest)}
        if _is_distributed(coarsest):
            if max_level is None:
                raise ValueError(
                    "mesh(level) must build its mesh on MPI.COMM_SELF, since each rank asks for "
                    "the levels that it needs; or give max_level to have all of them built now"
                )
            self._arrays |= {level: _as_arrays(source(level)) for level in range(1, max_level + 1)}

    @property
    def nested(self) -> bool:
        return self._function is None

    def arrays(self, level: int) -> MeshArrays:
        if level not in self._arrays:
            if self._function is None:
                self._arrays[level] = refined(self.arrays(level - 1))
            else:
                self._arrays[level] = _as_arrays(self._function(level))
        return self._arrays[level]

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
        mesh = self.arrays(0)
        digest = hashlib.sha256(repr((mesh.cell_names, mesh.facet_names)).encode())
        digest.update((mesh.vertices if mesh.nodes is None else mesh.nodes).tobytes())
        digest.update(mesh.cells.tobytes())
        for tag, entities in (*mesh.cell_tags.items(), *mesh.facet_tags.items()):
            digest.update(f"{tag} {entities.shape}".encode() + entities.tobytes())
        identity = {"mesh": f"{len(mesh.cells)} {mesh.cell_name} cells, {digest.hexdigest()[:16]}"}
        if self._function_source is not None:
            identity["source of the mesh function"] = self._function_source
        return identity


def _parts(source: object) -> list[Any]:
    parts = source if isinstance(source, tuple | list) else [source]
    return [part for part in parts if part is not None]


def _is_distributed(source: object) -> bool:
    return any(isinstance(p, dolfinx.mesh.Mesh) and p.comm.size > 1 for p in _parts(source))


def _as_arrays(source: Any) -> MeshArrays:
    if hasattr(source, "physical_groups"):  # What dolfinx.io.gmsh returns.
        arrays = _as_arrays((source.mesh, source.cell_tags, source.facet_tags))
        cell_names, facet_names = (
            {name: group.tag for name, group in source.physical_groups.items() if group.dim == dim}
            for dim in (arrays.tdim, arrays.tdim - 1)
        )
        return replace(arrays, cell_names=cell_names, facet_names=facet_names)
    match _parts(source):
        case [dolfinx.mesh.Mesh() as mesh, *tags] if all(hasattr(t, "indices") for t in tags):
            return gather(mesh, tags)
        case [_, *_] as paths if all(isinstance(path, str | os.PathLike) for path in paths):
            return read_mesh_files(paths)
    raise TypeError(
        "mesh must be a DOLFINx mesh, a tuple (mesh, cell_tags, facet_tags), the path of a .msh "
        f"or .xdmf file, or a function from the level to one of these; got {source!r:.80}"
    )
