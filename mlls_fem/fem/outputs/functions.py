"""A field surrogate's values as a DOLFINx function."""

from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
from numpy.typing import ArrayLike

from mlls_fem.approximation.fields.element import Element
from mlls_fem.approximation.fields.geometry import Geometry
from mlls_fem.approximation.fields.surrogate import FieldSurrogate
from mlls_fem.approximation.surrogate import Surrogate
from mlls_fem.fem.meshes.mesh_arrays import Mesh, MeshArrays, equispaced
from mlls_fem.fem.outputs.nodal import compacted


def to_function(field: Surrogate, values: ArrayLike, mesh: Mesh | None = None) -> Any:
    """A DOLFINx `Function` with these values at the field's points, such as `field.mean`.

    It lives on the finest mesh of the fit, which is built on `MPI.COMM_SELF`. To use several in
    one form, give the first one's `mesh` for the others.
    """
    if not isinstance(field, FieldSurrogate):
        raise TypeError(f'expected the surrogate of a field, as from .output("u"); got {field!r}')
    space, cell = field.space, field.space.element.cell
    checked = space.checked(values, "the values")
    mesh = _built(space.geometry) if mesh is None else mesh
    cells = np.asarray(mesh.topology.original_cell_index)
    if not _is_of(mesh, space.geometry):
        raise ValueError("mesh must be that of another function of this field, from to_function")
    element = basix.ufl.element(
        "Lagrange",
        cell,
        space.element.degree,
        shape=checked.shape[1:] or None,
        discontinuous=not space.is_continuous,
    )
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element), name=field.outputs[0])
    to_dofs = space.element.values(np.asarray(function.function_space.element.interpolation_points))
    by_cell = to_dofs @ checked.reshape(space.count, -1)[space.nodes[cells]]
    function.x.array.reshape(-1, by_cell.shape[2])[function.function_space.dofmap.list] = by_cell
    return function


def _built(geometry: Geometry) -> Mesh:
    element = geometry.element
    used, cells = compacted(_corners(geometry))
    nodes = None
    if element.degree > 1:
        points = equispaced(basix.CellType[element.cell], element.degree).points
        order = element.node_at(np.rint(points * element.degree).astype(int))
        nodes = geometry.x[geometry.cells[:, order]]
    arrays = MeshArrays(element.cell, geometry.x[used], cells, degree=element.degree, nodes=nodes)
    return arrays.build(MPI.COMM_SELF)


def _corners(geometry: Geometry) -> Any:
    element = geometry.element
    return geometry.cells[:, element.node_at(Element(element.cell, 1).steps * element.degree)]


def _is_of(mesh: Mesh, geometry: Geometry) -> bool:
    corners = geometry.x[_corners(geometry)]
    own = mesh.geometry.x[mesh.geometry.dofmaps[0][:, : corners.shape[1]], : geometry.gdim]
    return np.array_equal(own, corners)
