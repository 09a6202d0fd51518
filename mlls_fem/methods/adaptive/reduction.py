"""Arrays and fields reach the fits as a few columns each, and get their coefficients at the end.

Given its terms, weights and slopes, a fit is linear in the values. So those are chosen on a
sketch, and one more regression gives the coefficients of the whole values. A field's difference
lives on the finer of its two meshes, and has a sketch of its own on each rung.
"""

import itertools
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mlls_fem.approximation.fields.norm import row_blocks
from mlls_fem.hierarchy import wide
from mlls_fem.hierarchy.wide import Wide, WideField
from mlls_fem.methods.adaptive.columns import Columns
from mlls_fem.methods.adaptive.samples import Samples, Sight
from mlls_fem.methods.adaptive.sketch import Sketch
from mlls_fem.methods.protocol import Batch, Task
from mlls_fem.support.arrays import Floats, Integers

_SKETCH_WIDTH = 16
# It keeps the sketches' random numbers apart from those of the points.
_STREAM = int.from_bytes(b"sketch")


@dataclass(frozen=True, eq=False)
class _Request:
    """Points that were solved on the first `rungs`, and the differences' `frames` there.

    Those are (points, coordinates, rungs, outputs): at each point, coordinates of its own in which
    the rungs' differences have their exact inner products.
    """

    points: Floats
    rungs: int
    frames: Floats


