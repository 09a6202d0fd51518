"""Surfaces through given points, as zero sets of polynomials. In 2D they are curves."""

import itertools
from dataclasses import dataclass
from functools import cache

import numpy as np

from mlls_fem.fem.meshes.curved.skin import unit
from mlls_fem.support.arrays import Floats, Integers

_STEPS = 60
# Keeps the step towards the meeting of two surfaces short where they are tangent.
_DAMPING = 0.95
# By degree, the penalty on a height function's terms. It settles those that the points leave open.
_RIDGE = np.array([0, 0, 1e-3, 3e-3, 1e-2])


@dataclass(frozen=True, eq=False)
class Implicit:
    """Where a polynomial in the coordinates `(x - origin) @ frame` vanishes."""

    origin: Floats
    frame: Floats
    powers: Integers
    coefficients: Floats

    def value_and_gradient(self, x: Floats) -> tuple[Floats, Floats]:
        local = (x - self.origin) @ self.frame
        slopes = [
            _monomials(local, np.maximum(self.powers - step, 0))
            @ (self.coefficients * (self.powers @ step))
            for step in np.eye(local.shape[-1], dtype=int)
        ]
        value = _monomials(local, self.powers) @ self.coefficients
        return value, np.stack(slopes, axis=-1) @ self.frame.T

    def distance_and_normal(self, x: Floats) -> tuple[Floats, Floats]:
        """The distance has a sign, and holds near the surface."""
        value, gradient = self.value_and_gradient(x)
        return value / np.maximum(np.linalg.norm(gradient, axis=-1), 1e-150), unit(gradient)


def projected(x: Floats, first: Implicit, second: Implicit | None = None) -> Floats:
    """The points moved onto a surface, or onto the curve where two meet, by Newton's method."""
    for _ in range(_STEPS):
        distance, normal = first.distance_and_normal(x)
        step = distance[..., None] * normal
        if second is not None:
            other, across = second.distance_and_normal(x)
            cosine = _DAMPING * np.vecdot(normal, across)
            rest = (other - cosine * distance) / (1 - cosine**2)
            step += rest[..., None] * (across - cosine[..., None] * normal)
        x = x - step
        if abs(step).max() <= 1e-13 * abs(x).max():
            break
    return x


def plane(point: Floats, normal: Floats) -> Implicit:
    return Implicit(point, normal[:, None], np.ones((1, 1), dtype=int), np.ones(1))


def sphere(points: Floats, axes: Floats | None = None) -> Implicit:
    """The best fit. Given two `axes` (3, 2) across a cylinder, it is that cylinder."""
    origin, frame = _scaled(points, axes)
    local = (points - origin) @ frame
    dim = local.shape[1]
    table = np.column_stack([(local**2).sum(axis=1), np.ones(len(local)), local])
    linear = np.linalg.svd(table, full_matrices=len(table) < table.shape[1])[2][-1]
    powers = np.concatenate([2 * np.eye(dim), np.zeros((1, dim)), np.eye(dim)]).astype(int)
    return Implicit(origin, frame, powers, np.r_[np.full(dim, linear[0]), linear[1:]])


def cylinder(points: Floats, normals: Floats) -> Implicit:
    """The best fit, by Gauss-Newton steps on an axis that starts across these normals."""

    def misses(axes: Floats) -> Floats:
        distance, normal = sphere(points, axes[:, :2]).distance_and_normal(points)
        return np.asarray(distance * np.sign(normal[0] @ (points[0] - points.mean(axis=0))))

    def tilted(axes: Floats, tilt: Floats) -> Floats:
        axis = axes[:, 2] + axes[:, :2] @ tilt
        return np.linalg.qr(np.column_stack([axis, axes[:, :2]]))[0][:, [1, 2, 0]]

    axes = np.linalg.eigh(normals.T @ normals)[1][:, ::-1]
    least = np.inf
    while 0 < (size := np.linalg.norm(now := misses(axes))) < least / 2:
        least = size
        slopes = np.column_stack([misses(tilted(axes, tilt)) - now for tilt in 1e-6 * np.eye(2)])
        tilt = -1e-6 * np.linalg.lstsq(slopes, now)[0]
        axes = tilted(axes, tilt)
    return sphere(points, axes[:, :2])


def quadric(points: Floats) -> Implicit | None:
    """The ellipse, ellipsoid, cone or the like through the points, if they settle one."""
    powers = _powers(points.shape[1], 2)
    return _only_fit(points, powers, np.eye(len(powers)))


def torus(points: Floats) -> Implicit | None:
    """Likewise among quadrics plus |x|^2 times (a |x|^2 + b . x), which include the tori."""
    powers = _powers(3, 4)
    degrees, odd = powers.sum(axis=1), powers % 2
    cubics = (degrees == 3)[:, None] & (odd.sum(axis=1) == 1)[:, None] & (odd == 1)
    quartic = ((degrees == 4) & ~odd.any(axis=1)) * (powers > 0).sum(axis=1)
    terms = np.column_stack([np.eye(len(powers))[:, degrees <= 2], cubics, quartic])
    return _only_fit(points, powers, terms)


def _only_fit(points: Floats, powers: Integers, terms: Floats) -> Implicit | None:
    """The columns of `terms` are the coefficients of the polynomials to combine."""
    if len(points) < terms.shape[1] + 2 * (points.shape[1] - 1):
        return None
    origin, frame = _scaled(points)
    table = _monomials((points - origin) @ frame, powers) @ terms
    _, sizes, vectors = np.linalg.svd(table, full_matrices=False)
    if sizes[-2] < 1e3 * sizes[-1] + 1e-9 * sizes[0]:
        return None
    return Implicit(origin, frame, powers, terms @ vectors[-1])


def height_function(origin: Floats, normal: Floats, points: Floats) -> Implicit:
    """A quartic over the plane across `normal`, through `origin` and close to the other points."""
    distances = np.linalg.norm(points - origin, axis=1)
    frame = np.linalg.svd(normal[None])[2].T / distances.max()
    local = (points - origin) @ frame
    powers = _powers(len(origin) - 1, 4)[1:]
    # A point counts for less the farther the surface has turned on the way to it.
    cosines = 1 - 2 * (local[:, 0] * distances.max() / distances) ** 2
    weights = np.maximum(cosines, 0) ** 2 * (distances.max() / distances) ** 2
    ridge = np.diag(_RIDGE[powers.sum(axis=1)])
    table = np.concatenate([weights[:, None] * _monomials(local[:, 1:], powers), ridge])
    heights = np.linalg.lstsq(table, np.r_[weights * local[:, 0], np.zeros(len(ridge))])[0]
    powers = np.concatenate([np.eye(1, len(origin), dtype=int), np.pad(powers, [(0, 0), (1, 0)])])
    return Implicit(origin, frame, powers, np.r_[-1, heights])


def _scaled(points: Floats, axes: Floats | None = None) -> tuple[Floats, Floats]:
    origin = points.mean(axis=0)
    axes = np.eye(len(origin)) if axes is None else axes
    return origin, axes / np.linalg.norm((points - origin) @ axes, axis=1).max()


@cache
def _powers(dim: int, degree: int) -> Integers:
    return np.array(
        [p for p in itertools.product(range(degree + 1), repeat=dim) if sum(p) <= degree]
    )


def _monomials(x: Floats, powers: Integers) -> Floats:
    table = np.ones((*x.shape, powers.max() + 1))
    for power in range(1, table.shape[-1]):
        table[..., power] = table[..., power - 1] * x
    return np.asarray(table[..., np.arange(x.shape[-1]), powers].prod(axis=-1))
