"""The HTML page of an estimate: its values, and then the reasons to trust them."""

import math
from functools import partial
from typing import TYPE_CHECKING

from mlls_fem.report.blocks import folding_table, pairs, paragraph, write_document
from mlls_fem.report.figures import half_width
from mlls_fem.results import answer_text
from mlls_fem.results.answer import Answer
from mlls_fem.support.files import PathLike
from mlls_fem.support.text import amount, printable, scientific

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_HEADLINES = 4


def write_page(answer: Answer, path: PathLike) -> None:
    names = list(dict.fromkeys(printable(row.output) for row in answer.statistics))
    subject = ", ".join(names) if len(names) < 4 else f"{len(names):,} outputs"
    settings = {"model": answer.model, "seed": str(answer.seed)}
    settings |= {} if answer.budget is None else {"budget": amount(answer.budget)}
    parts = [
        _values(answer),
        "<h2>Levels and work</h2>",
        folding_table(answer_text.level_table(answer)),
        paragraph(answer_text.cost(answer)),
        f'<div class="pair">{_figures(answer)}</div>',
        f"<h2>The run</h2>{pairs(settings, 'settings')}",
    ]
    write_document(path, f"Statistics of {subject}", parts)


def _values(answer: Answer) -> str:
    is_in_doubt = answer_text.is_short_of_goal(answer) or bool(answer.warnings)
    mood = "missed" if is_in_doubt else "met" if answer.converged else ""
    remarks = [answer.message, *(f"Warning: {warning}" for warning in answer.warnings)]
    headlines = {
        f"{row.statistic} of {answer_text.output_name(row)}": (
            f"{answer_text.rounded(row)} ± {scientific(row.error_estimate, 2)}"
        )
        for row in answer.statistics
    }
    notes = [note for note in answer.notes if note not in answer.warnings]
    return (
        f'<div class="status {mood}"><p><b>{answer_text.verdict(answer)}</b></p>'
        f"{''.join(map(paragraph, remarks))}</div>"
        + (pairs(headlines, "figures") if len(headlines) <= _MOST_HEADLINES else "")
        + folding_table(answer_text.statistic_table(answer, None))
        + "".join(paragraph(note, "aside") for note in (answer_text.MEANING, *notes))
    )


def _figures(answer: Answer) -> str:
    first = answer.statistics[0]
    rounds = [
        (state.work, state.error_estimate)
        for state in answer.history
        if state.error_estimate and math.isfinite(state.error_estimate)
    ]
    figures = half_width(partial(_work, answer), "The work on each level.")
    if rounds:
        caption = "Convergence: the first statistic's error estimate after each round of solves."
        figures += half_width(partial(_convergence, rounds, first.tolerance), caption)
    return figures


def _work(answer: Answer, ax: "Axes") -> None:
    ax.bar([str(row.level) for row in answer.levels], [row.work for row in answer.levels])
    ax.set(xlabel="level", ylabel="work")
    ax.spines[["top", "right"]].set_visible(False)


def _convergence(rounds: list[tuple[float, float]], tolerance: float | None, ax: "Axes") -> None:
    ax.loglog(*zip(*rounds, strict=True), "o-", markersize=4)
    if tolerance:
        ax.axhline(tolerance, color="C1", linestyle="--", label="tolerance")
        ax.legend(frameon=False)
    ax.set(xlabel="work", ylabel="error estimate")
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    ax.spines[["top", "right"]].set_visible(False)
