"""Choosing a level's terms from its samples: screen, add, refit, prune.

A term is kept if its squared coefficient, in units of its variance, beats a penalty that grows
with its prior rank. The plausible terms thus enter on little evidence, and the far-fetched ones,
of which many are tried, need a lot.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlls_fem.methods.adaptive.prior import prior_ranks
from mlls_fem.methods.adaptive.regression import Fit, regress
from mlls_fem.methods.adaptive.samples import Samples
from mlls_fem.methods.adaptive.terms import Terms
from mlls_fem.polynomials.index_sets import Term
from mlls_fem.support.arrays import Floats, quotient

SAMPLES_PER_TERM = 2.0
# While a pass is cheap, several let the terms run ahead of the samples.
_PASSES = 3
_CHEAP_ENTRIES = 50_000
# A pass raises degrees by two at most. Where that lags behind the samples, more passes catch up.
_CATCH_UP_PASSES, _LAGGING_SAMPLES_PER_TERM, _LEAST_GROWTH = 8, 2.2, 1.03
# Dear passes also end once the residual has fallen by the square of what the error has to.
_DEAR_ENTRIES = 2_000_000
# Keeps a trial fit stable that has nearly as many terms as samples.
_TRIAL_RIDGE = 0.05


@dataclass(frozen=True)
class Selection:
    """The terms to fit, the constant first, and the terms most likely to come next.

    `ridge` shrinks the coefficients that stood barely above their uncertainty in `trial`;
    `variances` are those uncertainties.
    """

    terms: Terms
    ridge: Floats
    variances: Floats
    frontier: Terms
    trial: Fit | None

    @classmethod
    def constant(cls) -> "Selection":
        return cls(Terms.of([()]), np.zeros(1), np.ones(1), Terms.of([]), None)


def select_terms(
    samples: Samples,
    fit: Fit,
    hints: Sequence[Sequence[Term]],
    regressor_errors: Floats,
    room: int,
    reduction: float = np.inf,
) -> Selection:
    """At most `room` terms, from the evidence in `samples` and the coarser levels' rankings.

    `reduction` is the factor by which the run's error has yet to fall.
    """
    enough = fit.unexplained / min(reduction, 1e3) ** 4
    selection = _one_pass(samples, fit, hints, regressor_errors, room)
    for done in range(1, _CATCH_UP_PASSES):
        size, count = len(selection.terms), len(samples)
        cheap = done < _PASSES and count * len(fit.terms) <= _CHEAP_ENTRIES
        lagging = (
            _LEAST_GROWTH * len(fit.terms) < size < min(room, count / _LAGGING_SAMPLES_PER_TERM)
        )
        assert selection.trial is not None
        is_enough = count * size > _DEAR_ENTRIES and selection.trial.unexplained < enough
        if selection.terms == fit.terms or is_enough or not (cheap or lagging):
            break
        fit = regress(samples, selection.terms, selection.ridge, regressor_errors, selection.trial)
        selection = _one_pass(samples, fit, hints, regressor_errors, room)
    return selection


def _one_pass(
    samples: Samples, fit: Fit, hints: Sequence[Sequence[Term]], regressor_errors: Floats, room: int
) -> Selection:
    count, size = len(samples), len(fit.terms)
    candidates, ranks = prior_ranks(samples, fit, hints)
    unused = fit.terms.find(candidates.keys) < 0
    others = candidates.take(unused)

    merits = _screen(samples, fit, others) - _penalties(ranks[unused], size)
    capacity = min(int(0.75 * count), int(1.2 * room) + 1) - fit.parameters
    wanted = max(0, min(size // 2 + 3, capacity), min(1, count - fit.parameters - 2))
    best = np.argsort(-merits, kind="stable")[:wanted]
    added = others.take(best[merits[best] > -1])
    ridge = np.append(np.minimum(fit.ridge, _TRIAL_RIDGE), np.full(len(added), _TRIAL_RIDGE))
    trial = regress(samples, Terms.joined([fit.terms, added]), ridge, regressor_errors, fit)

    # The trial's own residual flatters the terms that were picked for lowering it.
    variances = trial.variances * (fit.unexplained * trial.unexplained) ** 0.5
    evidence = quotient(np.sum(trial.coefficients**2, axis=1), variances)
    places = candidates.find(trial.terms.keys)
    merits = evidence - _penalties(np.where(places < 0, 3.0 * size, ranks[places]), size)
    merits[0] = np.inf
    best = np.argsort(-merits, kind="stable")[:room]
    kept = np.sort(best[(merits[best] > 0) & ((evidence[best] > 1e-3) | (best == 0))])
    ridge = 1 / (np.maximum(evidence[kept], 0.5) * trial.variances[kept] * count)
    ridge[0] = 0.0
    terms = trial.terms.take(kept)
    frontier = others.take(terms.find(others.keys) < 0)[: len(terms) // 2 + 2]
    return Selection(terms, ridge, trial.variances[kept], frontier, trial)


def _penalties(ranks: Floats, size: int) -> Floats:
    """Twice the log odds against each term, from its rank beside the number of terms in use."""
    return np.asarray(3 * np.log1p((ranks / (size + 2)) ** 1.5) - 1)


def _screen(samples: Samples, fit: Fit, terms: Terms) -> Floats:
    """The evidence for each term, from its correlation with the residual."""
    if not terms:
        return np.zeros(0)
    design, weights = samples.design(terms), samples.weights()
    overlaps, norms = design.overlaps(fit.residuals, weights), design.squared_norms(weights)
    # The terms in use have taken their share of each candidate.
    spare = max(1, len(samples) - fit.parameters) / len(samples)
    return len(samples) * quotient(np.sum(overlaps**2, axis=1), norms * spare * fit.unexplained)
