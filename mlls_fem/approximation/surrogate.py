"""The polynomial surrogate, and what can be asked of it."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mlls_fem.approximation import estimates
from mlls_fem.approximation.estimates import Estimate, estimate_of
from mlls_fem.approximation.evaluation import Evaluator, chunks, evaluator
from mlls_fem.approximation.sobol import Sobol, position_of
from mlls_fem.polynomials.inputs import Basis, Inputs
from mlls_fem.support.arrays import Floats, Integers, as_points, read_only, whole_number
from mlls_fem.support.internal import Public, internal

type Points = ArrayLike | Mapping[str, ArrayLike]

_SAMPLES = 100_000
_DRAWN_ENTRIES = 1 << 21
_SORTED_ENTRIES = 1 << 22
# An optimiser's finite differences may step this share of the range beyond a bound.
_RANGE_SLACK = 1e-7


class ExtrapolationWarning(UserWarning):
    """A surrogate was evaluated outside its inputs' range, where no error estimate holds."""


class Surrogate(Public):
    """An expansion in orthonormal polynomials whose first term is the constant.

    Statistics are numbers for a scalar response, and have a last axis of length q for q outputs.
    """

    def __init__(self, basis: Basis, coefficients: Floats, outputs: Sequence[str]) -> None:
        self._basis = basis
        self._coefficients = read_only(coefficients)
        self._columns = self._coefficients.reshape(len(basis), -1)
        self._outputs = tuple(outputs)

    @property
    @internal
    def basis(self) -> Basis:
        return self._basis

    @property
    def inputs(self) -> Inputs:
        return self._basis.inputs

    @property
    def outputs(self) -> tuple[str, ...]:
        return self._outputs

    @property
    def coefficients(self) -> Floats:
        """Of shape (terms,), or (terms, q)."""
        return self._coefficients

    @property
    def indices(self) -> Integers:
        """The multi-index of each coefficient, of shape (terms, d)."""
        return self._basis.indices.to_array()

    @property
    def mean(self) -> float | Floats:
        return self._per_output(self._coefficients[0])

    @property
    def variance(self) -> float | Floats:
        return self._per_output(np.sum(self._coefficients[1:] ** 2, axis=0))

    @property
    def std(self) -> float | Floats:
        return self.variance**0.5

    @property
    def covariance(self) -> Floats:
        """Between the outputs, of shape (q, q)."""
        return self._columns[1:].T @ self._columns[1:]

    def output(self, name: str | int) -> "Surrogate":
        """The scalar surrogate of one output, given by name or by position."""
        k = position_of("output", name, self._outputs)
        return Surrogate(self._basis, self._columns[:, k], [self._outputs[k]])

    def __call__(self, y: Points) -> Floats:
        """The values at points (..., d), or at columns by name: of shape (...) or (..., q)."""
        points, shape = self._checked(y)
        return self._evaluate(points).reshape(shape)[()]

    def gradient(self, y: Points) -> Floats:
        """The derivatives in the user's units: of shape (..., d) or (..., q, d)."""
        points, shape = self._checked(y)
        slopes = np.empty((len(points), self._columns.shape[1], len(self.inputs)))
        for chunk in chunks(len(points), len(self._basis) + slopes[:1].size):
            slopes[chunk] = self._basis.gradient(points[chunk], self._columns)
        return slopes.reshape(*shape, len(self.inputs))

    def sobol(self) -> Sobol:
        """The shares of the variance that inputs, and groups of them, explain."""
        return Sobol(self._basis, self._coefficients, self._outputs)

    def quantile(
        self, probability: ArrayLike, *, samples: int = _SAMPLES, seed: int = 0
    ) -> Estimate:
        """The value that each output stays below with this probability, by Monte Carlo."""
        wanted = np.asarray(probability, dtype=float)
        if not ((wanted > 0) & (wanted < 1)).all():
            raise ValueError(f"a probability must lie between 0 and 1, got {probability!r}")
        width = max(1, _SORTED_ENTRIES // whole_number("samples", samples, 1))
        parts = []
        for start in range(0, len(self._outputs), width):
            block = slice(start, start + width)
            some = Surrogate(self._basis, self._columns[:, block], self._outputs[block])
            values = np.concatenate(list(some.sampled_values(samples, seed)))
            parts.append(estimates.quantiles(values, wanted))
        shape = (3, *wanted.shape, *self._coefficients.shape[1:])
        return estimate_of(np.concatenate(parts, axis=-1).reshape(shape))

    def exceedance(self, limit: ArrayLike, *, samples: int = _SAMPLES, seed: int = 0) -> Estimate:
        """The probability that each output is above `limit`, by Monte Carlo.

        With q outputs, the last axis of `limit` holds one limit for each of them.
        """
        limits, q = np.asarray(limit, dtype=float), len(self._outputs)
        if np.isnan(limits).any():
            raise ValueError(f"a limit must be a number, got {limit!r}")
        if q > 1 and limits.shape[-1:] not in ((), (1,), (q,)):
            raise ValueError(f"give one limit, or one for each of the {q} outputs; got {limit!r}")
        shape = np.broadcast_shapes(limits.shape, self._coefficients.shape[1:])
        rows = np.broadcast_to(limits, shape).reshape(-1, q)
        hits = np.zeros(rows.shape)
        for values in self.sampled_values(whole_number("samples", samples, 1), seed):
            for counts, row in zip(hits, rows, strict=True):
                counts += (values > row).sum(axis=0)
        return estimate_of(estimates.proportions(hits.reshape(shape), samples))

    def __repr__(self) -> str:
        return (
            f"<Surrogate: {len(self.inputs)} inputs, {len(self._outputs)} "
            f"output{'s' * (len(self._outputs) > 1)}, {len(self._basis)} terms>"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy sent to another rank is read-only too."""
        return Surrogate, (self._basis, self._coefficients, self._outputs)

    @cached_property
    def _evaluate(self) -> Evaluator:
        return evaluator(self._basis, self._columns)

    @internal
    def sampled_values(self, count: int, seed: int) -> Iterator[Floats]:
        """Values (n, q) at `count` draws of the inputs, a bounded number at a time."""
        rng = np.random.default_rng(whole_number("seed", seed))
        step = max(1, min(_DRAWN_ENTRIES // len(self.inputs), 1 << 14))
        for start in range(0, count, step):
            yield self._evaluate(self.inputs.sample(min(step, count - start), rng))

    @internal
    def wide_parts(self) -> dict[str, "Surrogate"]:
        """The outputs that are arrays or fields, by name."""
        return {}

    @internal
    def overall(self) -> "Surrogate":
        """One column for each output. That of an array or a field holds its terms' norms.

        So its mean, deviation and Sobol indices are those of the whole array or field.
        """
        return self

    @internal
    def numbers(self) -> "Surrogate | None":
        """The scalars and the arrays' entries side by side, unless there are only fields."""
        return self

    def _per_output(self, values: Floats) -> float | Floats:
        return float(values) if self._coefficients.ndim == 1 else values

    def _checked(self, y: Points) -> tuple[Floats, tuple[int, ...]]:
        """The points as rows, and the shape of the values at them."""
        dim = len(self.inputs)
        given = np.asarray(_in_input_order(y, self.inputs.names), dtype=float)
        if dim == 1 and given.ndim < 2 and given.shape != (1,):
            given = given[..., None]
        points = as_points(given.reshape(-1, dim) if given.shape[-1:] == (dim,) else given, dim)
        if complaint := _outside_range(points, self.inputs):
            warnings.warn(complaint, ExtrapolationWarning, stacklevel=3)
        elif cause := self._basis.unreliable(points, self._columns):
            complaint = f"At some of the points, {cause}. The surrogate may be far off there."
            warnings.warn(complaint, ExtrapolationWarning, stacklevel=3)
        return points, (*given.shape[:-1], *self._coefficients.shape[1:])


def _in_input_order(y: Any, names: Sequence[str]) -> Any:
    """A dict or a data frame is matched by name, unless its columns are only numbered."""
    if not hasattr(y, "keys") or not any(isinstance(key, str) for key in y.keys()):  # noqa: SIM118
        return y
    if missing := [name for name in names if name not in y]:
        raise ValueError(f"the points have no column for the input {missing[0]!r}")
    return np.stack(np.broadcast_arrays(*(y[name] for name in names)), axis=-1)


def _outside_range(points: Floats, inputs: Inputs) -> str | None:
    low, high = inputs.box.T
    slack = _RANGE_SLACK * np.where(np.isfinite(high - low), high - low, 0.0)
    outside = (points < low - slack) | (points > high + slack)
    if not outside.any():
        return None
    j = int(outside.any(axis=0).argmax())
    # The text holds no value, so that Python shows it once and not at each step of an optimiser.
    return (
        f"{outside.any(axis=1).sum():,} of {len(points):,} points lie outside the inputs' range "
        f"({inputs.names[j]!r} is in [{low[j]:g}, {high[j]:g}]). The surrogate extrapolates "
        "there, and its error estimate does not hold."
    )
