"""All that a problem may name as an output, and its probe on a level."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from numpy.typing import ArrayLike

from mlls_fem.approximation.fields.geometry import as_places
from mlls_fem.fem.forms.discretisation import Discretisation
from mlls_fem.fem.outputs.arrays import AtPoints, Computed, Listed
from mlls_fem.fem.outputs.field import Field, FieldProbe
from mlls_fem.fem.outputs.probe import Probe
from mlls_fem.fem.outputs.scalars import PointValue, Scalar, scalar_expression, scalar_probe
from mlls_fem.hierarchy.wide import SAME_LENGTH, checked_coordinates

# So few are probed one by one for the error of lying between nodes. Among more, that evens out.
_FEW_POINTS = 8


@dataclass(frozen=True, eq=False)
class Array:
    """Many values as one output, with the time or the place of each.

    `values` is a function with no arguments, a list of scalar outputs, or a `PointValue` with many
    points. Its error is the root mean square over the entries.
    """

    values: Callable[[], ArrayLike] | Sequence[Scalar | Callable[[], float]] | PointValue
    coordinates: ArrayLike


type Output = Scalar | Callable[[], ArrayLike] | Array | Field


def probe(on: Discretisation, output: Output) -> Probe:
    if isinstance(output, Field):
        return FieldProbe(on, output)
    if isinstance(output, Array):
        return _with_coordinates(on, output)
    if isinstance(output, PointValue) and np.ndim(output.point) == 2:
        points = as_places(output.point, on.mesh.geometry.dim)
        if len(points) > _FEW_POINTS:
            return AtPoints(on, scalar_expression(output), points)
        return Listed([probe(on, PointValue(output.expression, x)) for x in points], points)
    if (scalar := scalar_probe(on, output)) is not None:
        return scalar
    if callable(output) and not isinstance(output, ufl.core.expr.Expr):
        return Computed(output)
    hint = ". For the whole field, write fem.Field(...)" * isinstance(output, ufl.core.expr.Expr)
    raise TypeError(
        "an output must be an integral such as s.u * s.dx, a PointValue, a Maximum, a Reaction, an "
        f"Eigenvalue, a Field, an Array, or a function with no arguments; got {output!s:.80}{hint}"
    )


def _with_coordinates(on: Discretisation, output: Array) -> Probe:
    coordinates = checked_coordinates("an Array", output.coordinates)
    if isinstance(output.values, list | tuple):
        entries = [probe(on, entry) for entry in output.values]
        made: Probe = Listed(entries, np.arange(float(len(entries))))
    else:
        made = probe(on, output.values)  # type: ignore[arg-type]
    if isinstance(made, Computed):
        return Computed(output.values, coordinates)  # type: ignore[arg-type]
    if made.coordinates is None:
        raise TypeError(
            "the values of an Array must be a function with no arguments, a list of scalar "
            f"outputs, or a PointValue with many points; got {output.values!s:.80}"
        )
    if made.size != len(coordinates):
        raise ValueError(
            f"an Array has {made.size} values and {len(coordinates)} coordinates. {SAME_LENGTH}"
        )
    made.coordinates = coordinates
    return made
