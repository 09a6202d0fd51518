"""Dirichlet conditions whose data may depend on the inputs."""

import numbers
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import ufl

from mlls_fem.arrays import Floats, Integers
from mlls_fem.fem.discretisation import Discretisation
from mlls_fem.fem.failures import together
from mlls_fem.fem.fields import Sampled, depends_on_inputs
from mlls_fem.fem.regions import Region


class Dirichlet:
    """All conditions of one equation. Where regions meet, the later one holds."""

    def __init__(self, on: Discretisation, data: Mapping[Region, Any]) -> None:
        if not isinstance(data, Mapping):
            raise TypeError(f"dirichlet must be a dict from regions to values, got {data!r:.80}")
        self._on = on
        self._parts = [
            _Condition(on, space, value, *on.regions.support(region))
            for region, values in data.items()
            for space, value in _components(on.space, values)
        ]
        self.conditions = [part.condition for part in self._parts]
        self.varies = any(part.varies for part in self._parts)

    @cached_property
    def dofs(self) -> Integers:
        """The constrained entries of the solution's array, sorted."""
        dofs = [condition.dof_indices()[0] for condition in self.conditions]
        return np.unique(np.concatenate([np.empty(0, dtype=int), *dofs]))

    def update(self, point: Floats) -> None:
        """Collective. Evaluate the data at these inputs; fields must be up to date."""
        self._on.y.value = point
        with together(self._on.mesh.comm):
            for part in self._parts:
                part.update(point)

    def values(self) -> Floats:
        """The data at `dofs`, for the inputs that were set last."""
        self.update(self._on.y.value)
        values = np.zeros_like(self._on.u.x.array)
        for condition in self.conditions:
            condition.set(values)
        return np.asarray(values[self.dofs])


class _Condition:
    """One value for one component of the solution, on some facets or vertices."""

    def __init__(
        self, on: Discretisation, space: Any, value: Any, dim: int, entities: Integers
    ) -> None:
        topology = on.mesh.topology
        topology.create_connectivity(dim, topology.dim)
        entities = entities.astype(np.int32)
        if space is on.space:
            self._data = dolfinx.fem.Function(space)
            dofs = dolfinx.fem.locate_dofs_topological(space, dim, entities)
            self.condition = dolfinx.fem.dirichletbc(self._data, dofs)
        else:
            self._data = dolfinx.fem.Function(space.collapse()[0])
            spaces = space, self._data.function_space
            pairs = dolfinx.fem.locate_dofs_topological(spaces, dim, entities)
            self.condition, dofs = dolfinx.fem.dirichletbc(self._data, pairs, space), pairs[1]
        if not on.mesh.comm.allreduce(len(dofs)):
            raise ValueError(
                f"the element {space.ufl_element()} has no degrees of freedom on the region of a "
                "Dirichlet condition; impose the condition in the weak form"
            )
        self._comm, self._shape = on.mesh.comm, space.value_shape
        # A shared degree of freedom may touch the region only on another rank.
        touching = np.isin(self._data.function_space.dofmap.list, self._blocks(dofs, space, on))
        self._cells = np.flatnonzero(touching.any(axis=1)).astype(np.int32)
        self._value = value
        if isinstance(value, ufl.core.expr.Expr):
            self._value = on.continued(value)
            self.varies = on.varies(value)
        else:
            self.varies = not isinstance(value, numbers.Real) and depends_on_inputs(value)
        self._is_set = False

    def _blocks(self, dofs: Any, space: Any, on: Discretisation) -> Any:
        return dofs if space is on.space else dofs // self._data.function_space.dofmap.bs

    def update(self, point: Floats) -> None:
        if isinstance(self._value, ufl.core.expr.Expr):
            # Always, as it may hold a user's own constant, such as the time.
            self._data.interpolate(self._expression, self._cells)
        elif self.varies or not self._is_set:
            self._data.interpolate(lambda x: self._at(x, point), self._cells)
            self._is_set = True

    @cached_property
    def _expression(self) -> Any:
        space = self._data.function_space
        # Adding a zero that knows the mesh lets expressions of constants alone compile.
        return dolfinx.fem.Expression(
            self._value, space.element.interpolation_points, comm=self._comm
        )

    def _at(self, x: Floats, point: Floats) -> Floats:
        if isinstance(self._value, numbers.Real):
            return np.full((int(np.prod(self._shape)), x.shape[1]), float(self._value))
        if not hasattr(self, "_sampled"):
            gdim = self._data.function_space.mesh.geometry.dim
            self._sampled = Sampled(self._value, np.array(x[:gdim]), self._shape)
        return np.asarray(self._sampled(point[None])[0].reshape(int(np.prod(self._shape)), -1))


def _components(space: Any, value: Any) -> Iterator[tuple[Any, Any]]:
    """Pairs of a subspace and its value. `None` leaves a component free."""
    element = space.ufl_element()
    if isinstance(value, ufl.core.expr.Expr):
        if value.ufl_shape != space.value_shape and value.ufl_shape != (space.num_sub_spaces,):
            raise ValueError(
                f"a Dirichlet value has shape {value.ufl_shape}, but the solution has shape "
                f"{space.value_shape}"
            )
        if isinstance(value, ufl.classes.ScalarValue | ufl.classes.Zero):
            value = 0.0 if value.ufl_shape else float(value)
    if isinstance(value, numbers.Real) and element.is_mixed:
        value = [value] * space.num_sub_spaces
    if isinstance(value, tuple | list | np.ndarray | ufl.classes.ListTensor):
        if len(value) != space.num_sub_spaces:
            raise ValueError(
                f"a Dirichlet value has {len(value)} components, but the solution has "
                f"{space.num_sub_spaces or 1}"
            )
        for k, part in enumerate(value):
            yield from _components(space.sub(k), part)
    elif value is not None:
        yield space, value
