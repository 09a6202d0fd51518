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
from mlls_fem.fem.forms.numpy_coefficients import Sampled, depends_on_inputs
from mlls_fem.fem.forms.regions import Region
from mlls_fem.fem.runtime.failures import together
from mlls_fem.support.arrays import Floats, Integers


class Dirichlet:
    """Values on regions; the region `None` is the whole domain. Where two meet, the later holds."""

    def __init__(self, on: Discretisation, data: Mapping[Region, Any] | Mapping[None, Any]) -> None:
        if not isinstance(data, Mapping):
            raise TypeError(f"dirichlet must be a dict from regions to values, got {data!r:.80}")
        self._on = on
        self.parts = [
            Condition(on, space, value, *on.regions.support(region))
            for region, values in data.items()
            for space, value in _components(on.space, values)
        ]
        self.conditions = [part.condition for part in self.parts]
        self.varies = any(part.varies for part in self.parts)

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
                part.update(point)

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
        self._value = on.continued(value, self.cells) if isinstance(value, Expr) else value
        self.varies = on.varies(value) if isinstance(value, Expr) else depends_on_inputs(value)
        self._sampled: Sampled | None = None

    def update(self, point: Floats) -> None:
        if not len(self.cells):
            return
        if isinstance(self._value, Expr):
            # Every time, as it may hold a constant of the user's, such as the time.
            self._data.interpolate(self._expression, self.cells)
        elif self.varies or self._sampled is None:
            self._data.interpolate(lambda x: self._at(x, point), self.cells)

    @cached_property
    def _expression(self) -> Any:
        points = self._data.function_space.element.interpolation_points
        return self._on.compile_at(self._value, points)

    def _at(self, x: Floats, point: Floats) -> Floats:
        space = self._data.function_space
        if self._sampled is None:
            places = np.array(x[: space.mesh.geometry.dim])
            self._sampled = Sampled(self._value, places, space.value_shape)
        return self._sampled(point[None]).reshape(-1, x.shape[1])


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
        yield space, lambda x: value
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
