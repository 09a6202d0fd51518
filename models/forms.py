"""The three ways in which a sum of modes s makes a coefficient a."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mlls_fem.fem.random_fields.karhunen_loeve import Evaluator, ModeSum
from mlls_fem.support.arrays import Floats

from .domain import Datum, values_at


class Form(NamedTuple):
    default_offset: float
    apply: Callable[[Floats, Floats | float], Floats]
    """a from s and the offset. It overwrites s, which on a fine level is large."""
    slope: Callable[[Floats, Floats], Floats | float]
    """|da/ds| from s and a."""
    radius: Callable[[Floats], Floats | float]
    """From a: how far s can move in the complex plane before the equation may be singular."""


FORMS = {
    "affine": Form(1.0, lambda s, offset: np.add(s, offset, out=s), lambda s, a: 1.0, lambda a: a),
    "quadratic": Form(
        1.0,
        lambda s, offset: np.add(np.square(s, out=s), offset, out=s),
        lambda s, a: 2 * np.abs(s),
        np.sqrt,
    ),
    "exponential": Form(
        0.0,
        lambda s, offset: np.exp(np.add(s, offset, out=s), out=s),
        lambda s, a: a,
        lambda a: np.pi / 2,
    ),
}


class Coefficient(NamedTuple):
    """a(x, y), as a field for `Setting.field`."""

    form: Form
    offset: Datum
    modes: ModeSum

    def at(self, x: Floats) -> Evaluator:
        offset = values_at("offset", self.offset, x) if callable(self.offset) else self.offset
        mode_sum = self.modes.at(x)
        return lambda y: self.form.apply(mode_sum(y), offset)
