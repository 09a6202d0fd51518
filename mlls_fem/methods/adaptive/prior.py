"""Which terms are plausible before their own evidence is in, most promising first."""

import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from mlls_fem.methods.adaptive.regression import Fit
from mlls_fem.methods.adaptive.samples import Samples
from mlls_fem.methods.adaptive.terms import Terms, factor_keys
from mlls_fem.polynomials.index_sets import Term
from mlls_fem.support.arrays import Booleans, Floats, Integers

_PROBED_VARIABLES, _MOST_PROBES = 10, 2000
_STEPS_PER_TERM = 12
_MAX_DEGREE = 2000
# Squares of Hermite polynomials overflow from degree 350, at the points that they draw.
_MAX_UNBOUNDED_DEGREE = 250


def prior_ranks(
    samples: Samples, fit: Fit, hints: Sequence[Sequence[Term]]
) -> tuple[Terms, Floats]:
    """The candidates, by their best place in several lists; a less telling list's count more.

    `hints` are coarser levels' terms by size, which the level is likely to need as well.
    """
    dim, count, size = len(samples.inputs), len(samples), len(fit.terms)
    reach, sizes = 5 * size // 2 + 20, fit.sizes
    closed, open_ended = _offspring(fit.terms, sizes, reach)
    if count > 4 * size:
        # Few terms for the samples: a whole shell of coefficients may vanish, so look past it.
        shell = closed.take(fit.terms.find(closed.keys) < 0)[: size + 10]
        guesses = np.append(sizes, np.full(len(shell), (fit.unexplained / count) ** 0.5))
        extended = Terms.joined([fit.terms, shell])
        closed, _ = _offspring(extended, guesses, reach + min(count // 2, 4 * size))
    probe_count = max(count - 4 * size, min(3 * count, 300))
    unexplained = _importance_to_residual(samples, fit)
    explained = _energies(fit.terms, sizes, fit.terms.codes > 0, dim)
    lists = [
        (fit.terms[:1], 0.0),
        *((Terms.of(terms[:reach]), 1.0) for terms in hints),
        (closed, 1.5 if hints else 1.0),
        (_main_effects(dim), 2.5),
        (_probes(explained + unexplained, probe_count), 5.0),
        (open_ended, 6.0),
    ]
    if dim > _PROBED_VARIABLES:
        # Strong main effects must not crowd out the variables that only the residual shows.
        lists.append((_probes(unexplained, probe_count // 3), 8.0))
    listed = Terms.joined([terms for terms, _ in lists])
    ranks = np.concatenate([stretch * np.arange(1, len(terms) + 1) for terms, stretch in lists])
    order = np.argsort(ranks, kind="stable")
    best = order[np.sort(np.unique(listed.keys[order], return_index=True)[1])]
    unbounded = ~np.isfinite(samples.inputs.box).all(axis=1)
    limits = np.where(unbounded, _MAX_UNBOUNDED_DEGREE, _MAX_DEGREE)
    variables, degrees = listed.variables, listed.degrees
    exists = (degrees <= np.array(samples.inputs.highest_degrees)[variables]).all(axis=1)
    best = best[(exists & ((degrees / limits[variables]).sum(axis=1) <= 1))[best]]
    return listed.take(best), np.asarray(ranks[best], float)


def _offspring(terms: Terms, sizes: Floats, count: int) -> tuple[Terms, Terms]:
    """Terms one or two degrees above those in use, by the size that their parents predict.

    Two degrees, because every other coefficient of a symmetric response is zero. The first list
    has the terms with a parent in each of their variables, the second the rest.
    """
    parents, moved, steps, log_sizes = _likeliest_steps(terms, sizes, _STEPS_PER_TERM * count)
    if not len(parents):
        return terms[:0], terms[:0]
    # One sort brings a child's steps together, and among them those in one variable.
    bits = int(moved.max()).bit_length()
    keys = (terms.keys[parents] + factor_keys(moved, steps)) >> bits << bits | moved
    order = np.argsort(keys)
    keys, child = keys[order], np.empty_like(order)
    is_new_child = np.append(True, keys[1:] >> bits != keys[:-1] >> bits)
    starts, child[order] = np.flatnonzero(is_new_child), np.cumsum(is_new_child) - 1
    with_parent = np.add.reduceat(np.append(True, keys[1:] != keys[:-1]), starts, dtype=np.intp)
    predicted, first = np.bincount(child, log_sizes) / np.bincount(child), order[starts]
    parents, moved, steps = parents[first], moved[first], steps[first]
    own = np.where(terms.codes > 0, terms.variables, -1)
    is_wider = np.logical_and.reduce([column[parents] != moved for column in own.T])
    closed = with_parent == np.count_nonzero(terms.codes, axis=1)[parents] + is_wider

    def best(which: Booleans, most: int) -> Terms:
        rows = np.flatnonzero(which)
        rows = rows[_largest(predicted[rows], most)]
        rows = rows[np.argsort(-predicted[rows], kind="stable")[:most]]
        return terms.take(parents[rows]).raised(moved[rows], steps[rows])

    return best(closed, count), best(~closed, count // 4)


def _largest(values: Floats, count: int) -> Integers:
    """The places of the `count` largest values, and of any that tie with them."""
    least = np.partition(values, -count)[-count] if count < len(values) else -np.inf
    return np.flatnonzero(values >= least)


def _energies(terms: Terms, sizes: Floats, counted: Booleans, dim: int = 0) -> Floats:
    """For each variable, the variance of the terms in which its degree is `counted`."""
    return np.bincount(terms.variables.ravel(), (sizes[:, None] ** 2 * counted).ravel(), dim)


def _likeliest_steps(
    terms: Terms, sizes: Floats, count: int
) -> tuple[Integers, Integers, Integers, Floats]:
    """Parents, variables and steps in degree, with the log size that a product form predicts."""
    degrees = terms.degrees
    energies, odd = (_energies(terms, sizes, which) for which in (degrees > 0, degrees % 2 == 1))
    active = np.flatnonzero(energies)
    # The constant says nothing of the rest; let it stand for the response's whole variation.
    log_sizes = np.log(np.append(np.linalg.norm(sizes[1:]), sizes[1:]) + 1e-300)
    shares = np.column_stack([odd[active] + 1e-12 * energies[active], energies[active]])
    strengths = (np.log(shares + 1e-300) / 2 - log_sizes[0]) * (1.0, 1.5)
    predicted = (log_sizes[:, None, None] + strengths).ravel()
    chosen = _largest(predicted, count)
    parents, places = np.divmod(chosen >> 1, max(1, len(active)))
    return parents, active[places], (chosen & 1) + 1, predicted[chosen]


@functools.cache
def _main_effects(dim: int) -> Terms:
    """Degrees one and two of every variable. Early variables first, as expansions order them."""
    pairs = sorted(itertools.product(range(dim), (1, 2)), key=lambda pair: (pair[0] + 2) * pair[1])
    return Terms.of((pair,) for pair in pairs)


def _probes(importance: Floats, count: int) -> Terms:
    """Low-order terms in the most important variables, whether or not their parents are in use.

    They find pure interactions such as y1 y2 y3, which no path from the constant leads to.
    """
    leading = np.argsort(-importance, kind="stable")[:_PROBED_VARIABLES]
    count = min(count, _MOST_PROBES)
    return _low_order_terms(len(leading), 1 << count.bit_length())[:count].renamed(leading)


@functools.cache
def _low_order_terms(dim: int, count: int) -> Terms:
    shells = (_shell(range(dim), size) for size in itertools.count(2))
    return Terms.of(itertools.islice(itertools.chain.from_iterable(shells), count))


def _shell(variables: Sequence[int], size: int) -> Iterator[Term]:
    """The terms whose degrees k satisfy prod (k + 1) = size."""
    if size == 1:
        yield ()
        return
    for place, variable in enumerate(variables):
        for factor in range(2, size + 1) if place + 1 < len(variables) else (size,):
            if size % factor == 0:
                for rest in _shell(variables[place + 1 :], size // factor):
                    yield ((variable, factor - 1), *rest)


def _importance_to_residual(samples: Samples, fit: Fit) -> Floats:
    """How much each variable matters to the size of what the fit misses."""
    weights, missed = samples.weights(), np.linalg.norm(fit.residuals, axis=1)
    squares = _main_effects(len(samples.inputs))
    design = samples.design(squares.take(squares.degrees[:, 0] == 2))
    return design.overlaps((missed - weights @ missed)[:, None], weights)[:, 0] ** 2
