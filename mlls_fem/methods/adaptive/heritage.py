"""Points that a store holds from other runs, handed out as if this run drew them.

They come in random order, so those not yet used test a choice of terms as new points do. Their
density is unknown, but every method draws from mixtures of B_t^2 dmu, or close to one. So such a
mixture is fitted to them, and each point gets a source t with the probability that it came from t.
"""

from collections.abc import Sequence

import numpy as np

from mlls_fem.methods.adaptive.allocation import fewest_samples, growth_step
from mlls_fem.methods.adaptive.design import Cloud
from mlls_fem.methods.adaptive.noise import are_twins
from mlls_fem.methods.adaptive.samples import Draw
from mlls_fem.methods.adaptive.selection import Selection
from mlls_fem.methods.adaptive.terms import Terms
from mlls_fem.methods.protocol import Crew, Task
from mlls_fem.polynomials.index_sets import Term
from mlls_fem.polynomials.product import ProductInputs
from mlls_fem.support.arrays import Floats

# Steps of expectation-maximisation. More would fit the mixture to the points' chance.
_STEPS = 5
_POINTS_FOR_THE_MIXTURE = 4000
_CHUNK_ENTRIES = 1 << 20


class Heritage:
    """A point belongs to the finest rung that it was solved on."""

    def __init__(self, task: Task, inputs: ProductInputs, levels: range) -> None:
        self._inputs, self._rng = inputs, np.random.default_rng(task.seed)
        self._pools: dict[int, Floats] = {}
        self._taken: dict[int, int] = {}
        finer: set[bytes] = set()
        for batch in sorted(task.solver.inherited(), key=lambda batch: -batch.level):
            if batch.level in levels and task.model.refusal(batch.level) is None:
                keys = list(map(np.ndarray.tobytes, batch.points))
                is_own = np.array([key not in finer for key in keys])
                finer.update(keys)
                # A twin would give its neighbour's value away in a test.
                order = np.lexsort((self._rng.random(len(keys)), is_own))
                points = batch.points[order]
                usable = points[is_own[order] & ~are_twins(inputs, points)]
                self._pools[levels.index(batch.level)] = usable
        self.size = sum(map(len, self._pools.values()))
        self.rungs = max(self._pools, default=-1) + 1

    def left(self, k: int) -> int:
        return len(self._pools.get(k, ())) - self._taken.get(k, 0)

    def next_counts(self, counts: Sequence[int]) -> list[int]:
        """A round of inherited points alone, for rungs of these sizes and perhaps one more."""
        taken = []
        for k, count in enumerate(counts):
            left, step = self.left(k), growth_step(count)
            # A last few points would be too few to test the terms that are chosen before them.
            taken.append(step if left > 1.5 * step else left * (left >= count // 8))
        opening = fewest_samples(len(counts) + 1)[-1]
        return taken + [opening] * (self.left(len(counts)) >= opening)

    def price(self, prices: Sequence[float]) -> float:
        """The work that the points left would be charged, on rungs with these prices."""
        return sum(self.left(k) * price for k, price in enumerate(prices))

    def take(self, k: int, count: int, selection: Selection) -> Draw:
        """At most `count` points for rung k, whose terms these are."""
        first, pool = self._taken.get(k, 0), self._pools[k]
        points = pool[first : first + count]
        self._taken[k] = first + len(points)
        terms = Terms.joined([selection.terms, selection.frontier])
        shares = self._mixture(terms, pool[:_POINTS_FOR_THE_MIXTURE])
        return Draw(points, tuple(self._sources(terms, shares, points)))

    def notes(self) -> list[str]:
        if not self.size:
            return []
        return [
            f"{sum(self._taken.values()):,} of the {self.size:,} points that the store held from "
            "another seed or release were used, so the surrogate depends on the store as well."
        ]

    def _mixture(self, terms: Terms, points: Floats) -> Floats:
        design = Cloud(self._inputs, points, Crew()).design(terms)
        shares = np.full(len(terms), 0.8 / len(terms))
        shares[0] += 0.2  # the constant, as in this method's own draws
        for _ in range(_STEPS):
            shares = shares * design.squared_norms(1 / design.mixture(shares)) / len(points)
        return shares

    def _sources(self, terms: Terms, shares: Floats, points: Floats) -> list[Term]:
        sources, step = [], max(1, _CHUNK_ENTRIES // len(terms))
        for start in range(0, len(points), step):
            chunk = points[start : start + step]
            values = Cloud(self._inputs, chunk, Crew()).design(terms).matrix(np.ones(len(chunk)))
            odds = np.cumsum(values**2 * shares, axis=1)
            drawn = (odds < odds[:, -1:] * self._rng.random((len(chunk), 1))).sum(axis=1)
            sources += [terms[t] for t in drawn.tolist()]
        return sources
