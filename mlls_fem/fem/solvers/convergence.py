"""When Newton's method has converged, judged field by field so that no unit matters.

A field is one scalar component of the solution. An iterate u has converged when both hold:

- Each field's step is below 1e-10 of that field's spread, its largest value less its smallest,
  or else no larger than rounding makes it. So an offset does not hide a field's detail.
- Each equation's residual is below 1e-9 of the terms that it sums, sum_j |J_ij| size_j, with the
  Jacobian J at u. This is the backward error of Oettli and Prager, with each field's largest
  magnitude as the size of all its unknowns. So a stiff Jacobian cannot make a step look small.

Arrays have the unknowns or the fields on their last axis; any axes before it count samples.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mlls_fem.support.arrays import Floats, Integers

STEP_TOLERANCE = 1e-10
RESIDUAL_TOLERANCE = 1e-9
ROUNDING = 4e-15
"""The relative error of an assembled sum, with room to spare."""


class Convergence:
    """`fields` gives each unknown's field, of `count`. An error of at most 1 passes; NaN never.

    Where ranks share the unknowns, `over_ranks` takes the largest of their arrays, entry by entry.
    """

    def __init__(
        self, fields: Integers, count: int, over_ranks: Callable[[Floats], Floats] = np.asarray
    ) -> None:
        self.fields, self.count, self._over_ranks = fields, count, over_ranks
        self._members: Any = (
            [np.flatnonzero(fields == field) for field in range(count)]
            if count > 1
            else [slice(None)]
        )

    def sizes(self, values: Floats) -> Floats:
        """Each field's largest magnitude."""
        return self._largest(abs(values))

    def spreads(self, values: Floats) -> Floats:
        """Each field's largest value less its smallest."""
        return self._largest(values) + self._largest(-values)

    def tolerances(self, u: Floats, noise: Floats | float = 0.0) -> Floats:
        """The step that each field may still take. `noise` is what rounding alone gives it."""
        return STEP_TOLERANCE * self.spreads(u) + ROUNDING * self.sizes(u) + noise

    def step_error(self, step: Floats, tolerances: Floats) -> Floats:
        return _largest_ratio(self.sizes(step), tolerances)

    def residual_error(self, residual: Floats, terms: Floats) -> Floats:
        """`terms` is |J| times the `sizes` of u, each given to all unknowns of its field."""
        return self._over_ranks(_largest_ratio(abs(residual), RESIDUAL_TOLERANCE * terms))

    def _largest(self, values: Floats) -> Floats:
        largest = np.empty((*values.shape[:-1], self.count))
        for field, members in enumerate(self._members):
            largest[..., field] = values[..., members].max(axis=-1, initial=-np.inf)
        return self._over_ranks(largest)


def _largest_ratio(values: Floats, limits: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return np.asarray(np.where(values == 0, 0, values / limits).max(axis=-1, initial=0))
