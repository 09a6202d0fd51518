"""Means and standard deviations.

With g_j the prediction from the first j rungs, E[h(f)] is E[h(g_0)], which is known exactly, plus
the sum of E[h(g_(j+1)) - h(g_j)], which stage j samples. That is done for f on every rung at once,
so the mesh error is judged on the statistic itself.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mlls_fem.methods.mesh_error import MeshError, estimate_mesh_error
from mlls_fem.methods.statistics.bounds import UNSEEN_POINTS, sampling_error, unseen_error
from mlls_fem.methods.statistics.controls.folds import Folds
from mlls_fem.methods.statistics.estimator import ROUNDING, Estimator, Figure, Wish, nested
from mlls_fem.methods.statistics.kinds import Std
from mlls_fem.methods.statistics.sampling.sobol import REPLICATES
from mlls_fem.methods.statistics.sampling.stream import Stream
from mlls_fem.methods.statistics.scouts import Scouts, parties
from mlls_fem.support.arrays import Floats, Integers, quotient

FIRST_COUNTS = (8, 4, 1)
"""Fewer points could miss a feature in a small part of the inputs' range altogether."""
# A relative tolerance t asks for 3 / t points, up to the first count. Equal values get the second.
_COUNT_IF_TIGHT, _COUNT_IF_FLAT = 32, 128
# Every rung gets this share of the coarsest one's work, in case its differences are rare and large.
_LEAST_SHARE = 0.03
# Increments are sparse if in effect fewer of the points than this have any.
_SPARSE = 0.15
# A rung sees the next ones for itself if its points would hold this many of the coarser rung's.
_SURELY_SEEN = 20
# The levels' steps are taken to be off by this many standard errors.
_DOUBT = 2.0
# What three further levels leave of a difference that does not converge.
_STALLED = 0.7
_ANGLE = np.pi / REPLICATES


class Moments(Estimator):
    def __init__(self, stream: Stream, wishes: Sequence[Wish]) -> None:
        self.stream, self._bench, self._wishes = stream, stream.bench, wishes
        self._folds = {wish.output: Folds(stream, wish.output) for wish in wishes}
        self._scouts = parties(self._bench)
        self.counts, self.figures = np.zeros(0, np.intp), []

    def prices(self) -> Floats:
        return np.array([REPLICATES * self._bench.cost(k) for k in range(self.rungs)])

    def least_counts(self) -> Integers:
        prices = self.prices()
        least = (_LEAST_SHARE * self.counts[0] * prices[0] / prices).astype(np.intp)
        least = np.minimum(least, self.counts[0])
        first = FIRST_COUNTS[: self.rungs]
        least[: len(first)] = np.maximum(least[: len(first)], first)
        claims = [f.aim / abs(f.value) for f in self.figures if f.aim and f.value]
        wanted = UNSEEN_POINTS / REPLICATES / min(claims, default=1.0)
        least[0] = max(least[0], 1 << int(min(wanted, _COUNT_IF_TIGHT) * 1.5).bit_length() >> 1)
        if any(map(self._is_flat, self._folds)):
            least[0] = _COUNT_IF_FLAT
        if self.rungs > 1 and not self.stream.levels_differ():
            # They may differ in a small part of the range, as where a jump moves with the mesh.
            least[1] = max(least[1], min(self.counts[0], _COUNT_IF_TIGHT))
        return nested(least)

    def advance(self, counts: Integers) -> None:
        rows = [np.arange(count * REPLICATES) for count in counts]
        self.stream.extend(len(rows[0]))
        self.stream.solve(dict(enumerate(rows)))
        blind = self.stream.blind_error(len(counts) - 1, rows[-1])
        for scouts in self._scouts if counts[0] >= FIRST_COUNTS[0] else ():
            scouts.send()
        figures = []
        for output, folds in self._folds.items():
            folds.refit(len(counts))
            wishes = [wish for wish in self._wishes if wish.output == output]
            stages = [
                (folds.levels(own, j), folds.levels(own, j + 1)) for j, own in enumerate(rows)
            ]
            exact = folds.moments(any(isinstance(wish.statistic, Std) for wish in wishes))
            figures += [self._figure(wish, stages, *exact, blind[output]) for wish in wishes]
        self.counts, self.figures = counts, figures

    def notes(self) -> list[str]:
        count = len(self.stream.solved(0))
        return [
            f"Means and spreads rest on {count:,} points and some scouts in the tails. A narrow "
            f"feature that is rarer than about {UNSEEN_POINTS / count:.0e} may not have been seen."
        ]

    def warnings(self) -> list[str]:
        count = len(self.stream.solved(0))
        return [
            f"All {count:,} points gave {column} the same value. Whatever is rarer than about "
            f"{UNSEEN_POINTS / count:.0e} may have been missed, and is not in the error estimate."
            for column in dict.fromkeys(wish.column for wish in self._wishes)
            if self._is_flat(column.index) and column.entry is None
        ]

    def _in_the_tails(
        self, scouts: Scouts, wish: Wish, before: Floats, after: Floats, centre: float
    ) -> float:
        """What the scouts say that the coarsest rung's points have missed."""
        power = 2 if isinstance(wish.statistic, Std) else 1
        far = scouts.values(self._folds[wish.output], wish.output)
        predicted, solved, old, new = (
            (v - centre) ** power for v in (*far, before[:, 0], after[:, 0])
        )
        missed = scouts.beyond(solved, solved - predicted, new - old)
        if doubt := scouts.doubt(solved, solved - predicted):
            missed += doubt * unseen_error(new * REPLICATES / len(new))
        return missed

    def _is_flat(self, output: int) -> bool:
        values = self.stream.values(self.stream.solved(0), 1, output)
        return bool(np.nanmin(values) == np.nanmax(values))

    def _figure(
        self,
        wish: Wish,
        stages: list[tuple[Floats, Floats]],
        means: Floats,
        variances: Floats,
        blind: float,
    ) -> Figure:
        """`stages` has the levels (points, rungs) as predicted before and after its solves."""
        increments = [after - before for before, after in stages]
        sums = _sums(means, increments)
        centre = sums.sum(axis=0).mean(axis=0)
        size = float(np.sqrt(np.mean(stages[0][1] ** 2, axis=0)).max())
        spread, rounding = float(stages[0][1].std(axis=0).max()), ROUNDING * size
        if is_std := isinstance(wish.statistic, Std):
            increments = [(new - old) * (new + old - 2 * centre) for old, new in stages]
            sums = _sums(variances + (means - centre) ** 2, increments)
            rounding *= 2 * spread + rounding
        missed = _missed([block[:, -1] for block in increments], rounding)
        mesh, is_known = _mesh_error(sums.sum(axis=0), _strong_ratios(stages), missed, rounding)
        final = np.zeros(len(stages))
        final[-2:] = np.array([-mesh.extrapolation[0], 1 + mesh.extrapolation[0]])[-len(final) :]
        finals = [block @ final for block in increments]
        unseen = [unseen_error((c - c.mean()) * REPLICATES / len(c)) for c in finals]
        for scouts in self._scouts:
            unseen[0] = max(unseen[0], self._in_the_tails(scouts, wish, *stages[0], centre[0]))
        sampling = sampling_error(sums @ final, np.maximum(unseen, missed).tolist())
        value = float((sums @ final).sum(axis=0).mean())
        errors = np.array([sampling.bound, mesh.bound[0]])
        if self._bench.model.is_exact():
            errors[1] = 0
        if is_std:
            value, errors = _root(value, errors)
        return Figure(
            wish=wish,
            value=value,
            sampling=errors[0],
            parts=sampling.parts,
            mesh=float(np.hypot(errors[1], blind)),
            is_mesh_known=is_known or blind > errors[1],
            floor=ROUNDING * size,
            negligible=wish.negligible(spread if is_std else size) + 3 * ROUNDING * size,
            convergence=mesh,
        ).times(self._bench.units[wish.output])


