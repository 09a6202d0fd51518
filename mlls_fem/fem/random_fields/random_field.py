"""A Gaussian random field that is not truncated: each level adds the modes that its mesh resolves.

The correlation is split by scale, as in Ewald's summation. The wide part is smooth, so a few
hundred leading modes hold all of it. The narrow part has a short reach, so a cosine series on a
slightly larger box holds it, which a fast transform sums.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from mlls_fem.fem.meshes.mesh_hierarchy import MeshHierarchy, MeshLike
from mlls_fem.fem.random_fields import seeded
from mlls_fem.fem.random_fields.box import MARGIN, bounding_box, places_in_box
from mlls_fem.fem.random_fields.covariance import axis_lengths, named_correlation
from mlls_fem.fem.random_fields.fine_modes import FineModes
from mlls_fem.fem.random_fields.karhunen_loeve import Evaluator
from mlls_fem.fem.random_fields.leading_modes import LeadingModes, narrowest_bell
from mlls_fem.fem.runtime import sizing
from mlls_fem.hierarchy.truncation import GrowingField
from mlls_fem.polynomials.distributions import Normal
from mlls_fem.support.arrays import Floats, as_points, positive_number, whole_number
from mlls_fem.support.internal import internal

# With more of the variance within a cell, the error of a level may be near its peak, where
# neighbouring levels agree.
_MOST_UNRESOLVED = 0.3
# So many values of a batch are made at once, which keeps them in the cache.
_VALUES_AT_ONCE = 2**17
_BYTES_A_MODE = 48
# How much finer the field's mesh may be than the model's.
_MOST_MISMATCH = 2


class RandomField(GrowingField):
    """A centred Gaussian field on the domain of `mesh`, which is the model's level 0.

    The covariance is as for `KarhunenLoeve`; nu=0.5 gives std^2 exp(-|x - x'| / length). Each level
    has twice the modes of the last along each axis, so the levels converge to the whole field.

    `inputs` are standard normal: the coefficients of the leading modes, and last a seed for those
    of all finer modes.
    """

    def __init__(
        self,
        mesh: MeshLike,
        *,
        length: float | Sequence[float],
        std: float = 1.0,
        covariance: Literal["matern", "gaussian"] = "matern",
        nu: float | None = None,
    ) -> None:
        self._std = positive_number("std", std)
        self._correlation = named_correlation(covariance, nu)
        meshes = MeshHierarchy(mesh, 0)
        arrays = meshes.arrays(0)
        corners = arrays.vertices[arrays.cells] if arrays.nodes is None else arrays.nodes
        self._lengths = axis_lengths(length, arrays.gdim)
        self._low, self._high = bounding_box(corners.reshape(-1, arrays.gdim))
        sides = (self._high - self._low) / self._lengths
        width, self._spacing = narrowest_bell(sides), self._cell_size(corners)
        self._fine = FineModes(self._correlation, width, sides, self._spacing)
        self._leading = LeadingModes(self._correlation, width, sides, self._fine.slow_covariance)
        self.inputs = (Normal(0, 1),) * (len(self._leading) + 1)
        self._is_restored = False
        self._description = (
            f"RandomField(length={self._lengths.tolist()}, std={self._std}, {covariance=}, {nu=})"
        )
        self._mesh_identity = meshes.identity()

    def __repr__(self) -> str:
        return self._description

    def at(self, x: ArrayLike, level: int) -> Evaluator:
        """The level's field at places x (gdim, m), as a function from inputs (n, d) to (n, m)."""
        if refusal := self.refusal(whole_number("level", level)):
            raise ValueError(refusal)
        margin = MARGIN * (self._high - self._low)
        places = places_in_box(x, self._low - margin, self._high + margin, "RandomField")
        spacing = self._fine.spacing / 2**level
        # In cells, from the centre of the first.
        positions = ((places - self._low) / self._lengths - self._fine.low) / spacing - 0.5
        window, interpolation = _multilinear(positions, self._fine.shape(level))
        centres = [
            low + (np.arange(part.start, part.stop) + 0.5) * step
            for low, part, step in zip(self._fine.low, window, spacing, strict=True)
        ]
        leading, fine = self._leading.on_grid(centres), self._fine.fast_sum(level, window)
        interpolation *= self._std
        count = max(1, _VALUES_AT_ONCE // math.prod(self._fine.shape(level)))

        def evaluate(y: Floats) -> Floats:
            y = np.ascontiguousarray(as_points(y, len(self.inputs)))
            values = np.empty((len(y), len(places)))
            for start in range(0, len(y), count):
                rows = y[start : start + count]
                on_grid = leading(rows[:, :-1])
                on_grid += fine(rows[:, -1])
                values[start : start + count] = (interpolation @ on_grid.reshape(len(rows), -1).T).T
            if self._is_restored and self.hides_variance(level):
                noise = seeded.with_labels(y[:, -1], np.rint(2**10 * positions.T).astype(int))
                values += self._std * math.sqrt(self._variance_within(level + 1)) * noise
            return values

        return evaluate

    @internal
    def check_mesh(self, corners: Floats) -> None:
        """Levels that sample detail which they do not resolve can agree on a wrong answer."""
        if corners.shape[2] == len(self._lengths):
            ratio = self._cell_size(corners) / self._spacing
            if ratio > _MOST_MISMATCH * (1 + 1e-6):
                raise ValueError(
                    f"the RandomField was made on a mesh {ratio:.2g} times finer than the model's "
                    "level 0; make it on that mesh, and it is refined with the levels"
                )

    def hides_variance(self, level: int) -> bool:
        return self._variance_within(level) > _MOST_UNRESOLVED

    @contextmanager
    def restored(self) -> Iterator[None]:
        self._is_restored = True
        try:
            yield
        finally:
            self._is_restored = False

    def refusal(self, level: int) -> str | None:
        modes = math.prod(self._fine.shape(level))
        if _BYTES_A_MODE * modes <= sizing.memory_per_rank():
            return None
        return (
            f"on level {level} the random field has {modes:,} modes, which need more than a rank's "
            f"{sizing.memory_per_rank() / 1e9:,.1f} GB of memory"
        )

    @internal
    def identity(self) -> dict[str, str]:
        return {"modes": repr(self), "mesh of the modes": repr(self._mesh_identity)}

    def _cell_size(self, corners: Floats) -> float:
        """That of as many equal cells, in correlation lengths, along the axis least resolved."""
        extents, gdim = np.ptp(corners, axis=1) / self._lengths, corners.shape[2]
        return float((extents**gdim).mean(axis=0).max() ** (1 / gdim))

    def _variance_within(self, level: int) -> float:
        """The share of the variance on scales below a cell of this level: the variogram."""
        return 1 - float(self._correlation(np.array(self._spacing / 2.0**level)))


def _multilinear(positions: Floats, shape: list[int]) -> tuple[list[slice], Any]:
    """The part of a grid around the positions (m, gdim), and the sparse matrix from it to them."""
    from scipy.sparse import csr_array

    below = np.clip(np.floor(positions), 0, np.subtract(shape, 2)).astype(int)
    stop = below.max(axis=0, initial=0) + 2
    first = np.minimum(below.min(axis=0, initial=max(shape)), stop - 2)
    corners = list(itertools.product((0, 1), repeat=len(shape)))
    parts = positions - below
    weights = np.column_stack([np.where(c, parts, 1 - parts).prod(axis=1) for c in corners])
    start, steps = (
        np.ravel_multi_index(tuple(np.transpose(index)), stop - first).astype(np.int32)
        for index in (below - first, corners)
    )
    rows = np.arange(0, weights.size + 1, len(corners), dtype=np.int32)
    columns = np.add.outer(start, steps).ravel()
    matrix = csr_array((weights.ravel(), columns, rows), (len(positions), (stop - first).prod()))
    return list(map(slice, first, stop)), matrix
