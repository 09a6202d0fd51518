"""Prescribed values of the solution: Dirichlet conditions and initial guesses."""

import numbers
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import ufl
from ufl.core.expr import Expr

from mlls_fem.fem.forms.components import value_components
from mlls_fem.fem.forms.discretisation import Discretisation
from mlls_fem.fem.forms.normals import Sides, has_normal
from mlls_fem.fem.forms.numpy_coefficients import Sampled, depends_on_inputs
from mlls_fem.fem.forms.regions import Region
from mlls_fem.fem.meshes.mesh_arrays import facets_of_cells
from mlls_fem.fem.runtime.failures import together
from mlls_fem.support.arrays import Floats, Integers


class Dirichlet:
    """Values on regions; the region `None` is the whole domain. Where two meet, the later holds.

    In a user's own solve, callables are called at each update, unless the values are `timeless`.
    """

    def __init__(
        self,
        on: Discretisation,
        data: Mapping[Region, Any] | Mapping[None, Any],
        timeless: bool = False,
    ) -> None:
        if not isinstance(data, Mapping):
            raise TypeError(f"dirichlet must be a dict from regions to values, got {data!r:.80}")
        self._on, self._timeless = on, timeless
        self.parts = [
            Condition(on, space, value, *on.regions.support(region))
            for region, values in data.items()
            for space, value in _components(on.space, values)
        ]
        self.conditions = [part.condition for part in self.parts]
        self.varies = any(part.varies for part in self.parts)
        self.is_constant = all(part.is_number for part in self.parts)
        self.fields = [field for part in self.parts for field in part.fields]

    @cached_property
    def dofs(self) -> Integers:
        """The constrained entries of the solution's array, sorted."""
        dofs = [condition.dof_indices()[0] for condition in self.conditions]
        return np.unique(np.concatenate([np.empty(0, dtype=int), *dofs]))

    def update(self, point: Floats) -> None:
        """Collective. Evaluate the data at these inputs; fields must be up to date."""
        self._on.y.value = point
        with together(self._on.mesh.comm):
            for part in self.parts:
                part.update(point, self._on.present.is_watching and not self._timeless)
        for part in self.parts:
            part.average()

    def values(self) -> Floats:
        """Collective. The data at `dofs`, for the inputs that were set last."""
        self.update(self._on.y.value)
        values = np.zeros_like(self._on.u.x.array)
        for condition in self.conditions:
            condition.set(values)
        return np.asarray(values[self.dofs])