def _sums(exact: Floats, increments: list[Floats]) -> Floats:
    """Of shape (stages, replicates, rungs). The first stage holds the exact part as well."""
    sums = np.array([c.reshape(-1, REPLICATES, c.shape[1]).mean(axis=0) for c in increments])
    sums[0] += exact
    return sums


def _missed(increments: list[Floats], rounding: float) -> Floats:
    """What a rung's points may have missed, if the coarser rung's increments were sparse.

    They are where a jump moves with the mesh. The next level has up to half as many, as large.
    """
    missed, height, share = np.zeros(len(increments)), 0.0, 1.0
    for k, block in enumerate(increments[1:], start=1):
        is_unseen = share < _SPARSE and len(block) * share < _SURELY_SEEN
        if is_unseen:
            missed[k] = height * min(share / 2, UNSEEN_POINTS / len(block))
        sizes = np.abs(block - np.median(block))
        if sizes.max() > max(rounding, is_unseen * height / 4):
            height = sizes @ sizes / sizes.sum()
            share = sizes.mean() / height
        elif is_unseen:
            share = missed[k] / height
    return missed


def _strong_ratios(stages: list[tuple[Floats, Floats]]) -> Floats:
    """Of each difference's norm to that of the coarser one, at the same points."""
    pairs = [np.diff(solved[:, k - 2 : k + 1]) for k, (_, solved) in enumerate(stages) if k > 1]
    coarse, fine = np.reshape([np.linalg.norm(pair, axis=0) for pair in pairs], (-1, 2)).T
    return np.minimum(quotient(fine, coarse), 1)


def _mesh_error(
    levels: Floats, ratios: Floats, missed: Floats, rounding: float
) -> tuple[MeshError, bool]:
    """From each replicate's statistic on each rung. True if the last step stands out from noise."""
    steps = np.diff(levels, axis=1)
    mean = steps.mean(axis=0)
    # What was missed counts as further noise, in patterns that no two steps share.
    patterns = np.cos(np.outer(np.arange(REPLICATES) + 0.5, 1 + np.arange(len(mean))) * _ANGLE)
    noise = (steps - mean) / np.sqrt(REPLICATES - 1) + patterns * missed[1:] / np.sqrt(2)
    differences = mean + _DOUBT * noise
    sizes = np.sqrt(np.mean(differences**2, axis=0))
    is_known = bool((sizes[-1:] <= np.maximum(np.sqrt(2) * np.abs(mean[-1:]), rounding)).all())
    # Errors of both signs cancel in a statistic by chance, far more often than they do in a norm.
    sizes[1:] = np.maximum(sizes[1:], ratios * sizes[:-1])
    weights = np.full(REPLICATES, 1 / REPLICATES)
    mesh = estimate_mesh_error(
        np.where(sizes > rounding, sizes, 0)[:, None], differences[:, :, None], weights
    )
    # Noise can make the statistic's steps look endless, or hide that they are.
    is_stalled = len(ratios) > 2 and ratios[-3:].prod() > _STALLED
    return replace(mesh, is_hopeless=(mesh.is_hopeless | (not is_known)) & is_stalled), is_known


def _root(variance: float, errors: Floats) -> tuple[float, Floats]:
    """The standard deviation, and the errors in its terms."""
    variance, total = max(variance, 0.0), errors[np.isfinite(errors)].sum()
    root = float(np.sqrt(variance))
    if total >= variance:
        return root, errors * (max(np.sqrt(variance + total) - root, root) / total if total else 1)
    return root, errors / (root + np.sqrt(variance - total))
