"""A few solves on each level at the same points, to measure how a hierarchy converges."""

import itertools
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mlls_fem.hierarchy import wide
from mlls_fem.hierarchy.model import Model
from mlls_fem.support.arrays import Floats

FEWEST_LEVELS = 3
_MOST_LEVELS = 8
_SECONDS = 10.0
# Rates are fitted to the finest levels, which are nearest to the asymptotic behaviour.
_FITTED_LEVELS = 4
# Differences that are this small, relative to the values, are taken for the solver's noise.
_NOISE = 1e-11
# Differences must shrink at least this much from level to level.
_SLOWEST_DECAY = 1.15
_RATE_MARGIN = 0.75


@dataclass(frozen=True)
class PilotLevel:
    """The values (n, q) at the pilot's points, and the seconds that a solve took."""

    level: int
    values: Floats
    seconds: float


def solve_levels(model: Model, samples: int, levels: int | None) -> Iterator[PilotLevel]:
    """Solve on this many levels, or else on as many as take a few seconds."""
    points = model.inputs.sample(samples, seed=0)
    start = time.perf_counter()
    for level in range(levels or _MOST_LEVELS):
        if level and model.refusal(level):
            return
        before = time.perf_counter()
        model.evaluate(level, points[:1])  # set-up and compilation are not a solve's time
        ready = time.perf_counter()
        values = model.evaluate(level, points).reshape(samples, -1)
        end = time.perf_counter()
        yield PilotLevel(level, values, (end - ready) / samples)
        next_ends = end - start + 4 * (end - before)
        if levels is None and level + 1 >= FEWEST_LEVELS and next_ends > _SECONDS:
            return


class Pilot:
    """The rates that some levels show, with n = refinement**level."""

    def __init__(self, model: Model, levels: Sequence[PilotLevel]) -> None:
        self._model, self._levels = model, levels
        self.refinement = model.rates.refinement if model.rates else 2.0
        kinds, steps = model.kinds(), []
        values = np.array([wide.sizes(kinds, row.level, row.values) for row in levels])
        for coarse, fine in itertools.pairwise(levels):
            step = fine.values - wide.carried(kinds, coarse.values, coarse.level, fine.level)
            steps.append(np.sqrt(np.mean(wide.sizes(kinds, fine.level, step) ** 2, axis=0)))
        self.differences: Floats = np.reshape(steps, (-1, values.shape[2]))
        """The RMS of f_l - f_(l-1) for l = 1, 2, ..., of shape (levels - 1, q)."""
        self._noise = _NOISE * np.abs(values).max(axis=(0, 1))

    @property
    def betas(self) -> list[float]:
        """The rate in L2 of each output: NaN if unknown, infinite if the levels have converged."""
        betas = []
        for differences, noise in zip(self.differences.T, self._noise, strict=True):
            # Two equal coarse levels say nothing about the rate.
            telling = np.flatnonzero(differences > noise)
            has_converged = len(differences) > 0 and differences[-1] <= noise
            betas.append(math.inf if has_converged else -self._slope(telling, differences[telling]))
        return betas

    @property
    def gamma(self) -> float:
        """The growth of the seconds per solve. Coarse levels show little but fixed costs."""
        finest = self._levels[-FEWEST_LEVELS:]
        return self._slope([row.level for row in finest], [row.seconds for row in finest])

    def warnings(self) -> list[str]:
        names = self._model.outputs or [f"Q{k + 1}" for k in range(len(self.betas))]
        subjects = [f" of {name}" for name in names] if len(names) > 1 else [""]
        warnings = [
            warning
            for subject, beta in zip(subjects, self.betas, strict=True)
            if (warning := self._beta_warning(subject, beta))
        ]
        if len(self.differences) and (self.differences <= self._noise).all():
            warnings.append(
                "all levels give the same values. Does the model use its level? "
                "If it is exact, state max_level = 0."
            )
        rates = self._model.rates
        if rates and self._outgrows(rates.gamma):
            warnings.append(
                f"the solves slow down faster than declared (gamma = {self.gamma:.2f}, "
                f"not {rates.gamma:g}), so fine levels will cost more than planned."
            )
        return warnings

    def _outgrows(self, gamma: float) -> bool:
        """Whether both last refinements did so. One jump may be noise, or a change of solver."""
        log_seconds = np.log([row.seconds for row in self._levels[-FEWEST_LEVELS:]])
        growths = np.diff(log_seconds) / math.log(self.refinement)
        return len(growths) > 1 and bool(_RATE_MARGIN * growths.min() > gamma)

    def _beta_warning(self, subject: str, beta: float) -> str | None:
        rates = self._model.rates
        if math.isnan(beta):
            return f"too few levels{subject} differ to measure a rate: that takes three."
        if beta < math.log(_SLOWEST_DECAY, self.refinement):
            return (
                f"the levels{subject} do not converge (beta = {beta:.2f}). Look for a solver "
                "tolerance or a time step that is not refined with the level, a singular "
                "quantity of interest, or meshes that are still too coarse."
            )
        if rates and beta < _RATE_MARGIN * rates.beta_w:
            return (
                f"the levels{subject} converge more slowly than declared (beta = {beta:.2f}, not "
                f"{rates.beta_w:g}). APriori relies on the declared rate; Adaptive does not."
            )
        return None

    def _slope(self, levels: ArrayLike, sizes: ArrayLike) -> float:
        log_n = np.asarray(levels)[-_FITTED_LEVELS:] * math.log(self.refinement)
        if len(log_n) < 2:
            return math.nan
        return float(np.polyfit(log_n, np.log(sizes)[-_FITTED_LEVELS:], 1)[0])
