"""The places at which a plot shows a field."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from mlls_fem.approximation.fields.geometry import Places
from mlls_fem.approximation.fields.surrogate import FieldSurrogate
from mlls_fem.support.arrays import Floats

_PIXELS, _CURVE_POINTS, _DOTS = 300**2, 600, 20_000
_LEAST_PIXELS_A_SIDE, _CELLS_TRIED = 40, 500


@dataclass(frozen=True)
class Picture:
    """The mean and standard deviation at `points` (..., axes), with NaN outside the mesh.

    The points are an image's pixels, or else a list. `axes` are the coordinates shown, and `cut`
    is the axis and the place at which a solid is cut. A vector or tensor is shown by the length of
    its mean, and by the root of its components' summed variances.
    """

    points: Floats
    axes: tuple[int, ...]
    cut: tuple[int, float] | None
    mean: Floats
    std: Floats

    @property
    def aspect(self) -> float:
        """Its height over its width."""
        sides = np.ptp(self.points.reshape(-1, len(self.axes)), axis=0)
        return float(sides[1] / sides[0]) if len(sides) > 1 and sides[0] else 0.5


_DRAWN: WeakKeyDictionary[FieldSurrogate, Picture] = WeakKeyDictionary()


def picture(field: FieldSurrogate) -> Picture:
    if field not in _DRAWN:
        _DRAWN[field] = _sampled(field)
    return _DRAWN[field]


def _sampled(field: FieldSurrogate) -> Picture:
    geometry = field.space.geometry
    low, high = geometry.corners()
    axes = tuple(sorted(np.argsort(low - high, kind="stable")[:2].tolist()))
    if geometry.element.tdim < geometry.gdim:  # No plane holds it.
        places = _centres(field, _DOTS)
        points = geometry.mapped(places.cells, places.reference)[:, axes]
        return Picture(points, axes, None, *_statistics(field, places, len(points)))
    sides, cut = (high - low)[list(axes)], None
    counts = np.maximum(sides * (_PIXELS / sides.prod()) ** 0.5, _LEAST_PIXELS_A_SIDE).astype(int)
    counts = np.minimum(counts, _PIXELS // _LEAST_PIXELS_A_SIDE if len(axes) > 1 else _CURVE_POINTS)
    ticks = [
        low[j] + (np.arange(n) + 0.5) / n * (high - low)[j]
        for j, n in zip(axes, counts, strict=True)
    ]
    points = np.stack(np.meshgrid(*ticks), axis=-1)
    x = points.reshape(-1, len(axes))
    if geometry.gdim == 3:
        # Through the cell that varies most, since a middle plane may be one of symmetry.
        across, tried = 3 - sum(axes), _centres(field, _CELLS_TRIED)
        most = tried.chosen([_statistics(field, tried, len(tried.rows))[1].argmax()])
        cut = across, float(geometry.mapped(most.cells, most.reference)[0, across])
        x = np.insert(x, across, cut[1], axis=1)
    mean, std = _statistics(field, geometry.locate(x, or_nearest=False), len(x))
    return Picture(points, axes, cut, *(a.reshape(points.shape[:-1]) for a in (mean, std)))


def _centres(field: FieldSurrogate, most: int) -> Places:
    geometry = field.space.geometry
    cells = np.random.default_rng(0).permutation(len(geometry.cells))[:most]
    reference = np.tile(geometry.element.centre, (len(cells), 1))
    return Places(np.arange(len(cells)), cells, reference, np.zeros(len(cells)))


def _statistics(field: FieldSurrogate, places: Places, count: int) -> tuple[Floats, Floats]:
    sampling = field.space.sampling(places, count)
    mean = sampling @ field.mean.reshape(field.space.count, -1)
    mean = np.linalg.norm(mean, axis=1) if field.shape else mean[:, 0]
    std = np.sqrt(field.variance_at(sampling).reshape(count, -1).sum(axis=1))
    is_inside = np.isin(np.arange(count), places.rows)
    return np.where(is_inside, mean, np.nan), np.where(is_inside, std, np.nan)
