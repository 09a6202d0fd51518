"""Products with a design matrix that is never stored, shared among the ranks where that pays.

Sums over the points are taken segment by segment, and added here in order. So they are the same,
bit for bit, whichever rank takes which segments.
"""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from mlls_fem.methods.adaptive.design import kernels
from mlls_fem.methods.adaptive.design.interface import Design
from mlls_fem.methods.adaptive.design.kernels import BLOCK, SEGMENT, Families, Precision, Products
from mlls_fem.methods.adaptive.terms import Terms, factor_keys
from mlls_fem.methods.protocol import Crew, Resident
from mlls_fem.polynomials.families import Family
from mlls_fem.polynomials.product import ProductInputs
from mlls_fem.support.arrays import Floats, Integers

# About a millisecond. Less is not worth a message.
_ENTRIES_FOR_A_RANK = 1 << 22
# Their sums must stay in the processor's cache.
_COLUMNS_AT_ONCE = 8
_PRECISIONS: tuple[Precision, ...] = ("float", "double")


class Blocks:
    """Points in the standard variables, laid out for the kernels."""

    def __init__(self, inputs: ProductInputs, points: Floats) -> None:
        self.count, self.families = len(points), [marginal.family for marginal in inputs]
        standard = np.zeros((len(inputs), -(-self.count // BLOCK) * BLOCK))
        for marginal, t, y in zip(inputs, standard, points.T, strict=True):
            t[: self.count] = marginal.to_standard(y)
        self.array = standard.reshape(len(inputs), -1, BLOCK).transpose(1, 0, 2).copy()
        self._shares: list[tuple[slice, Resident]] = []

    def shares(self, ranks: int) -> list[tuple[slice, Resident]]:
        """Each rank's rows, and its part of the blocks."""
        if ranks == 1:
            return [(slice(None), Resident(self.array))]
        if len(self._shares) != ranks:
            edges = [SEGMENT * round(k * self.count / ranks / SEGMENT) for k in range(ranks)]
            self._shares = [
                (slice(start, stop), Resident(self.array[start // BLOCK : -(-stop // BLOCK)]))
                for start, stop in itertools.pairwise([*edges, self.count])
            ]
        return self._shares


class CompiledDesign(Design):
    def __init__(self, blocks: Blocks, terms: Terms, products: Products, crew: Crew) -> None:
        super().__init__(blocks.count)
        self._blocks, self._terms, self._products, self._crew = blocks, terms, products, crew

    def matrix(self, scales: Floats) -> Floats:
        return kernels.matrix(self._blocks.array, self._products, scales)

    def _sweep(
        self,
        coefficients: Floats | None,
        offsets: Floats,
        weights: Floats | None,
        squared: bool = False,
        exact: bool = False,
    ) -> tuple[Floats, Floats]:
        values, sums = np.empty_like(offsets), np.empty((len(self._terms), offsets.shape[1]))
        for start in range(0, offsets.shape[1], _COLUMNS_AT_ONCE):
            group = np.s_[:, start : start + _COLUMNS_AT_ONCE]
            own = None if coefficients is None else coefficients[group]
            # Hermite polynomials of high degree leave the range of single precision.
            for precision in _PRECISIONS[exact:]:
                parts = self._shared_sweep(own, offsets[group], weights, squared, precision)
                if all(np.isfinite(part).all() for part in parts):
                    break
            values[group], sums[group] = parts
        return values, sums

    def _shared_sweep(
        self,
        coefficients: Floats | None,
        offsets: Floats,
        weights: Floats | None,
        squared: bool,
        precision: Precision,
    ) -> tuple[Floats, Floats]:
        order, families = self._grouped
        # Scaled, so that a tiny or a huge response stays within the range of single precision.
        largest = np.abs(offsets if coefficients is None else coefficients).max(axis=0)
        scale = 1.0 if precision == "double" else largest + 1e-300
        ordered = None
        if coefficients is not None:
            ordered = np.ascontiguousarray(
                (coefficients[order] / scale).T, kernels.DTYPES[precision]
            )
        offsets = offsets / scale
        sweep = functools.partial(kernels.sweep, families, squared, precision, ordered)
        jobs = [
            functools.partial(
                sweep, blocks, offsets[rows], None if weights is None else weights[rows]
            )
            for rows, blocks in self._blocks.shares(self._ranks())
        ]
        values, segments = map(np.concatenate, zip(*self._crew.share(jobs), strict=True))
        sums = np.empty((len(order), offsets.shape[1]))
        with np.errstate(invalid="ignore"):
            sums[order] = segments.sum(axis=0, dtype=float).T
        return values * scale, sums * scale

    def _ranks(self) -> int:
        worthwhile = self._count * len(self._terms) // _ENTRIES_FOR_A_RANK
        most = min(worthwhile, self._count // SEGMENT)
        return min(most, self._crew.free_ranks()) if most > 1 else 1

    @functools.cached_property
    def _grouped(self) -> tuple[Integers, Families]:
        """An order of the terms, and their families in it. Each joins the largest that it can."""
        terms, factors = self._terms, self._products.factors
        present = factors > 0
        present[:, -1] = True  # The constant is its own parent, times row 0.
        parents = terms.keys[:, None] - factor_keys(terms.variables, terms.degrees)
        _, numbers, sizes = np.unique(parents[present], return_inverse=True, return_counts=True)
        merits = np.full(factors.shape, -1)
        merits[present] = sizes[numbers] * len(sizes) + numbers
        own = np.arange(len(terms)), merits.argmax(axis=1)
        chosen, rest = merits[own] % len(sizes), factors.copy()
        rest[own] = 0
        # Families of one shape follow each other, so that the processor can foresee the loops.
        shapes = np.bincount(chosen)[chosen] * factors.shape[1] + present.sum(axis=1)
        order = np.argsort((shapes * len(sizes) + chosen) * len(terms) + own[0])
        ends = np.append(np.flatnonzero(np.diff(chosen[order])) + 1, len(terms))
        rows = np.sort(rest[order[ends - 1]], axis=1)
        products = Products(self._products.tops, self._products.steps, rows)
        return order, Families(products, ends, factors[own][order])


def as_products(families: Sequence[Family], terms: Terms) -> Products | None:
    """The terms for the kernels, unless a recurrence would not give them accurately."""
    variables, degrees = terms.variables, terms.degrees
    tops = np.zeros(len(families), np.intp)
    np.maximum.at(tops, variables.ravel(), degrees.ravel())
    steps = [np.zeros((0, 3))]
    for j in np.flatnonzero(tops).tolist():
        if (own := _steps(families[j], int(tops[j]))) is None:
            return None
        steps.append(own)
    # Padding is degree 0 of variable 0, and so gets row 0.
    rows = (np.cumsum(tops) - tops)[variables] + degrees
    return Products(tops, np.concatenate(steps), rows)


@functools.lru_cache(maxsize=4096)
def _steps(family: Family, top: int) -> Floats | None:
    if not family.obeys_recurrence(top):
        return None
    a, b = family.recurrence(top)
    return np.column_stack([np.ones(top), -a[:-1], -b[:-1]]) / b[1:, None]
