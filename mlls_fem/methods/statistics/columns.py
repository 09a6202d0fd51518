"""The numbers that statistics are taken of: a model's scalars, and the entries of its arrays."""

from dataclasses import dataclass

import numpy as np

from mlls_fem.hierarchy import wide
from mlls_fem.hierarchy.model import Model
from mlls_fem.support.arrays import Floats

NO_FIELDS = (
    "estimate takes scalars and arrays, and no field. Use fit for a whole field, or "
    "fem.PointValue(expression, points) for its values at fixed points"
)


@dataclass(frozen=True)
class Column:
    """`index` is its place among the columns, and `entry` that in its array, if it is in one."""

    index: int
    name: str
    entry: int | None = None

    def __str__(self) -> str:
        return repr(self.name) + ("" if self.entry is None else f"[{self.entry}]")


def field_names(model: Model) -> list[str]:
    kinds = zip(model.outputs or (), model.kinds(), strict=False)
    return [name for name, kind in kinds if isinstance(kind, wide.WideField)]


def columns_of(model: Model, count: int) -> list[Column]:
    """`count` is their number, which matters if the outputs have no names."""
    names = model.outputs or ([f"Q{k + 1}" for k in range(count)] if count > 1 else ["Q"])
    labels = [
        (name, entry)
        for name, kind in zip(names, model.kinds() or [None] * len(names), strict=True)
        if not isinstance(kind, wide.WideField)
        for entry in ([None] if kind is None else range(kind.size(0)))
    ]
    return [Column(index, *label) for index, label in enumerate(labels)]


def without_fields(model: Model, level: int, values: Floats) -> Floats:
    if not wide.has_field(kinds := model.kinds()) or np.isnan(values).all():
        return values[:, : len(columns_of(model, values.shape[1]))]
    parts = zip(kinds, wide.split(kinds, level, values), strict=True)
    return np.hstack([part for kind, part in parts if not isinstance(kind, wide.WideField)])


def by_column(model: Model, sizes: Floats) -> Floats:
    """From one size for each output. An array's entries all get the array's."""
    if not (kinds := model.kinds()):
        return sizes
    counts = [0 if isinstance(k, wide.WideField) else 1 if k is None else k.size(0) for k in kinds]
    return np.repeat(sizes, counts)
