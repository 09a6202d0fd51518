"""The parts of a vector or mixed function space."""

import math
from typing import Any

import numpy as np

from mlls_fem.support.arrays import Integers


def leaves(space: Any) -> list[Any]:
    """The subspaces that have none of their own: one for each field."""
    parts = [space.sub(k) for k in range(space.num_sub_spaces)]
    return [leaf for part in parts for leaf in leaves(part)] or [space]


def fields_of_unknowns(space: Any) -> tuple[Integers, int]:
    """The field of each entry of a function's array, and the number of fields."""
    index_map, parts = space.dofmap.index_map, leaves(space)
    fields = np.zeros((index_map.size_local + index_map.num_ghosts) * space.dofmap.bs, dtype=int)
    for field, leaf in enumerate(parts[1:], 1):
        fields[leaf.dofmap.list] = field
    return fields, len(parts)


def value_components(space: Any, subspace: Any) -> slice:
    """Where the subspace's value lies in the flattened value of the whole space."""
    start = 0
    for index in subspace.component():
        start += sum(math.prod(space.sub(k).value_shape) for k in range(index))
        space = space.sub(index)
    return slice(start, start + math.prod(subspace.value_shape))
