"""Forces and fluxes through a boundary, from the residual.

For the exact solution, Green's formula makes the weak form's terms over the cells, tested with any
w, equal to the flux through the boundary weighted by w. Taken for the discrete solution, with a w
that vanishes a cell away from the region, this converges at twice the order of its gradient.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import ufl

from mlls_fem.fem.forms.dirichlet import Dirichlet
from mlls_fem.fem.forms.discretisation import Discretisation, Expr
from mlls_fem.fem.forms.equation import Equation
from mlls_fem.fem.forms.regions import Region
from mlls_fem.fem.meshes.mesh_arrays import facets_of_cells
from mlls_fem.fem.outputs.probe import Probe, Stated, only_one
from mlls_fem.support.arrays import Booleans, Integers


@dataclass(frozen=True, eq=False)
class Reaction:
    """The flux into the domain through a region of the boundary, or the force on the body there.

    It is the integral of (flux . n) . direction, where flux is the factor of `grad(s.v)` in the
    weak form: k grad(u), or the stress. `direction` is written as a Dirichlet value is, such as
    `(1, 0)` or `((1, 0), None)`; a scalar solution needs none.
    """

    region: Region
    direction: Any = None


class ReactionProbe(Probe):
    def __init__(self, on: Discretisation, output: Reaction) -> None:
        direction = 1 if output.direction is None and not on.u.ufl_shape else output.direction
        self._on, self._direction = on, Dirichlet(on, {output.region: direction})
        if not self._direction.parts:
            raise ValueError("the Reaction of a vector or mixed solution needs a direction")
        self._w = dolfinx.fem.Function(on.space)
        self._form: Any = None

    def bind(self, stated: Stated) -> None:
        equation = only_one(stated, "Reaction")
        if not isinstance(equation, Equation):
            raise ValueError("a Reaction needs a weak form, given to Problem or to s.solver")
        subdomains: dict[str, list[tuple[int, Any]]] = {}
        integrals = []
        for integral, entities in self._integrals(equation):
            if entities is not None:
                known = subdomains.setdefault(integral.integral_type(), [])
                known.append((len(known) + 1, entities.astype(np.int32).ravel()))
                integral = integral.reconstruct(subdomain_id=len(known), subdomain_data=known)
            integrals.append(integral)
        self._form = ufl.Form(integrals)

    def __call__(self) -> float:
        if self._form is None:
            self.bind(())
        self._w.x.array[self._direction.dofs] = self._direction.values()
        return float(self._on.mesh.comm.allreduce(dolfinx.fem.assemble_scalar(self._compiled)))

    @cached_property
    def _compiled(self) -> Any:
        return dolfinx.fem.form(self._form)

    def _integrals(self, equation: Equation) -> Iterator[tuple[ufl.Integral, Integers | None]]:
        """Each with its cells or its rows (cell, local facet), or `None` to leave them as they are.

        Where w reaches past the region's end, the flux there is taken off: as the weak form gives
        it, or from the solution's gradient where that boundary has Dirichlet data too.
        """
        on, w, v = self._on, self._w, ufl.TestFunction(self._on.space)
        near = np.unique(np.concatenate([part.cells for part in self._direction.parts]))
        near = near[near < on.mesh.topology.index_map(on.mesh.topology.dim).size_local]
        neighbours = list(self._neighbours(equation.dirichlet, near))
        for integral in equation.residual.integrals():
            kind, integrand = integral.integral_type(), integral.integrand()
            inside = dict(integral.subdomain_data()).get(integral.subdomain_id())
            if kind == "exterior_facet":
                for held, sides in neighbours:
                    if not held.all():
                        free = ufl.replace(integrand, {v: _masked(w, ~held)})
                        yield integral.reconstruct(free), _common(sides, inside)
                continue
            tested = integral.reconstruct(ufl.replace(integrand, {v: w}))
            if kind != "cell":
                yield tested, None
                continue
            cells = near if inside is None else np.intersect1d(near, inside)
            yield tested, cells
            for held, sides in neighbours:
                sides = sides[np.isin(sides[:, 0], cells)]
                if held.any() and (flux := self._flux(integrand, _masked(w, held))) != 0:
                    flux = on.continued(-flux, np.unique(sides[:, 0]))
                    yield integral.reconstruct(flux, "exterior_facet"), sides

    def _neighbours(
        self, dirichlet: Dirichlet, cells: Integers
    ) -> Iterator[tuple[Booleans, Integers]]:
        """The cells' other outer facets, grouped by the components that have Dirichlet data."""
        mesh = self._on.mesh
        facets = facets_of_cells(mesh)[cells]
        mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
        outer = dolfinx.mesh.exterior_facet_indices(mesh.topology)
        rows, local = np.nonzero(
            np.isin(facets, np.setdiff1d(outer, self._direction.parts[0].facets))
        )
        held = np.zeros((len(rows), np.prod(self._w.ufl_shape, dtype=int)), dtype=bool)
        for part in dirichlet.parts:
            held[np.isin(facets[rows, local], part.facets), part.components] = True
        for group in np.unique(np.concatenate(mesh.comm.allgather(held)), axis=0):
            yield group, np.column_stack([cells[rows], local])[(held == group).all(axis=1)]

    def _flux(self, integrand: Expr, w: Expr) -> Expr:
        v, n = ufl.TestFunction(self._on.space), ufl.FacetNormal(self._on.mesh)
        twice = ufl.grad(ufl.grad(v))
        return ufl.replace(
            integrand,
            {
                v: ufl.zero(*v.ufl_shape),
                ufl.grad(v): ufl.outer(w, n),
                twice: ufl.zero(*twice.ufl_shape),
            },
        )


def _masked(w: Expr, kept: Booleans) -> Expr:
    if kept.all():
        return w
    return ufl.elem_mult(w, ufl.as_tensor(kept.reshape(w.ufl_shape).astype(int).tolist()))


def _common(sides: Integers, others: Integers | None) -> Integers:
    if others is None:
        return sides
    code = [8, 1]  # No cell has as many facets.
    return np.asarray(sides[np.isin(sides @ code, np.reshape(others, (-1, 2)) @ code)])
