"""The outer normal in expressions, which DOLFINx evaluates on cells and so without one."""

from collections.abc import Iterator

import basix
import dolfinx
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type

from mlls_fem.fem.forms.discretisation import Expr
from mlls_fem.fem.meshes.mesh_arrays import Mesh
from mlls_fem.support.arrays import Integers


def has_normal(expression: Expr) -> bool:
    return bool(extract_type(expression, ufl.FacetNormal))


class Sides:
    """Facets as rows (cell, local facet), gone through by one local facet at a time."""

    def __init__(self, mesh: Mesh, rows: Integers) -> None:
        self._mesh, self._rows = mesh, rows
        self._normals = basix.cell.facet_outward_normals(mesh.basix_cell())
        self._reference = dolfinx.fem.Constant(mesh, np.zeros(mesh.topology.dim))

    def on_cells(self, expression: Expr) -> Expr:
        """The expression with the normal of the local facet whose turn it is."""
        normal = ufl.JacobianInverse(self._mesh).T * self._reference
        unit = normal / ufl.sqrt(ufl.dot(normal, normal))
        return ufl.replace(expression, {ufl.FacetNormal(self._mesh): unit})

    def __iter__(self) -> Iterator[tuple[int, Integers]]:
        """Each local facet, with the cells that have it among the rows."""
        for facet, normal in enumerate(self._normals):
            self._reference.value = normal
            if len(cells := self._rows[self._rows[:, 1] == facet, 0]):
                yield facet, cells.astype(np.int32)
