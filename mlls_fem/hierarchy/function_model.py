"""Any solver as a level hierarchy."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from mlls_fem.hierarchy.model import Model
from mlls_fem.hierarchy.rates import Rates
from mlls_fem.hierarchy.wide import SAME_LENGTH, Declared, widths
from mlls_fem.polynomials.product import InputsLike
from mlls_fem.support.arrays import Floats, positive_number
from mlls_fem.support.text import listed

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


class FunctionModel(Model):
    """A hierarchy given by `f(level, y)`, which maps points (n, d) to values (n,) or (n, q).

    With `vectorized=False`, f takes one point (d,) and returns a number or q numbers.
    `work(level)` is the cost of one solve in any unit; without it the seconds are measured.
    `max_level=0` states that f is exact, so that there is no mesh error.

    `outputs` are the names. As a dict, it gives each the coordinates of an array, such as the times
    of a series, or `None` for a scalar. Then f returns them side by side, or as a dict by name.
    """

    def __init__(
        self,
        f: Callable[[int, Floats], ArrayLike | Mapping[str, ArrayLike]],
        inputs: InputsLike,
        *,
        work: Callable[[int], float] | None = None,
        max_level: int | None = None,
        outputs: Declared | None = None,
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
            rows = [self._side_by_side(level, self._f(level, point), ()) for point in points]
            if len(set(map(np.shape, rows))) > 1:
                raise ValueError(f"on level {level} the shape of f's values varies. {SAME_LENGTH}")
            return np.array(rows)
        hint = (
            f"f(level, y) was given y of shape {points.shape}, one row a point. "
            "If f takes a single point, pass vectorized=False."
        )
        try:
            values = self._side_by_side(level, self._f(level, points), (len(points),))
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
        identity = {"model": "FunctionModel", "source of f": self._source}
        if self._kinds:  # They say which columns a dict's values go to.
            layout = zip(self.outputs or (), widths(self._kinds, 0), strict=True)
            identity["outputs"] = ", ".join(f"{name} ({width})" for name, width in layout)
        return identity

    def _side_by_side(self, level: int, returned: Any, lead: tuple[int, ...]) -> ArrayLike:
        """`lead` is the shape of a scalar's values."""
        if not isinstance(returned, Mapping) or not self._kinds:
            return cast(ArrayLike, returned)
        names, columns = self.outputs or (), []
        if returned.keys() != set(names):
            raise ValueError(
                f"f returned {listed(list(returned))}; the outputs are {listed(names)}"
            )
        for name, kind in zip(names, self._kinds, strict=True):
            shape = lead if kind is None else (*lead, kind.size(level))
            if np.shape(returned[name]) != shape:
                raise ValueError(
                    f"on level {level}, f returned the shape {np.shape(returned[name])} for "
                    f"{name!r}; expected {shape}. {SAME_LENGTH if kind else ''}".rstrip()
                )
            columns.append(np.reshape(returned[name], (*lead, -1)))
        return np.concatenate(columns, axis=-1)
