"""Design matrices: the values of terms at points."""

import functools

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


class Cloud:
    """Points at which many lists of terms will be tried."""

    def __init__(self, inputs: ProductInputs, points: Floats, crew: Crew) -> None:
        self._inputs, self._points, self._crew = inputs, points, crew

    def design(self, terms: Terms) -> Design:
        """The terms must be distinct."""
        if kernels.are_compiled() and (products := as_products(self._blocks.families, terms)):
            return CompiledDesign(self._blocks, terms, products, self._crew)
        return PlainDesign(self._inputs.basis(IndexSet(len(self._inputs), terms)), self._points)

    @functools.cached_property
    def _blocks(self) -> Blocks:
        return Blocks(self._inputs, self._points)
