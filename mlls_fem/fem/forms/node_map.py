"""Random geometry: a map of the mesh's nodes that depends on the inputs."""

from typing import Any

import numpy as np

from mlls_fem.fem.forms.numpy_coefficients import FieldLike, Sampled, depends_on_inputs
from mlls_fem.fem.meshes.mesh_arrays import Mesh
from mlls_fem.fem.runtime.failures import Failure, together
from mlls_fem.support.arrays import Floats


class NodeMap:
    def __init__(self, mesh: Mesh, source: FieldLike) -> None:
        try:
            depends_on_inputs(source)
        except TypeError:
            raise TypeError(
                f"geometry must be a NumPy function f(x, y), got {source!r:.80}"
            ) from None
        self._mesh, gdim = mesh, mesh.geometry.dim
        x = np.array(mesh.geometry.x[:, :gdim].T)
        x.flags.writeable = False
        self._places = Sampled(source, x, (gdim,))
        element: Any = mesh.ufl_domain().ufl_coordinate_element()  # type: ignore[union-attr]
        self._slopes = element.basix_element.tabulate(1, element.basix_element.points)[1:, :, :, 0]
        self._unmoved = self._jacobians()

    def move(self, point: Floats) -> None:
        """Collective."""
        with together(self._mesh.comm):
            places = self._places(point[None])[0]
            if not np.isfinite(places).all():
                raise Failure("the geometry has values that are NaN or infinite")
            self._mesh.geometry.x[:, : len(places)] = places.T
            # DOLFINx integrates with |det J|, so it would not notice.
            if not (np.linalg.det(self._unmoved @ self._jacobians().swapaxes(-1, -2)) > 0).all():
                raise Failure("the geometry flattens a cell or turns it inside out")

    def _jacobians(self) -> Floats:
        """At each node of each cell: (cells, nodes, tdim, gdim)."""
        geometry = self._mesh.geometry
        nodes = geometry.x[:, : geometry.dim][geometry.dofmaps[0]]
        return np.asarray(self._slopes.swapaxes(0, 1) @ nodes[:, None])
