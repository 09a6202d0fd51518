"""How far out an unbounded input is solved: only as far as the tolerance needs.

Polynomials of high degree draw their points from far in the tails, where a model may have no
meaning. Such a point keeps its place and its weight, but takes the value at the limit.
"""

from collections.abc import Callable

import numpy as np
import scipy

from mlls_fem.polynomials.families import ContinuousFamily
from mlls_fem.polynomials.normal_scores import from_score
from mlls_fem.polynomials.product import ProductInputs
from mlls_fem.support.arrays import Booleans, Floats, quotient

type Side = tuple[int, int]
"""An input, and -1 or 1."""

# As normal scores. Beyond the first limit lies a probability of 3e-7.
_FIRST_REACH, _STRIDE = 5.0, 0.5
_DEPTHS = np.arange(4) * _STRIDE
# Towards a pole within the next stride, 1 / distance gets steeper by more than this factor.
_POLE_STEEPENING, _FASTER = 3.0, 1.1


class Tails:
    """A limit's error counts `margin` times unless a pole is near: fits would chase its kink."""

    def __init__(self, inputs: ProductInputs, margin: float) -> None:
        self._inputs, self._margin = inputs, margin
        self._limits = np.tile([-np.inf, np.inf], (len(inputs), 1))
        self._reach: dict[Side, float] = {}
        self._losses: dict[Side, Floats] = {}
        self._poles: list[Side] = []
        for j, marginal in enumerate(inputs):
            for sign, end in zip((-1, 1), marginal.support, strict=True):
                if np.isinf(end) and isinstance(marginal.family, ContinuousFamily):
                    self._move((j, sign), _FIRST_REACH)

    def clipped(self, points: Floats) -> Floats:
        return np.clip(points, *self._limits.T) if self._reach else points

    def is_usable(self, points: Floats) -> Booleans:
        """Towards a pole no limit is harmless, so points beyond it are left out."""
        usable = np.ones(len(points), bool)
        for j, sign in self._poles:
            usable &= self.clipped(points)[:, j] * sign >= points[:, j] * sign
        return usable

    def may_hide(self, error: Floats, matters: Callable[[Floats], bool]) -> bool:
        """Whether a limit may cause as much, so that more terms would only follow its kink."""
        return bool(self._reach) and not matters(self._margin * error)

    def widen(
        self,
        points: Floats,
        typical: Floats,
        solve: Callable[[Floats], Floats | None],
        matters: Callable[[Floats], bool],
        by_output: Callable[[Floats], Floats],
    ) -> None:
        """Move the limits that `points` cross, until the error that each one causes is harmless.

        That error is measured by solves along the input, with the others at `typical` points.
        `solve` returns `None` if the budget does not allow them, and `by_output` gives the
        outputs' norms from those of its columns.
        """
        while self._reach and (sides := self._suspects(points, matters)):
            reach = [self._reach[side] + _STRIDE * (side in self._losses) for side in sides]
            probes = np.tile(typical, (len(sides), len(_DEPTHS), 1, 1))
            for probe, (j, sign), far in zip(probes, sides, reach, strict=True):
                probe[..., j] = from_score(self._inputs[j], sign * (far - _DEPTHS))[:, None]
            if (values := solve(probes.reshape(-1, len(self._inputs)))) is None:
                return
            steps = np.diff(values.reshape(*probes.shape[:-1], -1), axis=1)
            all_slopes = by_output(np.sqrt(np.mean(steps**2, axis=2))) / _STRIDE
            for side, far, slopes in zip(sides, reach, all_slopes, strict=True):
                outer, inner = quotient(slopes[:-1], slopes[1:])
                loss = slopes[0] * _spread(far, np.minimum(outer, inner))
                # An exponential steepens by the same factor at every stride.
                nears_pole = (outer > _FASTER * inner) & (inner > 1)
                is_pole = nears_pole & (outer > _POLE_STEEPENING)
                self._losses[side] = np.where(nears_pole, loss, self._margin * loss)
                if np.isnan(loss).any() or matters(loss * is_pole):
                    self._poles.append(side)
                    del self._losses[side]
                self._move(side, _FIRST_REACH if side in self._poles else far)

    def notes(self) -> list[str]:
        if not self._reach:
            return []
        probability = scipy.special.ndtr(-np.array(list(self._reach.values()))).sum()
        return [
            f"No solve was made in the far tails of the unbounded inputs, which have a "
            f"probability of {probability:.1e}."
        ]

    def warnings(self) -> list[str]:
        return [
            f"The response blows up {'below' if sign < 0 else 'above'} {self._inputs.names[j]} = "
            f"{self._limits[j, int(sign > 0)]:.4g}. That part of the inputs, with a probability of "
            f"{scipy.special.ndtr(-_FIRST_REACH):.1e}, is left out of the fit and its error. "
            "A positive or bounded distribution, such as ml.LogNormal, would avoid it."
            for j, sign in self._poles
        ]

    def _suspects(self, points: Floats, matters: Callable[[Floats], bool]) -> list[Side]:
        signs = np.sign(points - self.clipped(points))
        crossed = [(int(j), s) for s in (-1, 1) for j in np.flatnonzero((signs == s).any(axis=0))]
        # The sides' errors add in squares.
        losses = list(self._losses.values())
        count = np.sqrt(len(losses)) if losses and matters(np.hypot.reduce(losses)) else 0.0
        return [
            side
            for side in crossed
            if side not in self._poles
            and (side not in self._losses or matters(count * self._losses[side]))
        ]

    def _move(self, side: Side, reach: float) -> None:
        j, sign = side
        self._reach[side] = reach
        self._limits[j, int(sign > 0)] = from_score(self._inputs[j], np.array([sign * reach]))[0]


def _spread(reach: float, steepening: Floats) -> Floats:
    """The L2 size beyond `reach` of an exponential that rose by 1 a unit over the last stride."""
    growth = np.log(np.maximum(steepening, 1)) / _STRIDE
    decays = np.maximum(reach - growth, 1) * np.maximum(reach - 2 * growth, 1)
    return np.asarray(np.sqrt(2 * scipy.special.ndtr(-reach) * np.exp(growth * _STRIDE) / decays))
