"""Array types and the argument checks that every layer shares."""

import math
import numbers

import numpy as np
from numpy.typing import ArrayLike, NDArray

type Floats = NDArray[np.float64]
type Integers = NDArray[np.intp]
type Booleans = NDArray[np.bool_]


def finite_number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, got {value!r}")
    return float(value)


def positive_number(name: str, value: object) -> float:
    number = finite_number(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, got {value!r}")
    return number


def whole_number(name: str, value: object, minimum: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}")
    return int(value)


def as_points(y: ArrayLike, dim: int) -> Floats:
    """Return `y` as a finite array of shape (n, dim); a single point (dim,) becomes one row."""
    points = np.asarray(y, dtype=float)
    if points.shape == (dim,):
        points = points[None, :]
    if points.ndim != 2 or points.shape[1] != dim:
        raise ValueError(
            f"points must have shape (n, {dim}), one row a point and one column an input; "
            f"got shape {points.shape}"
        )
    if not np.isfinite(points).all():
        row = int(np.flatnonzero(~np.isfinite(points).all(axis=1))[0])
        raise ValueError(f"point {row} is not finite: {format_point(points[row])}")
    return points


def format_point(point: Floats) -> str:
    """The point in full precision, so that a user can repeat the solve; long ones are cut."""
    shown = ", ".join(repr(float(value)) for value in point[:20])
    return f"[{shown}{f', ... ({len(point)} inputs)' if len(point) > 20 else ''}]"


def read_only[T: np.generic](array: NDArray[T]) -> NDArray[T]:
    frozen = np.array(array)
    frozen.flags.writeable = False
    return frozen


def quotient(top: ArrayLike, bottom: Floats) -> Floats:
    """top / bottom, and zero where bottom is."""
    return np.asarray(np.divide(top, bottom, out=np.zeros(np.shape(bottom)), where=bottom != 0))
