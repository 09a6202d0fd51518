"""Independent scramblings of the Sobol' sequence, with access to any point by its number.

The scrambling is Matousek's: a random lower triangular matrix, and a digital shift. SciPy has the
direction numbers, but gives its points only in order, and with 30 random bits.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from mlls_fem.support.arrays import Floats, Integers

type Digits = NDArray[np.uint64]

REPLICATES = 12
_BITS = 52
_TABULATED_BITS = 5


class Sobol:
    """Row i * REPLICATES + r is point i of replicate r."""

    def __init__(self, dim: int, seed: Sequence[int]) -> None:
        from scipy.stats import qmc  # slow to import

        self._plain = qmc.Sobol(min(dim, qmc.Sobol.MAXDIM), scramble=False)
        self._rng, self._shape = np.random.default_rng(list(seed)), (REPLICATES, dim)
        self._matrix: list[Digits] = []
        self._directions: list[Digits] = []
        table = self._random(_BITS)[None]
        for bit in range(_TABULATED_BITS):
            table = np.concatenate([table, table ^ self._direction(bit)])
        self._first = table.reshape(-1, dim)

    def points(self, rows: Integers) -> Floats:
        """Points in the open unit cube."""
        blocks, block_of = np.unique(rows // len(self._first), return_inverse=True)
        offsets = np.zeros((len(blocks), *self._shape), np.uint64)
        for bit in range(int(blocks.max(initial=0)).bit_length()):
            offsets[(blocks >> bit) & 1 == 1] ^= self._direction(_TABULATED_BITS + bit)
        digits = self._first[rows % len(self._first)] ^ offsets[block_of, rows % REPLICATES]
        return np.asarray((digits + 0.5) * 2.0**-_BITS)

    def _direction(self, bit: int) -> Digits:
        while (k := len(self._directions)) <= bit:
            # In the order of the Gray code, point 2^(k+1) - 1 is direction number k.
            self._plain.fast_forward(2 ** (k + 1) - 1 - self._plain.num_generated)
            plain = np.resize(self._plain.random(1)[0], self._shape[1])
            self._matrix.append(self._random(_BITS - 1 - k) | np.uint64(1 << (_BITS - 1 - k)))
            direction = np.zeros(self._shape, np.uint64)
            for place, column in enumerate(self._matrix, start=1):
                direction ^= column * ((plain * 2**place).astype(np.uint64) & np.uint64(1))
            self._directions.append(direction)
        return self._directions[bit]

    def _random(self, bits: int) -> Digits:
        return self._rng.integers(1 << bits, size=self._shape, dtype=np.uint64)
