"""A mixture that covers a rare event, for importance sampling."""

from dataclasses import dataclass, replace

import numpy as np

from mlls_fem.methods.statistics.events.climb import denoised_mean
from mlls_fem.methods.statistics.sampling.mixture import Mixture, effective_count, unit_rows
from mlls_fem.support.arrays import Floats

# Whatever the hits say, these shares go to the centres, to their wide twins, and to each spread.
_LEAST_SHARES = (0.15, 0.1, 0.02)
# The norm of what a twin adds to its standard deviations. With more, its weights would be uneven.
_WIDENING = 1.2
_LEADING = 5
_STEPS = 20
_FEWEST_TO_MOVE = 8


@dataclass(frozen=True, eq=False)
class Cover:
    """Its parts are a normal with the `scales` around each centre, and a twin with larger `widths`.

    The twin is for curved regions. Normals around the median with the `spreads`, and the inputs'
    own distribution, bound the weights everywhere else.
    """

    centres: Floats
    scales: Floats
    widths: Floats
    spreads: Floats
    reach: float
    shares: Floats

    @classmethod
    def around(cls, centres: Floats, scales: Floats, spreads: Floats, reach: float) -> "Cover":
        least = _least_shares(len(centres), len(spreads))
        # Earlier inputs tend to matter more.
        widths = 1 + _WIDENING * unit_rows(
            np.arange(_LEADING, _LEADING + centres.shape[1], dtype=float) ** -0.75
        )
        return cls(centres, scales, scales * widths, spreads, reach, least / least.sum())

    @property
    def mixture(self) -> Mixture:
        spreads = np.append(self.spreads, 1.0)
        wide = Mixture.wide(self.centres.shape[1], spreads, spreads, self.reach)
        centres = np.vstack([self.centres, self.centres, wide.centres])
        scales = np.vstack([self.scales, self.widths, wide.scales])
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
                cover = _moved(cover, hits, claims)
        return cover


def _least_shares(centres: int, spreads: int) -> Floats:
    return np.repeat(np.divide(_LEAST_SHARES, [centres, centres, 1]), [centres] * 2 + [spreads + 1])


def _moved(cover: Cover, hits: Floats, claims: Floats) -> Cover:
    """Each centre goes to the mean of its hits, and its twin widens to their spread."""
    centres, widths = cover.centres.copy(), cover.widths.copy()
    for k, centre in enumerate(cover.centres):
        own = claims[:, k] + claims[:, len(centres) + k]
        if (count := effective_count(own)) >= _FEWEST_TO_MOVE:
            # The plain mean has a squared error of inputs / count.
            plain = unit_rows(own @ hits) * (count > 4 * len(centre))
            centres[k] = denoised_mean(
                hits[own > 0], np.log(own[own > 0]), centre, plain, cover.scales[k]
            )
            variances = own @ (hits - centres[k]) ** 2 / own.sum()
            stands_out = variances / cover.scales[k] ** 2 > 1 + 2 * np.sqrt(
                np.log(2 * len(centre)) / count
            )
            widths[k] = np.where(stands_out, np.maximum(widths[k], np.sqrt(variances)), widths[k])
    return replace(cover, centres=centres, widths=widths)
