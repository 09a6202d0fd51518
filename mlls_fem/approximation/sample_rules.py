"""How many samples a space of m terms gets."""

import math
from collections.abc import Callable
from typing import Literal

from mlls_fem.approximation.samplers import Sampler
from mlls_fem.arrays import positive_number
from mlls_fem.polynomials.inputs import Basis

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


def sample_count(rule: SampleRule, basis: Basis, sampler: Sampler, r: float = 1.0) -> int:
    """Under the certified rule, ||G - I|| > 1/2 has a probability below 2 N^-r."""
    terms = len(basis)
    if rule == "certified":
        return _certified_count((1 + r) * sampler.stability(basis))
    if rule == "practical":
        return practical_count(terms)
    if not callable(rule):
        return math.ceil(rule * terms)
    count = math.ceil(positive_number(f"samples({terms})", rule(terms)))
    if count < terms:
        raise ValueError(f"samples({terms}) is {count}, but {terms} terms need as many samples")
    return count


def practical_count(terms: int) -> int:
    """The rule of the paper's experiments."""
    return math.ceil(2 * terms * math.log2(terms + 1))


def _certified_count(ratio: float) -> int:
    """The least N with N / log N >= ratio, for a ratio above e."""
    count = math.ceil(ratio)
    while count < ratio * math.log(count):
        count = math.ceil(ratio * math.log(count))
    return count