class Condition:
    """One value for one component of the solution, on some entities of the mesh."""

    def __init__(self, on: Discretisation, space: Any, value: Any, dim: int, entities: Any) -> None:
        on.mesh.topology.create_connectivity(dim, on.mesh.topology.dim)
        entities = entities.astype(np.int32)
        self.facets = entities if dim == on.mesh.topology.dim - 1 else entities[:0]
        self.components = value_components(on.space, space)
        own_space = space if space is on.space else space.collapse()[0]
        self._on, self._data = on, dolfinx.fem.Function(own_space)
        if space is on.space:
            nodes = dolfinx.fem.locate_dofs_topological(space, dim, entities)
            self.condition = dolfinx.fem.dirichletbc(self._data, nodes)
        else:
            pairs = dolfinx.fem.locate_dofs_topological((space, own_space), dim, entities)
            self.condition = dolfinx.fem.dirichletbc(self._data, pairs, space)
            nodes = pairs[1] // own_space.dofmap.bs
        if not on.mesh.comm.allreduce(len(nodes)):
            raise ValueError(
                "the element has no degrees of freedom on the region of a Dirichlet condition or "
                "a Reaction; use an integral over s.ds there"
            )
        # Not the entities' cells: a shared node may touch the region only on another rank.
        touching = np.isin(own_space.dofmap.list, nodes).any(axis=1)
        self.cells = np.flatnonzero(touching).astype(np.int32)
        on.watcher.note("prescribed", id(self), (value, own_space.value_shape, dim, self.facets))
        self._value, self.fields, self._sides = value, [], None
        if isinstance(value, Expr):
            self._value, self.varies = on.continued(value, self.cells), on.varies(value)
            self.fields = on.fields_in(self._value)
            if has_normal(value):
                self._sides = _outer_sides(on, self.facets)
                self._value = self._sides.on_cells(self._value)
        else:
            self.varies = not isinstance(value, numbers.Real) and depends_on_inputs(value)
        self.is_number = isinstance(value, numbers.Real)
        self._moves: int | None = None
        self._places: Any = None
        self._values: Floats

    def update(self, point: Floats, may_have_changed: bool) -> None:
        if self._sides is not None:
            self._sum_over_sides(self._sides)
        elif not len(self.cells):
            return
        elif isinstance(self._value, Expr):
            # Every time, as it may hold a constant of the user's, such as the time.
            self._data.interpolate(self._expression, self.cells)
        else:
            anew = self.varies or (may_have_changed and not self.is_number)
            if anew or self._moves != self._on.present.moves:
                self._data.interpolate(lambda x: self._at(x, point, anew), self.cells)
                self._moves = self._on.present.moves

    def average(self) -> None:
        """Collective. At a node that facets share, a value with the normal is their mean."""
        if self._sides is not None:
            for function in (self._data, self._counts):
                function.x.scatter_reverse(dolfinx.la.InsertMode.add)
                function.x.scatter_forward()
            self._data.x.array[:] /= np.maximum(self._counts.x.array, 1)

    def _sum_over_sides(self, sides: Sides) -> None:
        space, values = self._data.function_space, self._data.x.array
        sums, counts = np.zeros_like(values), self._counts.x.array
        counts[:], shape = 0, (-1, space.dofmap.bs)
        for facet, cells in sides:
            on_facet = space.dofmap.dof_layout.entity_closure_dofs(
                space.mesh.topology.dim - 1, facet
            )
            # A cell sets all its nodes, so cells that share one take turns; few, if shuffled.
            cells = np.random.default_rng(0).permutation(cells)
            while len(cells):
                nodes = space.dofmap.list[cells]
                first = np.full(len(values), len(cells))
                np.minimum.at(first, nodes, np.arange(len(cells))[:, None])
                now = (first[nodes] == np.arange(len(cells))[:, None]).all(axis=1)
                self._data.interpolate(self._expression, cells[now])
                taken = nodes[now][:, on_facet].ravel()
                sums.reshape(shape)[taken] += values.reshape(shape)[taken]
                counts.reshape(shape)[taken] += 1
                cells = cells[~now]
        values[:] = sums

    @cached_property
    def _counts(self) -> Any:
        return dolfinx.fem.Function(self._data.function_space)

    @cached_property
    def _expression(self) -> Any:
        points = self._data.function_space.element.interpolation_points
        return self._on.compile_at(self._value, points)

    def _at(self, x: Floats, point: Floats, anew: bool) -> Floats:
        space, value = self._data.function_space, self._value
        places = x[: space.mesh.geometry.dim]
        if not np.array_equal(places, self._places):
            source: Any = (lambda x: value) if isinstance(value, numbers.Real) else value
            self._places, anew = np.array(places), True
            self._sampled = Sampled(source, np.array(places), space.value_shape)
        if anew:
            self._values = self._sampled(point[None]).reshape(-1, x.shape[1])
        return self._values


def _outer_sides(on: Discretisation, facets: Integers) -> Sides:
    mesh = on.mesh
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    owned = facets[facets < mesh.topology.index_map(mesh.topology.dim - 1).size_local]
    outer = np.intersect1d(owned, dolfinx.mesh.exterior_facet_indices(mesh.topology))
    if not mesh.comm.allreduce(len(outer)) or mesh.comm.allreduce(len(owned) - len(outer)):
        raise ValueError("a prescribed value can hold the normal s.n only on the outer boundary")
    return Sides(mesh, np.argwhere(np.isin(facets_of_cells(mesh), outer)))


def _components(space: Any, value: Any) -> Iterator[tuple[Any, Any]]:
    """Pairs of a subspace and its value: a UFL expression or a field. `None` leaves it free."""
    if value is None:
        return
    if isinstance(value, ufl.classes.Zero):
        value = 0
    if isinstance(value, tuple | list | np.ndarray) and _is_piola(space):
        value = ufl.as_vector(list(value))
    if space.ufl_element().is_mixed and isinstance(value, numbers.Real):
        value = [value] * space.num_sub_spaces

    if isinstance(value, tuple | list | np.ndarray):
        if len(value) != space.num_sub_spaces:
            raise ValueError(
                f"a value with {len(value)} components is prescribed for a solution with "
                f"{space.num_sub_spaces or 'a scalar value'}"
            )
        for k, part in enumerate(value):
            yield from _components(space.sub(k), part)
    elif space.ufl_element().is_mixed:
        raise ValueError("a mixed element takes a tuple of values, with None for the free parts")
    elif isinstance(value, numbers.Real):
        yield space, value
    elif isinstance(value, Expr) and value.ufl_shape != space.value_shape:
        raise ValueError(
            f"a value of shape {value.ufl_shape} is prescribed for a solution of shape "
            f"{space.value_shape}"
        )
    else:
        yield space, value


def _is_piola(space: Any) -> bool:
    """Whether the space is vector-valued but has no components, as Raviart-Thomas."""
    return bool(space.value_shape) and not space.num_sub_spaces
