"""An answer in words and tables, for the terminal, Jupyter and the report alike."""

import html
import math

from mlls_fem.results.answer_data import AnswerData, StatisticSummary
from mlls_fem.results.description import EARLY_ENDS, Table, html_table
from mlls_fem.support.text import ABSENT, aligned, amount, number, printable, scientific

MEANING = "Each error estimate bounds the sampling and the mesh error together, at 95 %."
_MOST_ROWS = 40
_EARLY_ENDS = EARLY_ENDS | {
    "max_samples": "the limit on samples was reached",
    "out_of_reach": "the tolerance is below what can be resolved",
}


def as_text(answer: AnswerData) -> str:
    tables = aligned(level_table(answer)), aligned(statistic_table(answer))
    return "\n\n".join([*tables, "\n".join([verdict(answer), *_closing(answer)])])


def as_html(answer: AnswerData) -> str:
    lines = "<br>".join(map(html.escape, _closing(answer)))
    return (
        f"<p><b>{html.escape(verdict(answer))}</b><br>{lines}</p>"
        f"{html_table(statistic_table(answer))}{html_table(level_table(answer))}"
    )


def is_short_of_goal(answer: AnswerData) -> bool:
    return answer.status not in ("converged", "completed")


def verdict(answer: AnswerData) -> str:
    if answer.converged:
        caveat = ", WITH A WARNING" if answer.warnings else ""
        return f"Converged{caveat}: every error estimate meets its tolerance."
    if answer.status == "completed":
        return "Completed. No tolerance was given."
    if all(row.tolerance is None for row in answer.statistics):
        return f"Stopped early: {_EARLY_ENDS[answer.status]}."
    return f"NOT CONVERGED: {_EARLY_ENDS[answer.status]}."


def cost(answer: AnswerData) -> str:
    work = amount(answer.work) + " s (measured)" * answer.work_is_measured
    if answer.budget is not None:
        work += f" of a budget of {amount(answer.budget)}"
    solves = f"{sum(level.solves for level in answer.levels):,} solves"
    if answer.failures:
        solves += f", {answer.failures:,} FAILED and skipped"
    ranks = f"{answer.ranks} rank{'s' * (answer.ranks != 1)}"
    return f"Work {work}: {solves}; {amount(answer.seconds)} s on {ranks}."


def level_table(answer: AnswerData) -> Table:
    titles = ["level", "unknowns", "solves", "work", "seconds"]
    return [titles, *([amount(getattr(row, name)) for name in titles] for row in answer.levels)]


def statistic_table(answer: AnswerData, most: int | None = _MOST_ROWS) -> Table:
    titles = ["statistic", "output", "value", "error estimate", "sampling", "mesh", "tolerance"]
    rows = [_cells(row) for row in answer.statistics]
    if most is not None and len(rows) > most:
        rows[most:] = [[f"({len(rows) - most:,} more)", *[""] * (len(titles) - 1)]]
    return [titles, *rows]


def output_name(row: StatisticSummary) -> str:
    return printable(row.output) + ("" if row.entry is None else f"[{row.entry}]")


def rounded(row: StatisticSummary) -> str:
    """The value, down to the second digit of its error."""
    if not (row.value and 0 < row.error_estimate < math.inf and math.isfinite(row.value)):
        return number(row.value, 8)
    digits = math.floor(math.log10(abs(row.value))) - math.floor(math.log10(row.error_estimate))
    return number(row.value, min(max(digits + 2, 2), 16))


def _cells(row: StatisticSummary) -> list[str]:
    errors = row.error_estimate, row.sampling_error, row.mesh_error
    tolerance = ABSENT
    if row.is_zero:
        tolerance = "it is zero"
    elif row.tolerance is not None:
        tolerance = "MISSED " * (row.error_estimate > row.tolerance) + scientific(row.tolerance, 2)
    shown = [scientific(error, 2) if math.isfinite(error) else "unknown" for error in errors]
    return [printable(row.statistic), output_name(row), rounded(row), *shown, tolerance]


def _closing(answer: AnswerData) -> list[str]:
    notes = (f"WARNING: {note}" if note in answer.warnings else note for note in answer.notes)
    return [line for line in (answer.message, MEANING, *notes, cost(answer)) if line]
