"""Independent inputs and their tensor product polynomials."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from mlls_fem.polynomials import distributions, tabulated
from mlls_fem.polynomials.conversion import as_distribution
from mlls_fem.polynomials.discrete import Discrete
from mlls_fem.polynomials.distributions import Distribution
from mlls_fem.polynomials.index_sets import IndexSet
from mlls_fem.polynomials.inputs import Basis, Inputs, distinct_names
from mlls_fem.polynomials.row_products import RowProducts
from mlls_fem.support.arrays import Floats, Integers
from mlls_fem.support.internal import internal

# A polynomial of this size, beside its mean square of one, magnifies no error much.
_HARMLESS_GROWTH = 30.0
_KINDS: dict[str, type[Distribution]] = {
    kind.__name__: kind
    for kind in (
        distributions.Uniform,
        distributions.Beta,
        distributions.Normal,
        distributions.LogNormal,
        distributions.LogUniform,
        tabulated.BoundedTable,
        tabulated.HalfBoundedTable,
        tabulated.MixtureTable,
        tabulated.UnboundedTable,
        Discrete,
    )
}


def _converted(name: str, given: Any) -> Distribution:
    try:
        return as_distribution(given)
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"input {name!r}: {error}") from None


class MultivariateNormal(Protocol):
    """What `scipy.stats.multivariate_normal(mean, cov)` returns."""

    mean: Any
    cov: Any


type InputsLike = Inputs | Sequence[Any] | Mapping[str, Any] | MultivariateNormal
"""A list of distributions, a dict of them by name, or a joint distribution."""


def as_inputs(inputs: InputsLike) -> Inputs:
    """Lists and dicts become independent inputs. `joint_inputs` also takes SciPy's joint normal."""
    if isinstance(inputs, Inputs):
        return inputs
    if isinstance(inputs, Mapping):
        return ProductInputs(list(inputs.values()), list(inputs))
    if not isinstance(inputs, Sequence) or isinstance(inputs, str):
        raise TypeError(f"inputs must be a list or a dict of distributions, got {inputs!r}")
    return ProductInputs(inputs, [f"y{j + 1}" for j in range(len(inputs))])


class ProductInputs(Inputs):
    """Independent inputs: a sequence of distributions, with names."""

    def __init__(self, marginals: Sequence[Any], names: Sequence[str]) -> None:
        self.names = distinct_names("inputs", names)
        # One SciPy object is often repeated for many inputs: tabulate it once.
        converted: dict[int, Distribution] = {}
        for name, item in zip(self.names, marginals, strict=True):
            if id(item) not in converted:
                converted[id(item)] = _converted(name, item)
        self._marginals = tuple(converted[id(item)] for item in marginals)

    def __getitem__(self, position: int) -> Distribution:
        return self._marginals[position]

    def __iter__(self) -> Iterator[Distribution]:
        return iter(self._marginals)

    def __repr__(self) -> str:
        return repr(dict(zip(self.names, self, strict=True)))

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        return np.column_stack([m.from_standard(m.family.sample(count, rng)) for m in self])

    @cached_property
    def _supports(self) -> Floats:
        return np.array([marginal.support for marginal in self])

    @property
    def box(self) -> Floats:
        return self._supports

    @property
    def highest_degrees(self) -> list[int]:
        return [marginal.family.highest_degree for marginal in self]

    def basis(self, indices: IndexSet) -> "ProductBasis":
        return ProductBasis(self, indices)

    def describe(self) -> dict[str, Any]:
        marginals = [marginal.describe() for marginal in self]
        return {"kind": "product", "names": list(self.names), "marginals": marginals}

    @classmethod
    @internal
    def restore(cls, description: Mapping[str, Any]) -> "ProductInputs":
        marginals = [
            _KINDS[item["kind"]](**{key: value for key, value in item.items() if key != "kind"})
            for item in description["marginals"]
        ]
        if len(marginals) != len(description["names"]):
            raise ValueError("the inputs' names and distributions differ in number")
        return cls(marginals, description["names"])


