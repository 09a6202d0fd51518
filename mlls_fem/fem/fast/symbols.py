"""The symbolic work on an equation, which is done once for all levels whose forms are alike."""

import functools
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from mlls_fem.fem.fast.kernels import Inputs, Kernel, Loop, expression_kernel, form_kernels
from mlls_fem.fem.fast.separation import On, Separation, scalar_form
from mlls_fem.fem.fast.slots import Slots, quadrature_element
from mlls_fem.fem.forms.discretisation import Expr
from mlls_fem.fem.forms.ellipticity import diffusion_matrices, may_diffuse
from mlls_fem.fem.forms.equation import Equation
from mlls_fem.fem.forms.transplant import terminals_of
from mlls_fem.support.arrays import Floats


class Diffusion(NamedTuple):
    """Each component's diffusion matrix, without its zeros, on the points of an element."""

    matrices: list[dict[tuple[int, int], Expr]]
    element: Any
    indicators: dict[Expr, int]
    """The functions in the matrices that are 1 on a subdomain, with its number."""


class Symbols:
    """In the terms of the first level that had these forms: the matrix's, then the vector's."""

    def __init__(self, equation: Equation) -> None:
        on = equation.on
        self._forms, self.terminals = equation.forms, terminals_of(equation.forms)
        self._element, self.domain = on.space.ufl_element(), on.mesh.ufl_domain()
        self.separation = Separation(on.y, {f.function for f in on.fields if f.varies})
        self.kernels = functools.cache(lambda number: form_kernels(self._forms[number]))
        self.slots = functools.cache(lambda number: Slots(self._forms[number], self.separation))
        self.kernel_at_points = functools.cache(self._kernel_at_points)

    @functools.cached_property
    def diffusion(self) -> Diffusion:
        bilinear = self._forms[0]
        integrals = bilinear.integrals_by_type("cell") if may_diffuse(self._element) else ()
        terms = {i: k for i in integrals if (k := diffusion_matrices(i, bilinear)) is not None}
        if not terms:
            return Diffusion([], None, {})
        # A field has values only at its own quadrature points.
        finest = max(
            terms,
            key=lambda integral: (
                On.FIELD in self.separation.depends(terms[integral]),
                integral.metadata()["quadrature_degree"],
            ),
        )
        indicators, parts = {}, []
        for integral, part in terms.items():
            if integral.subdomain_id() != "everywhere":
                inside: Expr = ufl.Coefficient(_cell_space(self.domain))
                indicators[inside] = integral.subdomain_id()
                part = ufl.conditional(inside > 0.5, part, 0 * part)
            parts.append(part)
        total: Expr = sum(parts)
        matrices: list[dict[tuple[int, int], Expr]] = [{} for _ in range(total.ufl_shape[0])]
        for c, i, j in np.ndindex(total.ufl_shape):
            if not isinstance(entry := scalar_form(total[c, i, j]), ufl.classes.Zero):
                matrices[c][i, j] = entry
        return Diffusion(matrices, quadrature_element(finest), indicators)

    def _kernel_at_points(self, expressions: tuple[Expr, ...], element: Any) -> Kernel:
        return expression_kernel(ufl.as_vector(list(expressions)), element.custom_quadrature()[0])


class Binding:
    """An equation on one level, with its `Symbols`."""

    def __init__(self, equation: Equation) -> None:
        self.equation, self.on, self.forms = equation, equation.on, equation.forms
        self.cells, terminals = len(self.on.space.dofmap.list), terminals_of(self.forms)
        self.fields = [f for f in self.on.fields if f.varies and f.function in set(terminals)]
        roles = {self.on.y: "y", self.on.u: "u"} | {f.function: "field" for f in self.fields}
        first = {terminal: place for place, terminal in enumerate(terminals)}
        key = (
            *("" if form.empty() else form.signature() for form in equation.original.forms),
            *((roles.get(terminal), first[terminal]) for terminal in terminals),
        )
        if key not in self.on.shared:
            self.on.shared[key] = Symbols(equation)
        self.symbols: Symbols = self.on.shared[key]
        self._own = dict(zip(self.symbols.terminals, terminals, strict=True))

    def own(self, terminal: Expr) -> Any:
        """This level's counterpart of a constant or a function in the symbols."""
        return self._own.get(terminal, terminal)

    def kernels(self, kernels: list[Kernel]) -> list[Kernel]:
        return [kernel.reading(self.own) for kernel in kernels]

    def inputs(self, points: Floats) -> Inputs:
        """What the kernels of the forms as they stand need for these samples."""
        return {self.on.y: points} | {f.function: f.evaluate(points) for f in self.fields}

    def at_points(self, expressions: tuple[Expr, ...], element: Any) -> Loop:
        """A loop over all cells, for the values at the element's points."""
        kernel = self.symbols.kernel_at_points(expressions, element)
        return Loop(kernel.reading(self.own), self.on.mesh, None, {})

    def diffusion(self) -> Diffusion:
        diffusion = self.symbols.diffusion
        for symbol, subdomain in diffusion.indicators.items():
            cells = dict(self.forms[0].integrals_by_type("cell")[0].subdomain_data())[subdomain]
            inside = self._own[symbol] = fem.Function(fem.functionspace(self.on.mesh, ("DG", 0)))
            inside.x.array[inside.function_space.dofmap.list[cells]] = 1
        return diffusion


def _cell_space(domain: Any) -> ufl.FunctionSpace:
    return ufl.FunctionSpace(domain, basix.ufl.element("DG", domain.ufl_cell().cellname, 0))
