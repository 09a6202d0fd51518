"""What a method will solve, stated before it does."""

from dataclasses import dataclass

from mlls_fem.polynomials.index_sets import IndexSet
from mlls_fem.support.text import aligned, amount


@dataclass(frozen=True, kw_only=True)
class PlannedLevel:
    """A level's space and samples, and all the solves on its mesh, as in `Result.levels`."""

    level: int
    indices: IndexSet
    samples: int
    solves: int
    work: float | None

    @property
    def terms(self) -> int:
        return len(self.indices)


@dataclass(frozen=True)
class Plan:
    """The levels of a fit, coarsest first. `print` shows them as a table."""

    levels: tuple[PlannedLevel, ...]
    notes: tuple[str, ...] = ()

    @property
    def work(self) -> float | None:
        """The work of all solves, or `None` if the model declares none."""
        works = [level.work for level in self.levels if level.work is not None]
        return sum(works) if works else None

    def __str__(self) -> str:
        rows = [["level", "terms", "samples", "solves", "work"]]
        for row in self.levels:
            counts = row.terms, row.samples, row.solves
            rows.append([str(row.level), *(f"{n:,}" for n in counts), amount(row.work)])
        solves = sum(row.solves for row in self.levels)
        rows.append(["total", "", "", f"{solves:,}", amount(self.work)])
        return "\n".join([aligned(rows), *self.notes])
