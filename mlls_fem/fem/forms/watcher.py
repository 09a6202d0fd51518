"""The places where a problem names a part of its domain, for whoever wants to see or alter them."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import Any, Literal

from mlls_fem.support.arrays import Floats, Integers

type Locator = Callable[[Floats], Any]
type Topic = Literal["integrands", "regions", "anchors", "points", "prescribed"]


class Watcher:
    """Is shown the parts of a level as they are made, and returns what is to stand for them.

    This one lists them and changes nothing. A `kind` is "cell" or "exterior_facet". Anchors are
    the locators that take inner facets, edges or vertices by the places of their vertices.
    """

    def __init__(self) -> None:
        self._notes: dict[Topic, dict[Hashable, Any]] = defaultdict(dict)
        self._is_open = True

    def note(self, topic: Topic, key: Hashable, thing: Any) -> None:
        if self._is_open:
            self._notes[topic][key] = thing

    def noted(self, topic: Topic) -> list[Any]:
        return list(self._notes[topic].values())

    def close(self) -> None:
        """The level is made. The forms that a solve makes for each sample must not pile up."""
        self._is_open = False

    def integrand(self, on: Any, integrand: Any, kind: str) -> Any:
        self.note("integrands", (integrand, kind), (integrand, kind))
        return integrand

    def region(self, locator: Locator, kind: str, entities: Integers, mesh: Any) -> Integers:
        self.note("regions", (id(locator), kind), (locator, kind))
        return entities

    def point[P](self, on: Any, output: Any, probe: P) -> P:
        """A `PointValue` and its probe."""
        self.note("points", id(output), output)
        return probe
