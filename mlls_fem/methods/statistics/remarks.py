"""What an estimate says of itself: why it ended, and what to know of its figures."""

from collections.abc import Sequence

from mlls_fem.methods.statistics.columns import NO_FIELDS, field_names
from mlls_fem.methods.statistics.driver import Strand
from mlls_fem.methods.statistics.estimator import Figure
from mlls_fem.methods.statistics.kinds import Exceedance
from mlls_fem.methods.statistics.plan import MOST_COUNT
from mlls_fem.methods.statistics.sampling.bench import Bench
from mlls_fem.methods.statistics.sampling.sobol import REPLICATES
from mlls_fem.results.answer_data import Ending
from mlls_fem.support.text import listed

# The first of these that ended any estimator is the run's.
_PRECEDENCE: tuple[Ending, ...] = (
    "interrupted",
    "walltime",
    "diverging",
    "max_level",
    "budget",
    "max_samples",
    "out_of_reach",
)
_ZERO = (
    "the value cannot be told from zero, so its error is small only beside the output's size. "
    "Give a tol to have it bounded by that"
)


class Remarks:
    """A strand that has no ending yet counts as interrupted."""

    def __init__(
        self,
        bench: Bench,
        strands: Sequence[Strand],
    ) -> None:
        self._bench, self._strands = bench, strands
        self._figures = [figure for strand in strands for figure in strand.estimator.figures]
        self._rungs = max(strand.estimator.rungs for strand in strands)

    def verdict(self) -> tuple[Ending, str]:
        for ending in _PRECEDENCE:
            for strand in self._strands:
                if (strand.ending or "interrupted") != ending:
                    continue
                if ending in ("interrupted", "walltime"):
                    return ending, ""
                if figures := [f for f in strand.estimator.figures if f.wish.has_tolerance]:
                    worst = max(figures, key=lambda f: (not f.is_met, f.error / (f.aim or 1e-300)))
                    return ending, worst.wish.sentence(self._reason(ending, worst, strand))
        if not any(figure.wish.has_tolerance for figure in self._figures):
            return "completed", ""
        if self._levels_agree and self._bench.model.equal_levels() == "wrong":
            return "max_level", "The levels do not differ, so the mesh error is unknown."
        return "converged", ""

    def notes(self) -> list[str]:
        notes = []
        if fields := field_names(self._bench.model):
            notes.append(f"No statistics are given of {listed(fields)}: {NO_FIELDS}.")
        if self._bench.model.is_exact():
            notes.append(
                "The model has one level, which is taken as exact: no mesh error is counted."
            )
        elif self._rungs < 3:
            seen = ("one level shows no mesh error", "two levels show no rate of convergence")
            notes.append(
                f"Only {seen[self._rungs - 1]}{'; first order is assumed' * (self._rungs > 1)}."
            )
        if any(figure.convergence.extrapolation.any() for figure in self._figures):
            notes.append("Where the levels converge regularly, values are extrapolated from them.")
        for strand in self._strands:
            notes += strand.estimator.notes()
        return notes

    def warnings(self) -> list[str]:
        warnings = [warning for strand in self._strands for warning in strand.estimator.warnings()]
        warnings += [
            figure.wish.sentence(_ZERO)
            for figure in self._figures
            if figure.is_zero
            and figure.error > max(figure.tolerance, 3 * figure.floor)
            and figure.is_met
        ]
        if self._levels_agree and self._bench.model.equal_levels() != "exact":
            warnings.append(
                "All levels gave the same values, so no mesh error shows. Check that the solver "
                "changes with the level; if it is exact, give max_level=0."
            )
        return warnings

    @property
    def _levels_agree(self) -> bool:
        return self._rungs > 1 and not any(
            s.estimator.stream.levels_differ() for s in self._strands
        )

    def _reason(self, ending: Ending, figure: Figure, strand: Strand) -> str:
        rungs = strand.estimator.rungs
        finest = self._bench.levels[rungs - 1]
        if ending == "diverging":
            return (
                f"the levels up to {finest} do not converge, so finer meshes cannot help. That is "
                "the mark of a solver's noise, or of a singularity such as the stress at a clamp. "
                "Tighten the solver, or take the output at a distance or as an average"
            )
        if ending == "max_level":
            if finest == self._bench.model.max_level:
                return f"the mesh error remains on level {finest}. A higher max_level would help"
            refusal = self._bench.refusal(rungs) or "the levels converge too slowly"
            return f"the mesh error needs a level beyond {finest}, but {refusal}"
        if ending == "max_samples":
            return (
                f"{MOST_COUNT * REPLICATES:,} points do not reach the tolerance. Either that is "
                "too tight, or the output's tails are so heavy that the statistic may not exist"
            )
        if ending == "out_of_reach" and isinstance(figure.wish.statistic, Exceedance):
            return (
                f"the limit is out of reach: the probability is zero or below "
                f"{figure.value + figure.error:.1e}, and has no relative error. Give it a tol "
                "above that to have this count as converged"
            )
        if ending == "out_of_reach":
            return "the error is at the noise floor of floating-point rounding"
        if figure.is_met:
            return "the estimate rests on too few samples to be trusted. A larger budget would help"
        kind = "mesh" if figure.mesh > figure.sampling else "sampling"
        return f"most of the error estimate is {kind} error. A larger budget would help"
