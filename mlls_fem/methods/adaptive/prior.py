"""Which terms are plausible before their own evidence is in, most promising first."""

import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from mlls_fem.methods.adaptive.regression import Fit
from mlls_fem.methods.adaptive.samples import Samples, basis_chunks
from mlls_fem.polynomials.index_sets import IndexSet, Term, shifted
from mlls_fem.support.arrays import Booleans, Floats, Integers

_PROBED_VARIABLES, _MOST_PROBES = 10, 2000
_STEPS_PER_TERM = 12
_MAX_DEGREE = 2000
# Squares of Hermite polynomials overflow from degree 350, at the points that they draw.
_MAX_UNBOUNDED_DEGREE = 250


def prior_ranks(samples: Samples, fit: Fit, hints: Sequence[Sequence[Term]]) -> dict[Term, float]:
    """Each candidate's best place in several lists; a less telling list's places count more.

    `hints` are coarser levels' terms by size, which the level is likely to need as well.
    """
    inputs, count, size = samples.inputs, len(samples), len(fit.terms)
    indices, reach = IndexSet(len(inputs), fit.terms), 5 * size // 2 + 20
    closed, open_ended = _offspring(indices, fit.sizes, reach)
    if count > 4 * size:
        # Few terms for the samples: a whole shell of coefficients may vanish, so look past it.
        shell = [term for term in closed if term not in indices][: size + 10]
        sizes = np.append(fit.sizes, np.full(len(shell), (fit.unexplained / count) ** 0.5))
        extended = IndexSet(len(inputs), (*indices, *shell))
        closed, _ = _offspring(extended, sizes, reach + min(count // 2, 4 * size))
    probe_count = max(count - 4 * size, min(3 * count, 300))
    explained, unexplained = _importance(samples, fit, indices)
    lists = [
        *((terms[:reach], 1.0) for terms in hints),
        (closed, 1.5 if hints else 1.0),
        (_main_effects(len(inputs)), 2.5),
        (_probes(explained + unexplained, probe_count), 5.0),
        # Strong main effects must not crowd out the variables that only the residual shows.
        (_probes(unexplained, probe_count // 3 if len(inputs) > _PROBED_VARIABLES else 0), 8.0),
        (open_ended, 6.0),
    ]
    ranks: dict[Term, float] = {(): 0.0}
    for terms, stretch in lists:
        for place, term in enumerate(terms, 1):
            ranks[term] = min(ranks.get(term, np.inf), place * stretch)
    unbounded = ~np.isfinite(inputs.box).all(axis=1)
    limits = np.where(unbounded, _MAX_UNBOUNDED_DEGREE, _MAX_DEGREE).tolist()
    highest = inputs.highest_degrees
    return {
        term: rank
        for term, rank in ranks.items()
        if sum(k / limits[j] if k <= highest[j] else 2 for j, k in term) <= 1
    }


def _offspring(indices: IndexSet, sizes: Floats, count: int) -> tuple[list[Term], list[Term]]:
    """Terms one or two degrees above those in use, by the size that their parents predict.

    Two degrees, because every other coefficient of a symmetric response is zero. The first list
    has the terms with a parent in each of their variables, the second the rest.
    """
    variables, degrees = indices.padded
    parents, moved, steps, log_sizes = _likeliest_steps(indices, sizes, _STEPS_PER_TERM * count)
    # Random multipliers give each multi-index its own number, so that NumPy can group them.
    multipliers = np.random.default_rng(0).integers(1 << 62, size=indices.dim)
    keys = np.sum(multipliers[variables] * degrees, axis=1)[parents] + multipliers[moved] * steps
    _, first, child = np.unique(keys, return_index=True, return_inverse=True)
    predicted = np.bincount(child, log_sizes) / np.bincount(child)
    with_parent = np.bincount(np.unique(child * indices.dim + moved) // indices.dim)
    parents, moved, steps = parents[first], moved[first], steps[first]
    others = (degrees[parents] > 0) & (variables[parents] != moved[:, None])
    closed = with_parent == others.sum(axis=1) + 1
    order, terms = np.argsort(-predicted, kind="stable"), list(indices)

    def build(children: Integers) -> list[Term]:
        moves = zip(*(part[children].tolist() for part in (parents, moved, steps)), strict=True)
        return [shifted(terms[parent], variable, step) for parent, variable, step in moves]

    return build(order[closed[order]][:count]), build(order[~closed[order]][: count // 4])


def _energies(indices: IndexSet, sizes: Floats, counted: Booleans) -> Floats:
    """For each variable, the variance of the terms in which its degree is `counted`."""
    energies = sizes[:, None] ** 2 * counted
    return np.bincount(indices.padded[0].ravel(), energies.ravel(), indices.dim)


def _likeliest_steps(
    indices: IndexSet, sizes: Floats, count: int
) -> tuple[Integers, Integers, Integers, Floats]:
    """Parents, variables and steps in degree, with the log size that a product form predicts."""
    degrees = indices.padded[1]
    energies, odd = (_energies(indices, sizes, which) for which in (degrees > 0, degrees % 2 == 1))
    active = np.flatnonzero(energies)
    # The constant says nothing of the rest; let it stand for the response's whole variation.
    log_sizes = np.log(np.append(np.linalg.norm(sizes[1:]), sizes[1:]) + 1e-300)
    shares = np.column_stack([odd[active] + 1e-12 * energies[active], energies[active]])
    strengths = (np.log(shares + 1e-300) / 2 - log_sizes[0]) * (1.0, 1.5)
    predicted = log_sizes[:, None, None] + strengths
    chosen = np.arange(predicted.size)
    if count < predicted.size:
        chosen = np.sort(np.argpartition(-predicted, count, axis=None)[:count])
    parents, places, extra_steps = np.unravel_index(chosen, predicted.shape)
    return parents, active[places], extra_steps + 1, predicted.flat[chosen]


def _main_effects(dim: int) -> list[Term]:
    """Degrees one and two of every variable. Early variables first, as expansions order them."""
    terms = sorted(itertools.product(range(dim), (1, 2)), key=lambda pair: (pair[0] + 2) * pair[1])
    return [(pair,) for pair in terms]


def _probes(importance: Floats, count: int) -> list[Term]:
    """Low-order terms in the most important variables, whether or not their parents are in use.

    They find pure interactions such as y1 y2 y3, which no path from the constant leads to.
    """
    leading = np.argsort(-importance, kind="stable")[:_PROBED_VARIABLES].tolist()
    patterns = _low_order_terms(len(leading))[:count]
    return [tuple(sorted((leading[j], k) for j, k in term)) for term in patterns]


@functools.cache
def _low_order_terms(dim: int) -> list[Term]:
    shells = (_shell(range(dim), size) for size in itertools.count(2))
    return list(itertools.islice(itertools.chain.from_iterable(shells), _MOST_PROBES))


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


def _importance(samples: Samples, fit: Fit, indices: IndexSet) -> tuple[Floats, Floats]:
    """How much each variable matters to the fit, and to the size of what the fit misses."""
    weights, missed = samples.weights(), np.linalg.norm(fit.residuals, axis=1)
    spread = weights * (missed - weights @ missed)
    squares = [((j, 2),) for j in range(indices.dim)]
    chunks = basis_chunks(samples.inputs, squares, samples.points)
    unexplained = sum(spread[rows] @ values for rows, values in chunks) ** 2
    return _energies(indices, fit.sizes, indices.padded[1] > 0), np.asarray(unexplained)
