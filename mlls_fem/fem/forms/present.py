"""Keeps a level's fields true while its nodes move and a user's callables change."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from mlls_fem.fem.forms.numpy_coefficients import Field
from mlls_fem.fem.meshes.mesh_arrays import Mesh
from mlls_fem.fem.runtime.failures import together
from mlls_fem.fem.runtime.snapshot import Snapshot
from mlls_fem.support.arrays import Floats


class Present:
    """Collective. It does nothing until it is told to `watch`.

    `moves` counts the changes of the nodes, for whatever else was computed from them.
    """

    def __init__(self, mesh: Mesh, fields: list[Field], point: Floats) -> None:
        self._mesh, self._fields, self._point = mesh, fields, point
        self.is_watching, self.moves = False, 0
        self._rebound: dict[Field, tuple[Any, Any]] = {}

    def watch(self) -> None:
        """Take things as they are now for the start of every sample."""
        self.is_watching, self.moves = True, 1  # The problem itself may have moved the nodes.
        fixed = [field for field in self._fields if not field.varies]
        arrays = [self._mesh.geometry.x, *(field.function.x.array for field in fixed)]
        self._start = Snapshot(self._mesh.comm, arrays).take()
        self._nodes = Snapshot.of_forms(self._mesh).take()
        # A lambda in a loop sees the loop's last value by now. It keeps the values that it was
        # made with, for as long as it does not change again.
        with together(self._mesh.comm):
            for field in fixed:
                made, now = field.function.x.array.copy(), field.evaluate(np.empty((1, 0)))[0]
                if not np.array_equal(made, now):
                    self._rebound[field] = made, now

    def reset(self) -> None:
        if self.is_watching:
            self._start.restore()
            self._notice_move()

    def refresh(self, fields: Iterable[Field]) -> None:
        """Evaluate these fields anew, and all if the nodes have moved."""
        if not self.is_watching:
            return
        has_moved = self._notice_move()
        with together(self._mesh.comm):
            if has_moved and self._rebound:
                raise ValueError(
                    "a function changed after it was given to s.field, so it cannot follow the "
                    "moving nodes; in a loop, bind the loop's variable as in lambda x, k=k: ..."
                )
            for field in self._fields if has_moved else fields:
                field.update(self._point)
                if field in self._rebound:
                    (made, then), values = self._rebound[field], field.function.x.array
                    values[:] = made if np.array_equal(values, then) else values

    def _notice_move(self) -> bool:
        if not self._nodes.has_changed():
            return False
        self._nodes.take()
        self.moves += 1
        for field in self._fields:
            field.forget_places()
        return True
