"""The box in which a random field has values."""

import numpy as np
from numpy.typing import ArrayLike

from mlls_fem.support.arrays import Floats, format_point

# Finer levels of a curved geometry reach beyond the coarse mesh, by up to this share of a side.
MARGIN = 1 / 16


def bounding_box(nodes: Floats) -> tuple[Floats, Floats]:
    low, high = nodes.min(axis=0), nodes.max(axis=0)
    if (low == high).any():
        raise ValueError(
            f"the mesh is flat along axis {int((low == high).argmax())}; "
            "give it only as many coordinates as it uses (gdim)"
        )
    return low, high


def places_in_box(x: ArrayLike, low: Floats, high: Floats, owner: str) -> Floats:
    """`x` as rows, without the zero coordinates that DOLFINx pads it with."""
    coordinates, gdim = np.asarray(x, dtype=float), len(low)
    if coordinates.ndim != 2 or not gdim <= len(coordinates) <= 3 or coordinates[gdim:].any():
        raise ValueError(
            f"the field lives in {gdim}D, so x must have shape ({gdim}, m), one column a "
            f"place; got shape {coordinates.shape}"
        )
    places = np.ascontiguousarray(coordinates[:gdim].T)
    inside = ((low <= places) & (places <= high)).all(axis=1)
    if not inside.all():
        raise ValueError(
            f"x = {format_point(places[inside.argmin()])} is outside the domain that the "
            f"{owner} was made for; make it on a mesh that covers every level"
        )
    return places
