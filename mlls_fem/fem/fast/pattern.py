"""How unknowns are numbered, and where a matrix keeps its entries.

A matrix is one row of numbers: its lower triangle, and then, unless it is symmetric, the mirror
image of its upper triangle in the same pattern. That one's diagonal is not used.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from basix import ElementFamily
from scipy import sparse

from mlls_fem.fem.fast.native import Indices, NotApplicable, indices, routine
from mlls_fem.support.arrays import Floats, Integers


@dataclass(frozen=True)
class Pattern:
    """A lower triangle by sorted rows, so that each row ends with its diagonal entry."""

    start: Indices
    column: Indices

    @classmethod
    def of(cls, symmetric: sparse.csr_array) -> "Pattern":
        rows = np.repeat(indices(np.arange(symmetric.shape[0])), np.diff(symmetric.indptr))
        kept = np.flatnonzero(symmetric.indices <= rows)
        lower = _ones(np.searchsorted(kept, symmetric.indptr), symmetric.indices[kept])
        lower.sort_indices()
        return cls(indices(lower.indptr), indices(lower.indices))

    @property
    def size(self) -> int:
        return len(self.start) - 1

    @property
    def entries(self) -> int:
        return len(self.column)

    @property
    def row(self) -> Indices:
        return np.repeat(indices(np.arange(self.size)), np.diff(self.start))

    def leading(self, size: int) -> "Pattern":
        """The first rows and columns, whose entries are the first entries."""
        return Pattern(self.start[: size + 1], self.column[: self.start[size]])

    def ones(self) -> sparse.csr_array:
        return _ones(self.start, self.column)

    def mirrored(self) -> sparse.csr_array:
        """Both triangles, each entry holding one more than its place in the lower one."""
        places = np.arange(1, self.entries + 1)
        lower = sparse.csr_array((places, self.column, self.start), shape=(self.size, self.size))
        return lower.maximum(lower.T)

    def locate(self, cells: Indices, upper: int) -> Indices:
        """For each row of unknowns, the places of its element matrix, or of its lower triangle."""
        count, width = cells.shape
        places = np.empty((count, width**2 if upper else width * (width + 1) // 2), dtype=np.intc)
        routine("graphs.c", "locate")(count, width, cells, self.start, self.column, upper, places)
        return places


class Numbering:
    """A space's dofs with the free ones first, so that their system is a leading block."""

    def __init__(self, space: Any, fixed: Integers) -> None:
        block = space.dofmap.bs
        self.size = space.dofmap.index_map.size_local * space.dofmap.index_map_bs
        is_free = np.ones(self.size, dtype=bool)
        is_free[fixed] = False
        order = np.arange(self.size)
        if is_lagrange(space.ufl_element()):
            order = (block * _sweep_order(space)[:, None] + np.arange(block)).ravel()
        self.free = order[is_free[order]]
        self.place = np.empty(self.size, dtype=np.intc)
        self.order = np.concatenate([self.free, fixed])
        self.place[self.order] = np.arange(self.size)
        nodes = space.dofmap.list
        self.cells = indices(self.place.reshape(-1, block)[nodes].reshape(len(nodes), -1))

    @cached_property
    def pattern(self) -> Pattern:
        count, width = self.cells.shape
        if count * width**2 > np.iinfo(np.intc).max:
            raise NotApplicable("the matrix is too large for 32-bit indices")
        incidence = _ones(np.arange(count + 1) * width, self.cells.ravel(), self.size)
        return Pattern.of(incidence.T.tocsr() @ incidence)

    def minus_product(self, loads: Floats, matrices: Floats, upper: int, x: Floats) -> Floats:
        """loads - A x in the free rows. `x` has all unknowns, or only the fixed ones."""
        free, first = len(self.free), self.size - x.shape[1]
        whole = np.zeros((len(loads), self.size))
        whole[:, first:] = x
        result, pattern = np.array(loads[:, :free], order="C"), self.pattern
        sizes = upper, free, self.size, first, len(loads)
        routine("assembly.c", "subtract_product")(
            pattern.start, pattern.column, *sizes, matrices, matrices.shape[1], whole, result
        )
        return result


def is_lagrange(element: Any) -> bool:
    """Whether the unknowns are a continuous function's values at nodes, as multigrid needs."""
    if element.is_mixed or element.element_family != ElementFamily.P or element.discontinuous:
        return False
    return bool(element.basix_element.interpolation_is_identity and not element.is_symmetric)


def _sweep_order(space: Any) -> Integers:
    """The nodes in the order of a slanted front, which makes Gauss-Seidel sweeps fast.

    Rows then repeat their shape, and on a lattice none has to wait for the one just before it.
    """
    x = space.tabulate_dof_coordinates()
    x -= x.min(axis=0)
    x *= 2**19 / x.max()
    front, height, depth = np.rint([x @ [1, 2, 4], x[:, 1], x[:, 2]]).astype(np.int64)
    return np.argsort(front << 40 | depth << 20 | height, kind="stable")


def _ones(
    start: Indices | Integers, column: Indices, columns: int | None = None
) -> sparse.csr_array:
    shape = (len(start) - 1, len(start) - 1 if columns is None else columns)
    return sparse.csr_array((np.ones(len(column), dtype=bool), column, indices(start)), shape=shape)
