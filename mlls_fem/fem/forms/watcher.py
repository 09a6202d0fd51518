"""The places where a problem names a part of its domain, for whoever wants to see or alter them."""

from collections.abc import Callable
from typing import Any

from mlls_fem.support.arrays import Floats, Integers

type Locator = Callable[[Floats], Any]


class Watcher:
    """Is shown the parts of a level as they are made, and returns what is to stand for them.

    This one lists them and changes nothing. A `kind` is "cell" or "exterior_facet". `anchors`
    are the locators that take inner facets, edges or vertices by the places of their vertices.
    """

    def __init__(self) -> None:
        self.integrands: dict[tuple[Any, str], None] = {}
        self.regions: dict[tuple[int, str], Locator] = {}
        self.anchors: dict[int, Locator] = {}
        self.points: dict[str, Any] = {}

    def integrand(self, on: Any, integrand: Any, kind: str) -> Any:
        self.integrands[integrand, kind] = None
        return integrand

    def region(self, locator: Locator, kind: str, entities: Integers, mesh: Any) -> Integers:
        self.regions[id(locator), kind] = locator
        return entities

    def point[P](self, on: Any, output: Any, probe: P) -> P:
        """A `PointValue` and its probe."""
        self.points[repr(output.point)] = output.point
        return probe
