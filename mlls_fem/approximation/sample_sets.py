"""Seeded sample sets, which keep their points as the count or the space grows."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from mlls_fem.approximation import optimal_draws
from mlls_fem.approximation.growing_design import GrowingDesign
from mlls_fem.approximation.least_squares import optimal_log_weights
from mlls_fem.polynomials.distributions import Uniform
from mlls_fem.polynomials.inputs import Basis, Inputs
from mlls_fem.polynomials.product import ProductBasis, ProductInputs
from mlls_fem.support.arrays import Floats

type Key = tuple[int, ...]
"""Names a stream of random numbers: the seed, and then whatever tells streams apart."""

# The weaker tail of the matrix Chernoff bound on ||G - I|| <= 1/2: if E G = I, and if E G is
# only within 1/6 of I (Proposition 3.2).
_CHERNOFF_EXACT = 1.5 * math.log(1.5) - 0.5
_CHERNOFF_PERTURBED = 1.5 * math.log(9 / 7) - 1 / 3
_FIRST_BLOCK = 16
_MOST_OVERSAMPLING = 16


class Sampler(ABC):
    """A sampling distribution nu, with its weight w = dmu/dnu."""

    @abstractmethod
    def draw(self, basis: Basis, count: int, key: Key) -> Floats:
        """Independent draws from nu. Those of a smaller count come first."""

    @abstractmethod
    def log_weights(self, basis: Basis, points: Floats) -> Floats: ...

    @abstractmethod
    def stability(self, basis: Basis) -> float:
        """The c for which Theorem 2.1 holds if N / log N >= c (1 + r) m."""

    def sufficient(self, basis: Basis, count: int, limit: float, key: Key) -> int:
        """The number of draws to use, from `count` up to `limit`."""
        return count

    def subset(self, larger: Basis, basis: Basis, points: Floats, count: int, key: Key) -> Floats:
        """Choose `count` draws for `basis` among `points`, which were drawn for `larger`.

        This is rejection sampling, with the threshold that accepts just that many.
        """
        uniform = np.sort(1 - np.random.default_rng(key).random(len(points)))
        log_ratios = self.log_weights(larger, points) - self.log_weights(basis, points)
        return points[np.argsort(np.log(uniform) - log_ratios)[:count]]


class Metropolised(Sampler):
    """The optimal distribution, approximately, by one Markov chain for each sample."""

    def draw(self, basis: Basis, count: int, key: Key) -> Floats:
        steps = optimal_draws.chain_steps(basis)
        return _stream(
            lambda n, rng: optimal_draws.draw_metropolised(basis, n, steps, rng), count, key
        )

    def log_weights(self, basis: Basis, points: Floats) -> Floats:
        return optimal_log_weights(basis, points)

    def stability(self, basis: Basis) -> float:
        return 1 / _CHERNOFF_PERTURBED


class Optimal(Sampler):
    """The optimal distribution of a product basis, exactly.

    Each term emits draws from B_j^2 dmu at the times of a Poisson process. The earliest draws of
    all terms are then independent draws from their mixture, and new terms leave the old draws be.
    """

    def draw(self, basis: Basis, count: int, key: Key) -> Floats:
        assert isinstance(basis, ProductBasis)
        times: list[Floats] = []
        points: list[Floats] = []
        for start, end in _doubling_blocks():
            for first, last in _term_groups(len(basis)):
                rng = np.random.default_rng((*key, start, first))
                arrivals = rng.poisson((end - start) * (last - first))
                times.append(rng.uniform(start, end, arrivals))
                terms = rng.integers(first, last, arrivals)
                points.append(optimal_draws.draw_from_terms(basis, terms, rng))
            if sum(map(len, times)) >= count:
                break
        return np.concatenate(points)[np.argsort(np.concatenate(times))[:count]]

    def log_weights(self, basis: Basis, points: Floats) -> Floats:
        return optimal_log_weights(basis, points)

    def stability(self, basis: Basis) -> float:
        return 1 / _CHERNOFF_EXACT


class Arcsine(Sampler):
    """One distribution for all spaces. Its constant K / m grows exponentially with d."""

    def draw(self, basis: Basis, count: int, key: Key) -> Floats:
        return _stream(lambda n, rng: optimal_draws.draw_arcsine(basis.inputs, n, rng), count, key)

    def log_weights(self, basis: Basis, points: Floats) -> Floats:
        return optimal_draws.arcsine_log_weights(basis.inputs, points)

    def stability(self, basis: Basis) -> float:
        _require_uniform(basis.inputs)
        # In each variable w p_n^2 <= 2, by Bernstein's inequality.
        return 2.0 ** len(basis.inputs) / _CHERNOFF_EXACT

    def sufficient(self, basis: Basis, count: int, limit: float, key: Key) -> int:
        return len(self.stabilised(GrowingDesign.empty(basis), count, limit, key).points)

    def stabilised(
        self, design: GrowingDesign, count: int, limit: float, key: Key
    ) -> GrowingDesign:
        """Fill the design to `count` draws, and on until it is stable. That takes no solve."""
        most, count = int(min(limit, _MOST_OVERSAMPLING * count)), max(count, len(design.points))
        while True:
            points = self.draw(design.basis, count, key)[len(design.points) :]
            design = design.with_points(points, self.log_weights(design.basis, points))
            if count >= most or design.is_stable():
                return design
            count = min(most, math.ceil(1.25 * count))


class Plain(Sampler):
    """The input distribution itself, with equal weights."""

    def draw(self, basis: Basis, count: int, key: Key) -> Floats:
        return _stream(basis.inputs.draw, count, key)

    def log_weights(self, basis: Basis, points: Floats) -> Floats:
        return np.zeros(len(points))

    def stability(self, basis: Basis) -> float:
        _require_uniform(basis.inputs)
        corner = basis.inputs.box[:, 1]
        return float(np.mean(basis.evaluate(corner[None]) ** 2) / _CHERNOFF_EXACT)


SAMPLERS: dict[str, type[Sampler]] = {
    "optimal": Optimal,
    "arcsine": Arcsine,
    "plain": Plain,
    "metropolis": Metropolised,
}


def sampler_for(name: str, inputs: Inputs) -> Sampler:
    """The named sampler, if it can serve these inputs."""
    if name == "optimal" and not isinstance(inputs, ProductInputs):
        name = "metropolis"
    unbounded = ~np.isfinite(inputs.box).all(axis=1)
    if name in ("arcsine", "metropolis") and unbounded.any():
        raise ValueError(
            f"{name} sampling needs bounded inputs, but "
            f"{inputs.names[int(unbounded.argmax())]!r} is unbounded"
        )
    return SAMPLERS[name]()


def _require_uniform(inputs: Inputs) -> None:
    if not (isinstance(inputs, ProductInputs) and all(isinstance(m, Uniform) for m in inputs)):
        raise ValueError(
            "with arcsine or plain sampling the certified sample count is known for Uniform "
            "inputs only; use sampling='optimal', or another rule for `samples`"
        )


def _stream(draw: Callable[[int, np.random.Generator], Floats], count: int, key: Key) -> Floats:
    """The first `count` points of an endless sequence that the key fixes."""
    blocks = itertools.takewhile(lambda block: block[0] < count, _doubling_blocks())
    parts = [draw(end - start, np.random.default_rng((*key, start))) for start, end in blocks]
    return np.concatenate(parts)[:count]


def _doubling_blocks() -> Iterator[tuple[int, int]]:
    start, end = 0, _FIRST_BLOCK
    while True:
        yield start, end
        start, end = end, 2 * end


def _term_groups(terms: int) -> Iterator[tuple[int, int]]:
    """Ranges of terms that are drawn for together, for speed. A larger space redraws the last."""
    first = 0
    while first < terms:
        last = min(terms, first + max(1, first // 4))
        yield first, last
        first = last
