"""The surrogate of a field: on each level, a few modes with a polynomial for each."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import scipy
from numpy.typing import ArrayLike

from mlls_fem.approximation.fields import vtk_file
from mlls_fem.approximation.fields.geometry import as_places, outside
from mlls_fem.approximation.fields.norm import Sparse, applied
from mlls_fem.approximation.fields.sobol_fields import SobolFields
from mlls_fem.approximation.fields.space import NodalSpace
from mlls_fem.approximation.sobol import ROUNDING, Sobol, has_indices, ranking
from mlls_fem.approximation.surrogate import Points, Surrogate
from mlls_fem.polynomials.inputs import Basis
from mlls_fem.support.arrays import Booleans, Floats, Integers, read_only
from mlls_fem.support.files import PathLike
from mlls_fem.support.internal import internal

_ENTRIES_AT_ONCE = 1 << 22
_SOBOL_FIELDS_WRITTEN = 5


@dataclass(frozen=True, eq=False)
class Layer:
    """A level's correction: these `terms` times `factors` (terms, rank) times `modes`.

    The modes are on the level's own mesh, to which `transfer` brings the coarser layers' sum.
    """

    terms: Integers
    factors: Floats
    modes: Floats
    transfer: Sparse | None


class FieldSurrogate(Surrogate):
    """Values and statistics are those at the `points`, of shape (nodes, *shape).

    `sizes` are the norms of the terms' coefficients, which are fields.
    """

    def __init__(
        self, basis: Basis, name: str, space: NodalSpace, layers: Sequence[Layer], sizes: Floats
    ) -> None:
        self._basis, self._outputs = basis, (name,)
        self._space, self._layers, self._sizes = space, tuple(layers), sizes
        self._edges = np.cumsum([0, *(len(layer.modes) for layer in layers)])

    @property
    @internal
    def space(self) -> NodalSpace:
        return self._space

    @property
    @internal
    def layers(self) -> tuple[Layer, ...]:
        return self._layers

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the value at one point: () for a scalar."""
        return self._space.shape

    @cached_property
    def points(self) -> Floats:
        """The finest mesh's nodes, (nodes, gdim). A discontinuous field has each cell's own."""
        return read_only(self._space.points())

    @property
    def coefficients(self) -> Floats:
        """Of shape (terms, nodes, *shape). They are formed on request, and may be large."""
        return self._fields(self._amplitudes.coefficients)

    @cached_property
    def mean(self) -> Floats:
        return read_only(self._fields(self._amplitudes.coefficients[:1])[0])

    @cached_property
    def variance(self) -> Floats:
        return read_only(self._at_nodes(self.variance_at(self._identity())))

    @property
    def std(self) -> Floats:
        return np.sqrt(self.variance)

    def __call__(self, y: Points) -> Floats:
        """The field at inputs (..., d), or at columns by name: of shape (..., nodes, *shape)."""
        return self._fields(self._amplitudes(y))

    def gradient(self, y: Points) -> Floats:
        """The derivatives by the inputs: of shape (..., nodes, *shape, d)."""
        slopes = self._amplitudes.gradient(y).swapaxes(-1, -2)
        return np.moveaxis(self._fields(slopes), slopes.ndim - 2, -1)

    def at(self, x: ArrayLike) -> Surrogate:
        """The ordinary surrogate of the values at m points (m, gdim) of the domain.

        It has m outputs; for a vector or a tensor, all components of one point after the other.
        """
        geometry, points = self._space.geometry, as_places(x, self._space.geometry.gdim)
        places = geometry.locate(points)
        if len(lost := places.rows[places.misses > 2 * geometry.gap]):
            complaint = outside(points[lost[0]], geometry.corners())
            raise ValueError(f"for the field {self._outputs[0]!r}, {complaint}")
        sampling = self._space.sampling(places, len(points))
        blocks = self._blocks(self._amplitudes.coefficients, sampling)
        entries = np.ndindex(len(points), *self.shape)
        names = [f"{self._outputs[0]}{list(entry)}" for entry in entries]
        return Surrogate(self._basis, np.hstack(list(blocks)), names)

    def sobol(self) -> Sobol:
        """The indices at each node: `first` and `total` have the shape (nodes, *shape, d)."""
        return SobolFields(self.overall(), self._shares_at_nodes)

    def write(self, path: PathLike, values: Mapping[str, ArrayLike] | None = None) -> None:
        """Write a .vtu file for ParaView, with `values` at the nodes under their names.

        By default those are the mean, the standard deviation, and the total Sobol indices of the
        five inputs that matter most.
        """
        vtk_file.write(path, self._space, self._statistics() if values is None else values)

    def output(self, name: str | int) -> Surrogate:
        self.overall().output(name)  # It refuses another name.
        return self

    @property
    def covariance(self) -> NoReturn:
        raise self._only_at_points("covariance")

    def quantile(self, *_: Any, **__: Any) -> NoReturn:
        raise self._only_at_points("quantile(...)")

    def exceedance(self, *_: Any, **__: Any) -> NoReturn:
        raise self._only_at_points("exceedance(...)")

    @internal
    def overall(self) -> Surrogate:
        return Surrogate(self._basis, self._sizes, self._outputs)

    @internal
    def wide_parts(self) -> dict[str, Surrogate]:
        return {self._outputs[0]: self}

    @internal
    def numbers(self) -> None:
        return None

    @internal
    def variance_at(self, sampling: Sparse) -> Floats:
        """That of each component at the points that the nodes' values are mapped to."""
        return self._variances(np.ones((1, len(self._basis)), bool), sampling)[:, 0]

    def __repr__(self) -> str:
        return (
            f"<Surrogate of the field {self._outputs[0]!r}: {len(self.inputs)} inputs, values of "
            f"shape {self.shape} at {self._space.count:,} nodes, {len(self._basis)} terms>"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        parts = self._basis, self._outputs[0], self._space, self._layers, self._sizes
        return FieldSurrogate, parts

    @cached_property
    def _amplitudes(self) -> Surrogate:
        """The surrogate of the modes' multiples."""
        factors = np.zeros((len(self._basis), self._edges[-1]))
        for layer, start in zip(self._layers, self._edges, strict=False):
            factors[layer.terms, start : start + len(layer.modes)] = layer.factors
        return Surrogate(self._basis, factors, [""] * factors.shape[1])

    def _fields(self, amplitudes: Floats) -> Floats:
        """Sum from the coarsest mesh up, so that each mode is used where it is small."""
        parts = np.split(amplitudes.reshape(-1, self._edges[-1]), self._edges[1:-1], axis=1)
        total = parts[0] @ self._layers[0].modes
        for layer, part in zip(self._layers[1:], parts[1:], strict=True):
            total = applied(layer.transfer, total)
            total += part @ layer.modes
        return total.reshape(*amplitudes.shape[:-1], self._space.count, *self.shape)

    def _blocks(self, amplitudes: Floats, sampling: Sparse, rows: int = 0) -> Iterator[Floats]:
        """These rows of amplitudes as values at the sampled points, some points at a time."""
        components, rank = self._space.components, amplitudes.shape[1]
        if len(amplitudes) > rank:  # A dense product is far quicker than the sparse ones.
            for modes in self._blocks(np.eye(rank), sampling, len(amplitudes)):
                yield amplitudes @ modes
            return
        parts = np.split(amplitudes, self._edges[1:-1], axis=1)
        step = max(1, _ENTRIES_AT_ONCE // (max(rank, rows) * components))
        for start in range(0, sampling.shape[0], step):
            # On each level, only the nodes that the points depend on.
            matrix, chain = sampling[start : start + step], []
            for layer in reversed(self._layers):
                used = np.unique(matrix.indices)
                chain.append((matrix[:, used], used))
                matrix = None if layer.transfer is None else layer.transfer[used]
            total: Any = 0.0
            for layer, part, (matrix, used) in zip(self._layers, parts, chain[::-1], strict=True):
                entries = (components * used[:, None] + np.arange(components)).ravel()
                total = applied(matrix, total + part @ layer.modes[:, entries])
            yield total

    def _variances(self, selections: Booleans, sampling: Sparse) -> Floats:
        """At each sampled value, the variance of each selection of terms."""
        amplitudes, sums = self._amplitudes.coefficients[1:], selections[:, 1:].astype(float)
        if len(selections) * amplitudes.shape[1] < len(amplitudes):
            # A triangular factor has the same sums of squares, and fewer rows.
            factors = [np.linalg.qr(amplitudes[own], mode="r") for own in selections[:, 1:]]
            amplitudes = np.vstack(factors)
            sums = np.repeat(np.eye(len(factors)), list(map(len, factors)), axis=1)
        return np.hstack([sums @ block**2 for block in self._blocks(amplitudes, sampling)]).T

    def _shares_at_nodes(self, selections: Booleans) -> Floats:
        variance, parts = self.variance[..., None], self._variances(selections, self._identity())
        varies = self.std > ROUNDING * np.abs(self.mean).max()
        return parts.reshape(*varies.shape, -1) / np.where(varies[..., None], variance, np.inf)

    def _statistics(self) -> dict[str, Floats]:
        moments = {"mean": self.mean, "std": self.std}
        if not has_indices(self._basis):
            return moments
        sobol = SobolFields(self.overall(), self._shares_at_nodes)
        leading = ranking(self.overall().sobol().total)[:_SOBOL_FIELDS_WRITTEN]
        totals = np.moveaxis(sobol.totals_of(leading.tolist()), -1, 0)
        names = (f"total Sobol index of {self.inputs.names[j]}" for j in leading)
        return moments | dict(zip(names, totals, strict=True))

    def _identity(self) -> Sparse:
        return scipy.sparse.eye_array(self._space.count, format="csr")

    def _at_nodes(self, values: Floats) -> Floats:
        return values.reshape(self._space.count, *self.shape)

    def _only_at_points(self, what: str) -> ValueError:
        return ValueError(f"{self._outputs[0]!r} is a field: choose points, as in u.at(x).{what}")
