"""Where a rung's next points come from: a store's heritage, the seed alone, or the rung's terms.

The points of small rungs are the long solves, so they are known before they are needed.
"""

from collections import Counter

import numpy as np

from mlls_fem.methods.adaptive.allocation import growth_step
from mlls_fem.methods.adaptive.heritage import Heritage
from mlls_fem.methods.adaptive.rung import draw_first_points, draw_points
from mlls_fem.methods.adaptive.samples import Draw
from mlls_fem.methods.adaptive.selection import Selection
from mlls_fem.methods.protocol import Task
from mlls_fem.polynomials.product import ProductInputs
from mlls_fem.support.arrays import Floats

# With fewer samples a rung has hardly any terms to draw by, and its points follow from the seed.
FEW_SAMPLES = 12
# Up to this size, a finer rung draws one step early, by the terms that it has then.
_DRAWN_EARLY = 100


class Drawing:
    """`size` is the number of samples that rung k has, and `selection` are its terms."""

    def __init__(self, task: Task, inputs: ProductInputs, levels: range) -> None:
        self.heritage = Heritage(task, inputs, levels)
        self._seed, self._inputs, self._levels = task.seed, inputs, levels
        self._draws_made: Counter[int] = Counter()
        self._early: dict[int, Draw] = {}

    def draw(self, k: int, count: int, size: int, selection: Selection) -> Draw:
        if self.heritage.left(k):
            drawn = self.heritage.take(k, count, selection)
        elif early := self._early.pop(k, None):
            drawn = early.subset(range(len(early))[:count])
            self._early[k] = early.subset(range(count, len(early)))
        elif size < FEW_SAMPLES:
            drawn = draw_first_points(self._inputs, count, self._next_stream(k))
        else:
            # Cut from a full step, so that a larger budget meets the same points.
            full = max(count, growth_step(size))
            drawn = draw_points(self._inputs, selection, full, self._next_stream(k))
            drawn = drawn.subset(range(count))
        rest = count - len(drawn)
        return Draw.joined([drawn, self.draw(k, rest, size, selection)]) if rest else drawn

    def draw_early(self, k: int, size: int, selection: Selection) -> None:
        """Have the step ready that will follow once the rung has this size."""
        ready = [self._early[k]] if k in self._early else []
        # Points of finer rungs may add to the size meanwhile.
        lacking = growth_step(size + size // 4) - sum(map(len, ready))
        if k and FEW_SAMPLES <= size < _DRAWN_EARLY and lacking > 0 and not self.heritage.left(k):
            more = draw_points(self._inputs, selection, lacking, self._next_stream(k))
            self._early[k] = Draw.joined([*ready, more])

    def early_points(self) -> dict[int, Floats]:
        return {k: draw.points for k, draw in self._early.items() if len(draw)}

    def first_points(self, k: int, count: int, later: int) -> Floats:
        """Those of the next draw, or of a `later` one, while the rung has few samples."""
        points = draw_first_points(self._inputs, count, self._stream(k, later)).points
        return points[:0] if self.heritage.left(k) else points

    def _next_stream(self, k: int) -> np.random.Generator:
        stream = self._stream(k, 0)
        self._draws_made[k] += 1
        return stream

    def _stream(self, k: int, later: int) -> np.random.Generator:
        # An earlier release may have drawn the inherited points from this very seed.
        salt = [self.heritage.size] if self.heritage.size else []
        draw = self._draws_made[k] + later
        return np.random.default_rng([self._seed, self._levels[k], draw, *salt])
