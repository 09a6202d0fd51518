"""A field of `s.field`, told its level and which of the model's inputs are its own."""

from dataclasses import dataclass
from typing import Any

from mlls_fem.fem.meshes.mesh_arrays import Mesh
from mlls_fem.fem.random_fields.karhunen_loeve import Evaluator
from mlls_fem.fem.random_fields.random_field import RandomField
from mlls_fem.support.arrays import Floats


@dataclass(frozen=True)
class BoundField:
    field: Any
    level: int
    inputs: slice

    def at(self, x: Floats) -> Evaluator:
        field = self.field
        evaluate = field.at(x, self.level) if isinstance(field, RandomField) else field.at(x)
        return lambda y: evaluate(y[:, self.inputs])


def bound(field: Any, mesh: Mesh, level: int, inputs: slice | None, dim: int) -> Any:
    """For a model of `dim` inputs. It is the field itself, if that needs to be told nothing."""
    if inputs is not None and not (isinstance(inputs, slice) and hasattr(field, "at")):
        raise TypeError(
            "inputs must be a slice such as slice(2, None), and is for a field with a method "
            "at(x); a function f(x, y) picks its own inputs from y"
        )
    if not isinstance(field, RandomField):
        return field if inputs is None else BoundField(field, level, inputs)
    if (given := len(range(dim)[inputs or slice(None)])) != len(field.inputs):
        raise ValueError(
            f"the RandomField takes {len(field.inputs)} inputs, but was given {given}; put its "
            "inputs among the model's, and name their place with s.field(field, inputs=slice(...))"
        )
    if level == 0 and mesh.comm.size == 1:
        field.check_mesh(mesh.geometry.x[mesh.geometry.dofmaps[0], : mesh.geometry.dim])
    return BoundField(field, level, inputs or slice(None))
