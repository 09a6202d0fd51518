"""A result in words and tables, for the terminal, Jupyter and the report alike."""

import html
import math

import numpy as np

from mlls_fem.approximation.fields.surrogate import FieldSurrogate
from mlls_fem.results.findings import Findings, OutputSummary
from mlls_fem.results.goal import Goal, stated
from mlls_fem.support.text import ABSENT, aligned, amount, number, printable, scientific

type Table = list[list[str]]

_MOST_OUTPUTS = 20
EARLY_ENDS = {
    "budget": "the budget ran out",
    "max_level": "the finest level is too coarse",
    "diverging": "finer meshes do not settle the answer",
    "noise": "the solver's noise is too large",
    "max_terms": "the limit on terms was reached",
    "walltime": "the time ran out",
    "interrupted": "the run was interrupted",
}


def as_text(result: Findings) -> str:
    tables = aligned(level_table(result)), aligned(answer_table(result))
    closing = [verdict(result), accuracy(result), *remarks(result), cost(result)]
    return "\n\n".join([*tables, "\n".join(closing)])


def as_html(result: Findings) -> str:
    lines = [accuracy(result), *remarks(result), cost(result)]
    return (
        f"<p><b>{html.escape(verdict(result))}</b><br>{'<br>'.join(map(html.escape, lines))}</p>"
        f"{html_table(answer_table(result))}{html_table(level_table(result))}"
    )


def html_table(table: Table) -> str:
    def row(cells: list[str], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

    body = "".join(row(cells, "td") for cells in table[1:])
    # The class stops Jupyter from typesetting a name that holds dollar signs.
    return (
        '<table class="tex2jax_ignore mathjax_ignore">'
        f"<thead>{row(table[0], 'th')}</thead><tbody>{body}</tbody></table>"
    )


def verdict(result: Findings) -> str:
    if result.converged and result.warnings:
        return "Converged, WITH A WARNING: the error estimate meets the tolerance, but has a gap."
    if result.converged:
        return "Converged: the error estimate meets the tolerance."
    if not is_short_of_goal(result):
        return "Completed. No tolerance was given."
    cause = EARLY_ENDS.get(result.status, "the plan was carried out")
    if not _goals(result):
        return f"Stopped early: {cause}."
    return f"NOT CONVERGED: {cause}, and the tolerance was missed."


def is_short_of_goal(result: Findings) -> bool:
    """Whether a tolerance was missed, or a run without one was cut short."""
    return not result.converged and (result.status != "completed" or bool(_goals(result)))


def tolerance(result: Findings) -> float | None:
    """The absolute error that was asked of all outputs together, unless each has its own."""
    own = [row.tolerance for row in result.outputs if row.tolerance is not None]
    if own or not _goals(result) or isinstance(result.tol, dict) or isinstance(result.rtol, dict):
        return own[0] if own and len(result.outputs) == 1 else None
    norm = np.linalg.norm(result.surrogate.overall().coefficients)
    return float(Goal(result.tol, result.rtol, None).tolerances(np.array([norm]))[0])


def _goals(result: Findings) -> dict[str, str]:
    goals = {"tol": result.tol, "rtol": result.rtol}
    return {name: stated(goal) for name, goal in goals.items() if goal is not None}


def has_estimate(result: Findings) -> bool:
    return result.error_estimate is not None and math.isfinite(result.error_estimate)


def error_parts(result: Findings) -> dict[str, float]:
    parts = {f"polynomial, level {row.level}": row.error for row in result.levels}
    parts |= {"mesh": result.mesh_error, "all together": result.error_estimate}
    given = {name: part for name, part in parts.items() if part is not None}
    return given if any(map(math.isfinite, given.values())) else {}


def estimated_rounds(result: Findings) -> list[tuple[float, float]]:
    """The work and the error estimate of the rounds that logarithmic axes can show."""
    return [
        (state.work, state.error_estimate)
        for state in result.history
        if state.error_estimate and math.isfinite(state.error_estimate) and state.work > 0
    ]


def accuracy(result: Findings) -> str:
    asked = ", ".join(f"{name} = {goal}" for name, goal in _goals(result).items())
    estimate = scientific(result.error_estimate) if has_estimate(result) else "none"
    whose = ", all outputs together" if len(result.outputs) > 1 else ""
    return f"Error estimate (L2{whose}): {estimate}{f' ({asked})' if asked else ''}."


def remarks(result: Findings) -> list[str]:
    notes = (f"WARNING: {note}" if note in result.warnings else note for note in result.notes)
    return [line for line in (result.message, *notes) if line]


def cost(result: Findings) -> str:
    unit = " s (measured)" if result.work_is_measured else ""
    budget = "" if result.budget is None else f" of a budget of {amount(result.budget)}"
    solves = sum(level.solves for level in result.levels)
    failed = f", {result.failures:,} FAILED and skipped" if result.failures else ""
    ahead = (
        f" {result.solves_ahead:,} solves were made ahead. Of those {result.solves_unused:,}, "
        f"with a further work of {amount(result.work_unused)}, were not needed."
    )
    return (
        f"Work {amount(result.work)}{unit}{budget}: {solves:,} solves{failed}; "
        f"{amount(result.seconds)} s on {result.ranks} rank{'s' * (result.ranks != 1)}."
        f"{ahead if result.solves_ahead else ''}"
    )


def level_table(result: Findings) -> Table:
    counts = ["level", "unknowns", "terms", "samples", "solves"]
    rows = [
        [*(amount(getattr(row, name)) for name in counts), f"{row.seconds:,.3f}"]
        for row in result.levels
    ]
    return [[*counts, "seconds"], *rows]


def answer_table(result: Findings, most: int | None = _MOST_OUTPUTS) -> Table:
    overall, outputs = result.surrogate.overall(), result.outputs
    means, deviations = np.atleast_1d(overall.mean, overall.std)
    norms = {name: f" ({norm} norm)" for name, norm in norm_names(result).items()}
    columns = {
        "output": [printable(row.name) + norms.get(row.name, "") for row in outputs],
        "mean": [number(mean, 8) for mean in means],
        "standard deviation": [number(deviation, 6) for deviation in deviations],
        "error estimate": [scientific(row.error_estimate, 2) for row in outputs],
        "tolerance": [_own_tolerance(row) for row in outputs],
    }
    shown = {
        title: cells
        for title, cells in columns.items()
        if title == "output" or set(cells) != {ABSENT}
    }
    rows = [list(cells) for cells in zip(*shown.values(), strict=True)]
    if most is not None and len(rows) > most:
        rows[most:] = [[f"({len(rows) - most:,} more)", *[""] * (len(shown) - 1)]]
    return [list(shown), *rows]


def norm_names(result: Findings) -> dict[str, str]:
    """For each array and field, the norm that its figures are stated in."""
    return {
        name: part.space.norm_name if isinstance(part, FieldSurrogate) else "RMS"
        for name, part in result.surrogate.wide_parts().items()
    }


def _own_tolerance(row: OutputSummary) -> str:
    if row.is_zero:
        return "it is zero"
    missed = row.tolerance is not None and (row.error_estimate or 0.0) > row.tolerance
    return f"{'MISSED ' * missed}{scientific(row.tolerance, 2)}"
