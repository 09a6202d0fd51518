"""A whole field as an output."""

from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl

from mlls_fem.approximation.fields.element import Element
from mlls_fem.approximation.fields.geometry import Geometry
from mlls_fem.approximation.fields.space import NodalSpace, NormName
from mlls_fem.fem.forms.discretisation import Discretisation, Expr
from mlls_fem.fem.forms.regions import Region, Regions
from mlls_fem.fem.forms.watcher import Watcher
from mlls_fem.fem.outputs.nodal import Nodal, compacted, geometry_of
from mlls_fem.fem.outputs.probe import Probe
from mlls_fem.support.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class Field:
    """A scalar, vector or tensor UFL expression on a region's cells, by default all.

    Its error is measured in the L2 norm over the inputs and the region. With `norm="H1"` that of
    its gradient counts as well.
    """

    expression: Expr
    region: Region | None = None
    _: KW_ONLY
    norm: NormName = "L2"

    def __post_init__(self) -> None:
        if self.norm not in ("L2", "H1"):
            raise ValueError(f'the norm of a Field must be "L2" or "H1", got {self.norm!r}')
        is_boundary = isinstance(self.region, str) and self.region == "boundary"
        if is_boundary or isinstance(self.region, ufl.Measure):
            raise ValueError(
                "the region of a Field is one of cells: a tag, a name or a locator. For values "
                "along a boundary, give fem.PointValue many points, or use the surrogate's at(x)"
            )


class FieldProbe(Probe):
    """The values at the nodes, in an order that does not depend on the ranks.

    `cells` are the region's, as rows of the mesh's arrays.
    """

    def __init__(self, on: Discretisation, output: Field) -> None:
        self._on, self._norm = on, output.norm
        on.regions.cells(output.region)  # So that the meshes are fitted to the region's edge.
        # Variants of a level alter regions, but their fields must stay comparable.
        local = Regions(on.mesh, on.arrays, Watcher()).cells(output.region)
        self._local = local[local < on.mesh.topology.index_map(on.mesh.topology.dim).size_local]
        self._nodal = Nodal(on, "a Field", output.expression, local)
        if output.norm == "H1" and not self._nodal.is_continuous:
            raise ValueError(
                'norm="H1" needs a field that is continuous, and this one may jump between cells: '
                "it holds a derivative, a condition, a s.field or a discontinuous element"
            )
        self._fields = on.fields_in(self._nodal.expression)
        gathered = self._gathered(np.asarray(on.mesh.topology.original_cell_index)[self._local])
        self.cells, self._order = np.sort(gathered), np.argsort(gathered)
        # Now, before a sample moves the nodes.
        self._geometry: Geometry | None = None
        if on.mesh.comm.size == 1:
            self._geometry = geometry_of(on, self._local[self._order])

    @property
    def size(self) -> int:
        return len(self._sources) * int(np.prod(self._nodal.shape))

    def space(self) -> NodalSpace:
        """For a level on one rank."""
        assert self._geometry is not None
        nodal = self._nodal
        return NodalSpace(self._geometry, nodal.element, self._nodes, nodal.shape, self._norm)

    def __call__(self) -> Floats:
        return self._at_nodes(self._gathered(self._nodal(self._local)))

    def of_solutions(self, solutions: Floats) -> Floats | None:
        return None if self._unknowns is None else solutions[:, self._unknowns]

    @cached_property
    def _unknowns(self) -> Integers | None:
        entries = self._nodal.unknowns(self._local)
        return None if entries is None else self._at_nodes(entries)

    @cached_property
    def _nodes(self) -> Any:
        element, vertices = self._nodal.element, self._on.arrays.cells[self.cells]
        if not self._nodal.is_continuous:
            count = len(element.steps)
            return np.arange(len(vertices) * count, dtype=np.int32).reshape(-1, count)
        if element.degree == 1:
            return compacted(vertices)[1]
        # A node is a mean of vertices with whole weights, the same from every cell. With a random
        # name for each vertex, the weighted sum names the node.
        hats = Element(element.cell, 1).values(element.points)
        weights = np.rint(hats * element.degree**element.tdim).astype(np.uint64)
        names = np.random.default_rng(0).integers(2**64, size=vertices.max() + 1, dtype=np.uint64)
        _, first, nodes = np.unique(names[vertices] @ weights.T, True, True)
        return np.argsort(np.argsort(first)).astype(np.int32)[nodes].reshape(len(vertices), -1)

    @cached_property
    def _sources(self) -> Integers:
        """For each node, its place among the gathered cells' nodes."""
        nodes = self._nodes
        sources = np.empty(nodes.max() + 1, np.intp)
        sources[nodes] = nodes.shape[1] * self._order[:, None] + np.arange(nodes.shape[1])
        return sources

    def _at_nodes[T: np.generic](self, by_cell: np.typing.NDArray[T]) -> np.typing.NDArray[T]:
        return by_cell.reshape(-1, by_cell.shape[2])[self._sources].ravel()

    def _gathered[T: np.generic](self, local: np.typing.NDArray[T]) -> np.typing.NDArray[T]:
        comm = self._on.mesh.comm
        return local if comm.size == 1 else np.concatenate(comm.allgather(local))
