"""Any solver as a level hierarchy."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from mlls_fem.hierarchy.model import Model
from mlls_fem.hierarchy.rates import Rates
from mlls_fem.polynomials.product import InputsLike
from mlls_fem.support.arrays import Floats, positive_number

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


class FunctionModel(Model):
    """A hierarchy given by `f(level, y)`, which maps points (n, d) to values (n,) or (n, q).

    With `vectorized=False`, f takes one point (d,) and returns a number or q numbers.
    `work(level)` is the cost of one solve in any unit; without it the seconds are measured.
    `max_level=0` states that f is exact, so that there is no mesh error.
    """

    def __init__(
        self,
        f: Callable[[int, Floats], ArrayLike],
        inputs: InputsLike,
        *,
        work: Callable[[int], float] | None = None,
        max_level: int | None = None,
        outputs: Sequence[str] | None = None,
        rates: Rates | None = None,
        vectorized: bool = True,
    ) -> None:
        super().__init__(inputs, outputs=outputs, max_level=max_level, rates=rates)
        if not callable(f):
            raise TypeError(f"f must be a function f(level, y), got {f!r}")
        if work is not None and not callable(work):
            raise TypeError(f"work must be a function of the level, got {work!r}")
        self._f, self._work, self._vectorized = f, work, vectorized
        self._source = self._adopt(f)

    def work(self, level: int) -> float | None:
        return None if self._work is None else positive_number(f"work({level})", self._work(level))

    def solve_batch(self, level: int, points: Floats, comm: "Intracomm | None") -> ArrayLike:
        if not self._vectorized:
            return np.array([self._f(level, point) for point in points])
        hint = (
            f"f(level, y) was given y of shape {points.shape}, one row a point. "
            "If f takes a single point, pass vectorized=False."
        )
        try:
            values = self._f(level, points)
        except IndexError as error:
            error.add_note(hint)
            raise
        if np.shape(values)[:1] != (len(points),):
            raise ValueError(
                f"on level {level} the model returned shape {np.shape(values)}; expected "
                f"({len(points)},) or ({len(points)}, q). {hint}"
            )
        return values

    def is_vectorized(self) -> bool:
        return self._vectorized

    def identity(self) -> dict[str, str]:
        return {"model": "FunctionModel", "source of f": self._source}