class Reduction:
    def __init__(self, task: Task, levels: range) -> None:
        self._task, self._levels = task, levels
        self._sketches: dict[Hashable, Sketch] = {}
        self._origins: dict[bytes, tuple[_Request, int]] = {}

    @property
    def kinds(self) -> wide.Kinds:
        """Empty if all outputs are scalars. A model may learn better from its first solves."""
        return self._task.model.kinds()

    def columns(self) -> Columns:
        comparable = [not isinstance(kind, WideField) for kind in self.kinds]
        return Columns(list(map(self._width, self.kinds)), comparable)

    def reduced(self, drawn: Floats, points: Floats, values: Sequence[Floats]) -> Floats:
        """(n, rungs, columns), whose differences are the sketches of those of the `values`.

        The first levels were solved at `points` in place of the `drawn` ones.
        """
        if not (kinds := self.kinds):
            return np.stack(values, axis=1)
        count, rungs = len(points), len(values)
        is_solved = np.array([np.isfinite(block).all(axis=1) for block in values])
        is_solved = np.logical_and.accumulate(is_solved)
        depths = is_solved.sum(axis=0)
        parts = [np.full((rungs, count, self._width(kind)), np.nan) for kind in kinds]
        frames = np.zeros((count, rungs, rungs, len(kinds)))
        for depth in np.unique(depths[depths > 0]).tolist():
            rows = np.flatnonzero(depths == depth)
            blocks = [
                wide.split(kinds, level, block if len(rows) == count else block[rows])
                for level, block in zip(self._levels[:depth], values, strict=False)
            ]
            for position, (kind, *own) in enumerate(zip(kinds, *blocks, strict=True)):
                if kind is None:
                    parts[position][:depth, rows] = own
                    continue
                differences = self._differences(kind, own)
                parts[position][:depth, rows] = np.cumsum(self._sketched(position, differences), 0)
                frames[rows, :depth, :depth, position] = self._frames(kind, differences)
        request = _Request(points, rungs, frames)
        for row, key in enumerate(map(np.ndarray.tobytes, drawn)):
            # A discrete input brings a point again, perhaps on fewer rungs.
            if key not in self._origins or self._origins[key][0].rungs < rungs:
                self._origins[key] = request, row
        return np.concatenate(parts, axis=2).swapaxes(0, 1)

    def alone(self, level: int, values: Floats) -> Floats:
        """The columns for one level's values, to be compared with each other only."""
        if not (kinds := self.kinds):
            return values
        is_solved = np.isfinite(values).all(axis=1)
        parts = [np.full((len(values), self._width(kind)), np.nan) for kind in kinds]
        blocks = wide.split(kinds, level, values[is_solved]) if is_solved.any() else []
        for position, block in enumerate(blocks):
            sketch = self._sketch((position, level, "alone"), kinds[position], level)
            parts[position][is_solved] = block if sketch is None else sketch(block)
        return np.hstack(parts)

    def sight(self, samples: Samples, scales: Floats) -> Sight:
        """The samples' differences times the columns' scales, with the outputs' exact norms."""
        if not (kinds := self.kinds):
            return Sight(samples.differences, samples.weights())
        count, rungs, _ = samples.differences.shape
        frames = np.empty((count, rungs, rungs, len(kinds)))
        for request, places, rows in self._found(samples.points):
            frames[places] = request.frames[rows, :rungs, :rungs] * samples.columns.shared(scales)
        is_scalar = [kind is None for kind in kinds]
        frames[:, 0][..., is_scalar] = samples.columns.shared(samples.differences)[..., is_scalar]
        return Sight(frames.reshape(-1, rungs, len(kinds)), np.repeat(samples.weights(), rungs))

    def whole_differences(self, position: int, k: int, points: Floats) -> Floats:
        """Rung k's difference of an array or a field at points of its samples, with no solve."""
        kind, levels = self.kinds[position], self._levels[max(k - 1, 0) : k + 1]
        assert kind is not None
        differences = np.empty((len(points), kind.size(levels[-1])))
        for request, places, rows in self._found(points):
            # The very same batch, since correlated inputs may round otherwise in another.
            solved = self._task.solver.solve([Batch(level, request.points) for level in levels])
            *coarse, fine = (
                wide.split(self.kinds, level, block)[position][rows]
                for level, block in zip(levels, solved, strict=True)
            )
            differences[places] = fine - kind.carried(coarse[0], *levels) if k else fine
        return differences

    def _found(self, points: Floats) -> Iterator[tuple[_Request, Integers, Integers]]:
        """Each request with some of the points, their places among these, and their rows in it."""
        groups: dict[_Request, list[tuple[int, int]]] = {}
        for place, key in enumerate(map(np.ndarray.tobytes, points)):
            request, row = self._origins[key]
            groups.setdefault(request, []).append((place, row))
        for request, pairs in groups.items():
            places, rows = np.array(pairs).T
            yield request, places, rows

    def _width(self, kind: Wide | None) -> int:
        if isinstance(kind, WideField):
            return _SKETCH_WIDTH
        return 1 if kind is None else min(kind.size(0), _SKETCH_WIDTH)

    def _differences(self, kind: Wide, values: Sequence[Floats]) -> list[Floats]:
        levels = self._levels
        return [values[0]] + [
            values[k] - kind.carried(values[k - 1], levels[k - 1], levels[k])
            for k in range(1, len(values))
        ]

    def _sketched(self, position: int, differences: Sequence[Floats]) -> list[Floats]:
        kind, sketched = self.kinds[position], []
        for level, difference in zip(self._levels, differences, strict=False):
            sketch = self._sketch((position, level * isinstance(kind, WideField)), kind, level)
            sketched.append(difference if sketch is None else sketch(difference))
        return sketched

    def _sketch(self, key: Hashable, kind: Wide | None, level: int) -> Sketch | None:
        if kind is not None and key not in self._sketches:
            rng = np.random.default_rng([self._task.seed, _STREAM, len(self._sketches)])
            self._sketches[key] = Sketch(kind.norm(level), self._width(kind), rng)
        return self._sketches.get(key)

    def _frames(self, kind: Wide, differences: Sequence[Floats]) -> Floats:
        """Upper triangular roots of the differences' Gramians, on the finest of their meshes."""
        rungs, count = len(differences), len(differences[0])
        gramians, levels = np.empty((count, rungs, rungs)), self._levels[:rungs]
        for rows, j in itertools.product(row_blocks(differences[-1]), range(rungs)):
            # Up to the finest mesh and back, so that only one difference is large at a time.
            steps, carried = list(itertools.pairwise(levels[j:])), differences[j][rows]
            for step in steps:
                carried = kind.carried(carried, *step)
            duals = kind.norm(levels[-1]).duals(carried)
            for k in reversed(range(j, rungs)):
                products = np.einsum("ij,ij->i", duals, differences[k][rows])
                gramians[rows, j, k] = gramians[rows, k, j] = products
                duals = kind.carried_back(duals, *steps.pop()) if steps else duals
        # The cosines are factored, since the differences' sizes span many digits.
        sizes = np.sqrt(np.maximum(np.diagonal(gramians, axis1=1, axis2=2), 0))[:, None]
        safe = np.where(sizes > 0, sizes, 1)
        squares, vectors = np.linalg.eigh(gramians / safe / safe.swapaxes(1, 2))
        roots = np.sqrt(np.maximum(squares, 0))[:, :, None] * vectors.swapaxes(1, 2)
        return np.asarray(np.linalg.qr(roots, mode="r") * sizes)
