"""The planar cosine modes of Eigel et al."""

from dataclasses import replace
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from mlls_fem.fem.random_fields.karhunen_loeve import Evaluator, ModeSum
from mlls_fem.support.arrays import Floats, Integers, whole_number

from .diffusion import SolverOptions
from .domain import square
from .expansion import Expansion, FormName

# The corners of a square hold Q to this rate, whatever the order.
_CORNER_RATE = 4


class CosineModes(Expansion):
    """-div(a grad u) = 1 on [0, 1]^2, Q = integral of u, a = 1 + s, 1 + s^2 or exp(s).

    s = sum over m = 1..dim of 0.547 m^-2 cos(2 pi b1 x1) cos(2 pi b2 x2) y_m, with y uniform on
    [-1, 1]^dim and (b1, b2) = (0, 1), (1, 0), (0, 2), (1, 1), (2, 0), ... Level l has 4 * 2**l
    squares a side, cut into triangles.
    """

    def __init__(
        self,
        dim: int = 16,
        form: FormName = "affine",
        order: int = 1,
        **options: Unpack[SolverOptions],
    ) -> None:
        modes = _Cosines(whole_number("dim", dim, 1))
        super().__init__(square(0.0, 1.0, 4), modes, form=form, order=order, **options)
        if self.rates is not None and self.rates.beta_w > _CORNER_RATE:
            self.rates = replace(self.rates, beta_s=_CORNER_RATE, beta_w=_CORNER_RATE)


class _Cosines(ModeSum):
    """Each mode is a wave in x1 times a wave in x2, and a square's places share few coordinates."""

    # Beyond this a sum over the grid of those coordinates is faster than a table.
    _table_size = 2**20

    def __init__(self, dim: int) -> None:
        self.dim, m = dim, np.arange(1, dim + 1)
        total = np.floor(np.sqrt(0.25 + 2 * m) - 0.5).astype(int)
        self._b1 = m - total * (total + 1) // 2
        self._b2 = total - self._b1
        self._amplitudes = 0.547 / m**2
        self._frequencies = 2 * np.pi * np.arange(total[-1] + 1)

    def modes(self, x: ArrayLike) -> Floats:
        (first, rows), (second, columns) = map(self._waves, np.asarray(x)[:2])
        table = np.empty((self.dim, len(rows)))
        for m, (b1, b2) in enumerate(zip(self._b1, self._b2, strict=True)):
            np.multiply((self._amplitudes[m] * first[b1])[rows], second[b2][columns], out=table[m])
        return table

    def _without_table(self, x: Floats) -> Evaluator:
        (first, rows), (second, columns) = map(self._waves, x[:2])
        on_grid = rows * second.shape[1] + columns

        def at_places(y: Floats) -> Floats:
            matrix = np.zeros((len(first), len(second)))
            matrix[self._b1, self._b2] = self._amplitudes * y
            return np.asarray((first.T @ matrix @ second).take(on_grid))

        return lambda points: np.array([at_places(y) for y in points])

    def _waves(self, coordinates: Floats) -> tuple[Floats, Integers]:
        """Every wave at the distinct coordinates, and which of those each place has."""
        distinct, positions = np.unique(coordinates.round(14), return_inverse=True)
        return np.cos(np.outer(self._frequencies, distinct)), positions

    def identity(self) -> dict[str, str]:
        return {}
