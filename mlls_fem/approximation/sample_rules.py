"""How many samples a space of m terms gets."""

import functools
import math
from collections.abc import Callable
from typing import Literal

from mlls_fem.approximation.sample_sets import Sampler
from mlls_fem.polynomials.inputs import Basis
from mlls_fem.support.arrays import positive_number

type SampleRule = Literal["practical", "certified"] | float | Callable[[int], float]
"""A name, a number of samples per term, or a function from terms to samples."""


def check_rule(rule: SampleRule) -> None:
    is_number = (
        isinstance(rule, int | float) and not isinstance(rule, bool) and 1 <= rule < math.inf
    )
    if not (is_number or callable(rule) or rule in ("practical", "certified")):
        raise ValueError(
            "samples must be 'practical', 'certified', a number of samples per term (at least 1) "
            f"or a function of the number of terms; got {rule!r}"
        )


def sample_counter(
    rule: SampleRule, sampler: Sampler, basis: Basis, r: float = 1.0
) -> Callable[[int], int]:
    """The rule as a function from terms to samples.

    Under the certified rule, ||G - I|| > 1/2 has a probability below 2 N^-r.
    """
    if rule == "certified":
        constant = (1 + r) * sampler.stability(basis)
        return lambda terms: _certified_count(constant * terms)
    if rule == "practical":
        return practical_count
    if callable(rule):
        return functools.partial(_own_count, rule)
    return lambda terms: math.ceil(rule * terms)


def practical_count(terms: int) -> int:
    """The rule of the paper's experiments."""
    return math.ceil(2 * terms * math.log2(terms + 1))


def _own_count(rule: Callable[[int], float], terms: int) -> int:
    count = math.ceil(positive_number(f"samples({terms})", rule(terms)))
    if count < terms:
        raise ValueError(f"samples({terms}) is {count}, but {terms} terms need as many samples")
    return count


def _certified_count(ratio: float) -> int:
    """The least N with N / log N >= ratio, for a ratio above e."""
    count = math.ceil(ratio)
    while count < ratio * math.log(count):
        count = math.ceil(ratio * math.log(count))
    return count
