"""Outputs with a fixed number of values: a series, a profile, or values at many points."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy
from numpy.typing import ArrayLike

from mlls_fem.approximation.fields.geometry import Places, outside
from mlls_fem.fem.forms.discretisation import Discretisation, Expr
from mlls_fem.fem.forms.numpy_coefficients import Field
from mlls_fem.fem.outputs.nodal import Nodal, geometry_of
from mlls_fem.fem.outputs.probe import Probe, Stated
from mlls_fem.fem.runtime.failures import Failure
from mlls_fem.hierarchy.wide import SAME_LENGTH
from mlls_fem.support.arrays import Floats


class Computed(Probe):
    """A user's function. Without coordinates, its first value shows whether it is an array."""

    def __init__(
        self, function: Callable[[], ArrayLike], coordinates: Floats | None = None
    ) -> None:
        self._function, self.coordinates = function, coordinates
        self.is_known = coordinates is not None

    def __call__(self) -> float | Floats:
        returned = self._function()
        try:
            value = np.array(returned, dtype=float) if np.ndim(returned) else float(returned)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            raise TypeError(
                f"the function of {self.label} must return a number or a list of numbers, "
                f"got {returned!r:.60}"
            ) from None
        count = np.size(value)
        if count != 1 and (np.ndim(value) != 1 or not count):
            raise ValueError(
                f"the function of {self.label} returned the shape {np.shape(value)}; expected a "
                "number, or an array with one axis"
            )
        if not self.is_known:
            self.is_known, self.coordinates = True, np.arange(float(count)) if count > 1 else None
        if count != self.size:
            raise ValueError(
                f"the function of {self.label} returned {count} values where {self.size} were "
                f"expected. {SAME_LENGTH}"
            )
        return value


class Listed(Probe):
    """Scalar outputs as the entries of one array."""

    def __init__(self, probes: Sequence[Probe], coordinates: Floats) -> None:
        self._probes, self.coordinates = probes, coordinates

    def reads(self, field: Field) -> bool:
        return any(probe.reads(field) for probe in self._probes)

    def bind(self, stated: Stated) -> None:
        for probe in self._probes:
            probe.bind(stated)

    def __call__(self) -> Floats:
        values = np.hstack([probe() for probe in self._probes])
        if len(values) != self.size:
            raise ValueError(f"each entry in the list of {self.label} must be one number")
        return values

    def of_solutions(self, solutions: Floats) -> Floats | None:
        quick = [probe.of_solutions(solutions) for probe in self._probes]
        columns = [column for column in quick if column is not None]
        return np.column_stack(columns) if len(columns) == len(quick) else None


class AtPoints(Probe):
    """A scalar expression at many points, by one sparse product."""

    def __init__(self, on: Discretisation, expression: Expr, points: Floats) -> None:
        self._on, self._points, self.coordinates = on, points, points
        self._nodal = Nodal(on, "PointValue", expression, on.regions.cells(None))
        self._fields = on.fields_in(self._nodal.expression)
        self._locate()

    def __call__(self) -> Floats:
        if self._moves != self._on.present.moves:
            try:
                self._locate()
            except ValueError as complaint:
                raise Failure(f"after the nodes have moved, {complaint}") from None
        return self._summed(self._sampling @ self._nodal(self._cells).ravel())

    def of_solutions(self, solutions: Floats) -> Floats | None:
        return None if self._of_unknowns is None else (self._of_unknowns @ solutions.T).T

    @cached_property
    def _of_unknowns(self) -> Any:
        if (entries := self._nodal.unknowns(self._cells)) is None:
            return None
        matrix, shape = self._sampling, (self.size, len(self._on.u.x.array))
        return scipy.sparse.csr_array(
            (matrix.data, entries.ravel()[matrix.indices], matrix.indptr), shape
        )

    def _locate(self) -> None:
        """Collective. Where cells meet, a point takes their mean."""
        on, points, comm = self._on, self._points, self._on.mesh.comm
        owned = np.arange(on.mesh.topology.index_map(on.mesh.topology.dim).size_local)
        geometry = geometry_of(on, owned)
        places = Places(owned, owned, np.zeros((0, on.arrays.tdim)), np.zeros(0))
        if len(owned):
            places = geometry.locate(points)
        least = np.full(len(points), np.inf)
        least[places.rows] = places.misses
        comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
        if (is_outside := least > 2 * on.gap).any():
            corners = np.concatenate(comm.allgather(geometry.corners()))
            raise ValueError(outside(points[is_outside.argmax()], corners))
        places = places.chosen(places.misses == least[places.rows])
        counts = self._summed(np.bincount(places.rows, minlength=len(points)))
        weights = self._nodal.element.values(places.reference) / counts[places.rows, None]
        self._cells, numbers = np.unique(places.cells, return_inverse=True)
        local = weights.shape[1]
        where = places.rows.repeat(local), (local * numbers[:, None] + np.arange(local)).ravel()
        shape = len(points), local * len(self._cells)
        self._sampling = scipy.sparse.csr_array((weights.ravel(), where), shape)
        self._moves = on.present.moves

    def _summed(self, values: Any) -> Floats:
        return np.asarray(self._on.mesh.comm.allreduce(values))
