"""A mixture that covers a rare event, for importance sampling."""

from dataclasses import dataclass, replace

import numpy as np

from mlls_fem.methods.statistics.events.climb import denoised_mean
from mlls_fem.methods.statistics.sampling.mixture import Mixture, effective_count, unit_rows
from mlls_fem.support.arrays import Floats

# Whatever the hits say, these shares go to the centres, to their wide twins, and to each spread.
_LEAST_SHARES = (0.15, 0.1, 0.02)
# A twin is wider by this over the root of the number of inputs, so that its weights stay even.
_WIDENING = 1.2
_STEPS = 20
_FEWEST_TO_MOVE = 8


@dataclass(frozen=True, eq=False)
class Cover:
    """Its parts are a standard normal around each centre, and a wider twin for curved regions.

    Normals around the median with the `spreads`, and the inputs' own distribution, bound the
    weights everywhere else.
    """

    centres: Floats
    spreads: Floats
    reach: float
    shares: Floats

    @classmethod
    def around(cls, centres: Floats, spreads: Floats, reach: float) -> "Cover":
        least = _least_shares(len(centres), len(spreads))
        return cls(centres, spreads, reach, least / least.sum())

    @property
    def mixture(self) -> Mixture:
        count, dim = self.centres.shape
        twin = 1 + _WIDENING / np.sqrt(dim)
        scales = np.concatenate([np.repeat([1.0, twin], count), self.spreads, [1.0]])
        middle = np.zeros((len(self.spreads) + 1, dim))
        centres = np.vstack([self.centres, self.centres, middle])
        return Mixture(centres, scales, self.shares, self.reach)

    def fitted(self, hits: Floats, weights: Floats, moves_centres: bool) -> "Cover":
        """To the weighted hits, by expectation maximisation."""
        if not weights.any():
            return self
        cover, least = self, _least_shares(len(self.centres), len(self.spreads))
        for step in range(_STEPS):
            logs = cover.mixture.log_ratios(hits)
            claims = np.exp(logs - logs.max(axis=1, keepdims=True)) * cover.shares
            claims *= (weights / weights.sum() / claims.sum(axis=1))[:, None]
            shares = np.maximum(claims.sum(axis=0), least)
            cover = replace(cover, shares=shares / shares.sum())
            # Once only, since noise that a centre has taken up would be taken for its direction.
            if moves_centres and step == _STEPS // 2:
                cover = replace(cover, centres=_moved(cover.centres, hits, claims))
        return cover


def _least_shares(centres: int, spreads: int) -> Floats:
    return np.repeat(np.divide(_LEAST_SHARES, [centres, centres, 1]), [centres] * 2 + [spreads + 1])


def _moved(centres: Floats, hits: Floats, claims: Floats) -> Floats:
    moved = centres.copy()
    for k, centre in enumerate(centres):
        own = claims[:, k] + claims[:, len(centres) + k]
        if (count := effective_count(own)) >= _FEWEST_TO_MOVE:
            # The plain mean has a squared error of inputs / count.
            plain = unit_rows(own @ hits) * (count > 4 * len(centre))
            moved[k] = denoised_mean(hits[own > 0], np.log(own[own > 0]), centre, plain)
    return moved
