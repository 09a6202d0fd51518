"""A program that meshes a CAD file with Gmsh, and projects points onto its curves and surfaces.

Gmsh has one global session, sets signal handlers and may crash, so it gets a process of its own.
It answers pickled calls on its standard streams, and imports nothing of the package.
"""

import os
import pickle
from typing import Any

import numpy as np

_FLAT = ("Line", "Plane", "Discrete curve", "Discrete surface")
_SAMPLES, _STEPS = 4096, 12


class _Session:
    def __init__(self) -> None:
        import gmsh

        gmsh.initialize(readConfigFiles=False)
        gmsh.option.setNumber("General.Terminal", 0)
        self._gmsh, self._model = gmsh, gmsh.model

    def open(self, path: str) -> None:
        self._gmsh.open(path)
        top = self._model.getEntities(self._model.getDimension())
        if not path.lower().endswith(".geo") and len(top) > 1:
            self._model.occ.removeAllDuplicates()  # Solids that touch must share their faces.
            self._model.occ.synchronize()
        # More threads would give another mesh each time.
        for name in ("General.NumThreads", *(f"Mesh.MaxNumThreads{dim}D" for dim in (1, 2, 3))):
            self._gmsh.option.setNumber(name, 1)
        self._gmsh.option.setNumber("Mesh.ElementOrder", 1)

    def follow_curvature(self, edges_a_circle: int) -> None:
        """Make the next mesh finer than the last where the shape bends."""
        mesh, option = self._model.mesh, self._gmsh.option
        cells = np.concatenate(mesh.getElements(self._model.getDimension())[1])
        # With no least size, Gmsh refines for minutes at the tip of a cone.
        option.setNumber("Mesh.MeshSizeMin", mesh.getElementQualities(cells, "minEdge").min() / 2)
        # The curvature of its own splines is too noisy for the default precision.
        option.setNumber("Mesh.LcIntegrationPrecision", 1e-3)
        own = option.getNumber("Mesh.MeshSizeFromCurvature")
        option.setNumber("Mesh.MeshSizeFromCurvature", max(own, edges_a_circle))

    def mesh(self) -> tuple[Any, ...]:
        """Node labels, their coordinates, blocks of elements, and the names of groups.

        A block is (dimension, curved entity or 0, element type, groups, elements).
        """
        model = self._model
        tdim = model.getDimension()
        if tdim < 1:
            raise ValueError("it holds no curve, surface or volume")
        model.mesh.clear()
        model.mesh.generate(tdim)
        has_groups, has_cell_groups = model.getPhysicalGroups(), model.getPhysicalGroups(tdim)
        names = {(dim, model.getPhysicalName(dim, tag)): tag for dim, tag in has_groups}
        blocks = []
        for dim, entity in model.getEntities():
            groups = model.getPhysicalGroupsForEntity(dim, entity).tolist()
            if dim == tdim and has_cell_groups and not groups:
                continue
            curved = entity * (0 < dim < 3 and model.getType(dim, entity) not in _FLAT)
            codes, labels, nodes = model.mesh.getElements(dim, entity)
            if dim == tdim and not len(codes):
                raise ValueError(f"Gmsh made no cells in its entity {entity} of dimension {dim}")
            for code, some, rows in zip(codes, labels, nodes, strict=True):
                rows = rows.astype(int).reshape(len(some), -1)
                blocks.append((dim, curved, int(code), groups if has_groups else [entity], rows))
        labels, coordinates, _ = model.mesh.getNodes(returnParametricCoord=False)
        named = {key: tag for key, tag in names.items() if key[1]}
        return labels.astype(int), coordinates.reshape(-1, 3), blocks, named

    def project(self, dim: int, entity: int, points: Any) -> Any:
        if dim == 2:
            return np.reshape(self._model.getClosestPoint(2, entity, points.ravel())[0], (-1, 3))
        # For a spline of its own kernel, Gmsh's search takes a thousand times as long as this.
        from scipy.spatial import KDTree

        def at(function: Any, parameters: Any) -> Any:
            return np.reshape(function(1, entity, parameters), (-1, 3))

        points = points.reshape(-1, 3)
        low, high = np.ravel(self._model.getParametrizationBounds(1, entity))
        samples = low + (high - low) * (np.arange(_SAMPLES) + 0.5) / _SAMPLES
        t = samples[KDTree(at(self._model.getValue, samples)).query(points)[1]]
        for _ in range(_STEPS):
            tangents = at(self._model.getDerivative, t)
            misses = points - at(self._model.getValue, t)
            t = np.clip(t + np.vecdot(misses, tangents) / np.vecdot(tangents, tangents), low, high)
        return at(self._model.getValue, t)


def _serve() -> None:
    calls, answers = os.fdopen(0, "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # OpenCASCADE prints.
    session = None
    while calls.peek():
        name, arguments = pickle.load(calls)
        try:
            session = session or _Session()
            answer = getattr(session, name)(*arguments)
        except Exception as error:  # Gmsh raises nothing more specific.
            answer = (ValueError if session else ImportError)(str(error))
        pickle.dump(answer, answers)
        answers.flush()


if __name__ == "__main__":
    _serve()
