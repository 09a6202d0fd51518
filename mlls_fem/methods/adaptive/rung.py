"""One level in use: its samples, its fitted correction and that fit's error."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from mlls_fem.approximation.conjugate_gradients import conjugate_gradients
from mlls_fem.approximation.sampling import draw_from_terms
from mlls_fem.arrays import Floats
from mlls_fem.methods.adaptive.regression import Fit, regress, weighted_design
from mlls_fem.methods.adaptive.samples import Draw, Samples
from mlls_fem.methods.adaptive.selection import Selection, select_terms
from mlls_fem.polynomials.index_sets import IndexSet, Term
from mlls_fem.polynomials.product import ProductInputs

_CONFIDENCE = 0.85
_POOLED_TESTS = 16
# How much smaller a squared leave-one-out error is at points that helped to choose the terms.
_SELECTION_OPTIMISM = 2.0


def draw_points(
    inputs: ProductInputs, selection: Selection, count: int, rng: np.random.Generator
) -> Draw:
    """Draw mostly from the terms' optimal distribution.

    Of five points one comes from mu, which bounds the weights, and one from the frontier, which
    is where the error will be. Any leading part of a draw is a valid draw.
    """
    pools = [((),), selection.terms, selection.frontier or selection.terms]
    pattern = (0, 1, 2, 1, 1)
    turns = [np.resize(rng.permutation(len(pool)), count).tolist() for pool in pools]
    sources = tuple(pools[kind][turns[kind].pop()] for kind in np.resize(pattern, count))
    indices = IndexSet(len(inputs), sources)
    return Draw(draw_from_terms(inputs._basis(indices), indices._locate(sources), rng), sources)


class Rung:
    """`error` (outputs,) bounds the L2 distance of the fit from the level's difference."""

    def __init__(self, samples: Samples) -> None:
        self.samples, self.selection = samples, Selection.constant()
        self.fit: Fit
        self.error: Floats
        self.fitted_count = 0
        self.history: list[tuple[int, float]] = []
        self.noise: Floats = np.zeros(samples.differences.shape[2])
        self.probed_count = 0

    def __len__(self) -> int:
        return len(self.samples)

    def choose_terms(
        self, hints: Sequence[Sequence[Term]], regressor_errors: Floats, room: int
    ) -> None:
        """Choose before new samples arrive, so that these can test the choice."""
        if self.fitted_count < len(self):
            self.refit(regressor_errors)
        self.selection = select_terms(self.samples, self.fit, hints, regressor_errors, room)
        self.samples.first_fresh = len(self)

    def refit(self, regressor_errors: Floats) -> None:
        samples, selection = self.samples, self.selection
        test_count = min(len(self) - samples.first_fresh, max(150, len(self) // 16))
        self.fit = regress(
            samples, selection.terms, selection.ridge, regressor_errors, selection.trial, test_count
        )
        self.fitted_count = len(self)
        self.error = self._error_bound()
        self.history.append((len(self), float(np.linalg.norm(self.error))))

    def is_stale(self) -> bool:
        """Whether a refit pays. A large fit need not follow every point from a finer level."""
        chosen_since = self.samples.first_fresh >= self.fitted_count
        return chosen_since or len(self) > 1.03 * self.fitted_count

    def has_stalled(self) -> bool:
        earlier = [error for count, error in self.history if 3 * count <= len(self)]
        return len(self) >= 60 and bool(earlier) and self.history[-1][1] > 0.6 * earlier[-1] > 0

    def is_noisy(self) -> bool:
        return bool(np.linalg.norm(self.noise) > np.linalg.norm(self.error) / 3)

    def gramian_deviation(self) -> float:
        design = weighted_design(self.samples, self.fit.terms)
        _, smallest, largest = conjugate_gradients(
            lambda vectors: design.T @ (design @ vectors), np.zeros((design.shape[1], 0))
        )
        return max(1 - smallest, largest - 1)

    def ranking(self) -> list[Term]:
        return [self.fit.terms[k] for k in np.argsort(-self.fit.sizes, kind="stable") if k]

    def _error_bound(self) -> Floats:
        """An upper confidence bound from the points that had no part in choosing the terms."""
        samples, fit = self.samples, self.fit
        first = max(samples.first_fresh, fit.first_tested)
        squares = fit.held_out**2
        fresh = len(self) - first
        parts = squares[first - fit.first_tested :] * samples.weights_from(first)[:, None]
        if fit.first_tested == 0 and first:
            # Few fresh points miss a local feature. The older ones see it, if too kindly.
            pooled = min(first, max(_POOLED_TESTS - fresh, fresh / 2))
            weights = samples.weights()[:first, None]
            older = _SELECTION_OPTIMISM * squares[:first] * weights / weights.sum()
            parts = np.concatenate([fresh * parts, pooled * older]) / (fresh + pooled)
        totals = parts.sum(axis=1)
        if not totals.any():
            return np.zeros(parts.shape[1])
        totals = totals / totals.sum()
        # Squares of Gaussian residuals have three degrees of freedom per effective term of the sum.
        freedom = min(3 / np.sum(totals**2), max(1, len(self) - fit.parameters))
        inflation = freedom / special.chdtri(freedom, _CONFIDENCE)
        return np.asarray(np.sqrt(inflation * parts.sum(axis=0)))
