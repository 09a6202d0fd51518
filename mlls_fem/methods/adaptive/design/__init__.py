"""Design matrices: the values of terms at points."""

import functools

import numpy as np

from mlls_fem.methods.adaptive.design import kernels
from mlls_fem.methods.adaptive.design.compiled import Blocks, CompiledDesign, as_products
from mlls_fem.methods.adaptive.design.interface import Design
from mlls_fem.methods.adaptive.design.plain import PlainDesign
from mlls_fem.methods.adaptive.terms import Terms
from mlls_fem.methods.protocol import Crew
from mlls_fem.polynomials.index_sets import IndexSet
from mlls_fem.polynomials.product import ProductInputs
from mlls_fem.support.arrays import Floats

__all__ = ["Cloud", "Design"]

# A matrix this small is formed in less time than it takes to group its terms.
_STORED_ENTRIES = 1 << 16


class Cloud:
    """Points at which many lists of terms will be tried."""

    def __init__(self, inputs: ProductInputs, points: Floats, crew: Crew) -> None:
        self._inputs, self._points, self._crew = inputs, points, crew

    def design(self, terms: Terms) -> Design:
        """The terms must be distinct."""
        count, size = len(self._points), len(terms)
        products = as_products(self._blocks.families, terms) if kernels.are_compiled() else None
        if products is None:
            basis = self._inputs.basis(IndexSet(len(self._inputs), terms))
            return PlainDesign(count, size, lambda rows: basis.evaluate(self._points[rows]))
        design = CompiledDesign(self._blocks, terms, products, self._crew)
        if count * size > _STORED_ENTRIES:
            return design
        return PlainDesign(count, size, design.matrix(np.ones(count)).__getitem__)

    @functools.cached_property
    def _blocks(self) -> Blocks:
        return Blocks(self._inputs, self._points)