class ProductBasis(Basis):
    """Products of univariate polynomials. Its cost follows the nonzero degrees alone.

    All univariate values go into one table, whose row 0 is the constant; a term is the product
    of a few rows.
    """

    inputs: ProductInputs

    def __init__(self, inputs: ProductInputs, indices: IndexSet) -> None:
        super().__init__(inputs, indices)
        variables, degrees = indices.padded
        tops = np.zeros(len(inputs), dtype=np.intp)
        np.maximum.at(tops, variables, degrees)
        offsets = np.cumsum(tops) - tops
        self._active = [(int(j), int(tops[j])) for j in np.flatnonzero(tops)]
        self._rows: Integers = np.where(degrees > 0, offsets[variables] + degrees, 0)

    @property
    def rows(self) -> Integers:
        """For each term, the rows of `table` that it is the product of."""
        return self._rows

    def evaluate(self, points: Floats) -> Floats:
        return self._products(self.table(points)).T

    def gradient(self, points: Floats, coefficients: Floats) -> Floats:
        table, slopes = self.table(points), self.table(points, slopes=True)
        result = np.zeros((len(points), coefficients.shape[1], len(self.inputs)))
        for j, terms, own, others in self._occurrences:
            derivative = slopes[own]
            for rows in others:
                derivative *= table[rows]
            result[:, :, j] = derivative.T @ coefficients[terms]
        return result

    def unreliable(self, points: Floats, coefficients: Floats) -> str | None:
        for j, top in self._with_gaps:
            marginal = self.inputs[j]
            if (y := points[marginal.is_improbable(points[:, j]), j]).size:
                # The last terms of an expansion are about as large as its error.
                variables, degrees = self.indices.padded
                last = np.abs(coefficients[((variables == j) & (degrees == top)).any(axis=1)])
                growth = np.abs(marginal.family.values(marginal.to_standard(y), top)[-1]).max()
                spread = np.linalg.norm(coefficients[1:], axis=0)
                if growth > _HARMLESS_GROWTH and (growth * last > spread / 10).any():
                    name = self.inputs.names[j]
                    return f"{name!r} has values that its distribution all but excludes"
        return None

    def normalised(self, points: Floats) -> tuple[Floats, Floats]:
        with np.errstate(over="ignore", invalid="ignore"):
            rows, log_density = super().normalised(points)
        # Hermite polynomials of high degree overflow where they are sampled.
        far = ~np.isfinite(log_density)
        if far.any():
            rows[far], log_density[far] = self._normalised_in_logs(points[far])
        return rows, log_density

    def _normalised_in_logs(self, points: Floats) -> tuple[Floats, Floats]:
        pairs = [(np.ones(len(points)), np.zeros(len(points)))]
        for j, top in self._active:
            marginal = self.inputs[j]
            pairs += list(marginal.family.log_values(marginal.to_standard(points[:, j]), top))[1:]
        signs, logs = (np.array(part) for part in zip(*pairs, strict=True))
        log_size = logs[self._rows].sum(axis=1)
        peak = log_size.max(axis=0)
        scaled = signs[self._rows].prod(axis=1) * np.exp(log_size - peak)
        mean_square = np.mean(scaled**2, axis=0)
        return (scaled / np.sqrt(mean_square)).T, 2 * peak + np.log(mean_square)

    def table(self, points: Floats, slopes: bool = False) -> Floats:
        table = np.empty((1 + sum(top for _, top in self._active), len(points)))
        table[0] = 0.0 if slopes else 1.0
        for marginal, variables, rows in self._blocks:
            y, family = points.T[variables], marginal.family
            t = marginal.to_standard(y)
            if slopes:
                table[rows] = family.slopes(t, len(rows))[1:] * marginal.standard_slope(y)
            else:
                table[rows] = family.values(t, len(rows))[1:]
        return table

    @cached_property
    def _with_gaps(self) -> list[tuple[int, int]]:
        whole = distributions.Uniform | distributions.Normal
        return [(j, top) for j, top in self._active if not isinstance(self.inputs[j], whole)]

    @cached_property
    def _products(self) -> RowProducts:
        return RowProducts(self._rows)

    @cached_property
    def _blocks(self) -> list[tuple[Distribution, list[int], Integers]]:
        """Variables of one distribution and top degree, which share a recurrence; their rows."""
        groups: dict[tuple[Distribution, int], dict[int, int]] = {}
        first_row = 1
        for j, top in self._active:
            groups.setdefault((self.inputs[j], top), {})[j] = first_row
            first_row += top
        return [
            (marginal, list(first_rows), np.add.outer(np.arange(top), list(first_rows.values())))
            for (marginal, top), first_rows in groups.items()
        ]

    @cached_property
    def _occurrences(self) -> list[tuple[int, Integers, Integers, Integers]]:
        """For each variable: the terms that hold it, its rows, and the other factors' rows."""
        variables, degrees = self.indices.padded
        terms, slots = np.nonzero(degrees)
        order = np.argsort(variables[terms, slots], kind="stable")
        terms, slots = terms[order], slots[order]
        others = self._rows[terms]
        others[np.arange(len(terms)), slots] = 0
        others = np.sort(others, axis=1)[:, 1:]
        ends = np.searchsorted(variables[terms, slots], [j for j, _ in self._active], "right")
        spans = map(slice, [0, *ends], ends)
        return [
            (j, terms[span], self._rows[terms[span], slots[span]], others[span].T)
            for (j, _), span in zip(self._active, spans, strict=True)
        ]
