"""Tells whether the arrays that something was computed from have changed since."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np


class Snapshot:
    """Copies of arrays that change in place. Until they are taken, the arrays count as changed."""

    def __init__(self, comm: MPI.Comm, arrays: Sequence[Any]) -> None:
        self._comm, self._arrays = comm, arrays
        self._copies: list[bytes] | None = None

    @classmethod
    def of_forms(cls, mesh: Any, forms: Sequence[Any] = ()) -> "Snapshot":
        """Of all that the forms' values depend on: constants, functions and the mesh's nodes."""
        constants = [constant.value for form in forms for constant in form.constants()]
        functions = [function.x.array for form in forms for function in form.coefficients()]
        return cls(mesh.comm, [*constants, *functions, mesh.geometry.x])

    def take(self) -> "Snapshot":
        self._copies = [array.tobytes() for array in self._arrays]
        return self

    def forget(self) -> None:
        self._copies = None

    def has_changed(self) -> bool:
        """Collective."""
        same = self._copies == [array.tobytes() for array in self._arrays]
        return not same if self._comm.size == 1 else bool(self._comm.allreduce(not same))

    def restore(self) -> None:
        for array, copy in zip(self._arrays, self._copies or (), strict=True):
            array[...] = np.frombuffer(copy, array.dtype).reshape(array.shape)
