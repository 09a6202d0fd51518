"""One self-contained HTML page about a result: the answer first, then the reasons to trust it."""

from functools import partial
from html import escape

import numpy as np

from mlls_fem import plots
from mlls_fem.approximation.sobol import is_constant, ranking, sobol_meaning
from mlls_fem.approximation.surrogate import Surrogate
from mlls_fem.polynomials.copula import Copula
from mlls_fem.polynomials.product import ProductInputs
from mlls_fem.report.blocks import folding_table, pairs, paragraph, write_document
from mlls_fem.report.figures import full_width, half_width
from mlls_fem.report.wide import wide_section
from mlls_fem.results import description
from mlls_fem.results.goal import stated
from mlls_fem.results.result import Result
from mlls_fem.support.files import PathLike
from mlls_fem.support.text import amount, number, printable, scientific

_ALL_OUTPUTS_UP_TO = 6
_CHOSEN_OUTPUTS = 3


def write_report(result: Result, path: PathLike) -> None:
    """Write the page. It needs no other file, no network and no JavaScript."""
    surrogate = result.surrogate
    outputs = surrogate.outputs
    subject = (
        ", ".join(map(printable, outputs)) if len(outputs) < 4 else f"{len(outputs):,} outputs"
    )
    parts = [
        _answer(result),
        _outputs(surrogate),
        _errors(result),
        _levels(result),
        _settings(result),
    ]
    write_document(path, f"Surrogate of {subject}", parts)


def _answer(result: Result) -> str:
    surrogate = result.surrogate
    is_in_doubt = description.is_short_of_goal(result) or result.warnings
    mood = "missed" if is_in_doubt else "met" if result.converged else ""
    remarks = paragraph(result.message)
    remarks += "".join(paragraph(f"Warning: {warning}") for warning in result.warnings)
    notes = [note for note in result.notes if note not in result.warnings]
    if result.failures:
        remarks += paragraph(f"{result.failures:,} solves failed and were skipped.")
    figures, norms = {}, description.norm_names(result)
    if len(surrogate.outputs) == 1:
        norm = "".join(f" ({name} norm)" for name in norms.values())
        titles = f"mean{norm}", f"standard deviation{norm}"
        figures = dict(zip(titles, description.answer_table(result)[1][1:3], strict=True))
    known = description.has_estimate(result)
    # Outputs with tolerances of their own differ in their units, and have their errors in a table.
    if figures or all(row.tolerance is None for row in result.outputs):
        figures["error estimate"] = scientific(result.error_estimate) if known else "none"
    if (goal := description.tolerance(result)) is not None:
        figures["tolerance"] = scientific(goal)
    meaning = (
        "The error is the root mean square, over the inputs, of the distance to the exact "
        "response. The mean and the standard deviation are off by no more than the error."
        if known
        else "This run does not say how accurate it is: compare with fresh solves by ml.validate."
    )
    if norms:
        meaning += " For an array or a field, each of these figures is a norm of all its values."
    verdict = escape(description.verdict(result))
    return (
        f'<div class="status {mood}"><p><b>{verdict}</b></p>{remarks}</div>'
        + pairs(figures, "figures")
        + (
            folding_table(description.answer_table(result, None))
            if len(surrogate.outputs) > 1
            else ""
        )
        + "".join(paragraph(note, "aside") for note in (meaning, *notes))
    )


def _outputs(surrogate: Surrogate) -> str:
    if not (wide := surrogate.wide_parts()):
        return _scalars(surrogate)
    sections = "".join(wide_section(surrogate, name) for name in wide)
    if not (names := [name for name in surrogate.outputs if name not in wide]):
        return sections
    columns = np.column_stack([surrogate.output(name).coefficients for name in names])
    return sections + _scalars(Surrogate(surrogate.basis, columns, names))


def _scalars(surrogate: Surrogate) -> str:
    count = len(surrogate.outputs)
    if count <= _ALL_OUTPUTS_UP_TO:
        return "".join(_output(surrogate.output(k), 6 if count == 1 else 3) for k in range(count))
    chosen = np.argsort(-np.asarray(surrogate.variance), kind="stable")[:_CHOSEN_OUTPUTS]
    caption = (
        f"All {count:,} outputs. The {_CHOSEN_OUTPUTS} that vary most are shown below; "
        "ml.plots draws any other."
    )
    overview = full_width([partial(plots.spread, surrogate)], caption)
    return overview + "".join(_output(surrogate.output(k), 3) for k in chosen)


def _output(surrogate: Surrogate, most_curves: int) -> str:
    name, inputs = printable(surrogate.outputs[0]), surrogate.inputs
    heading = f"<h2>How {escape(name)} varies</h2>"
    if is_constant(surrogate.coefficients):
        return heading + paragraph("It does not: the surrogate is a constant.")
    density = half_width(partial(plots.density, surrogate), "The output's distribution.")
    try:
        order = ranking(surrogate.sobol().total)
    except ValueError as refusal:
        order, bars = np.arange(len(inputs)), paragraph(f"{refusal}.", "aside")
    else:
        caption = f"Sobol indices: which inputs matter. {sobol_meaning(surrogate.basis)}"
        bars = half_width(partial(plots.sobol, surrogate), caption.rstrip())
    shown = order[:most_curves]
    among = f" for {len(shown)} of the {len(inputs):,} inputs" if len(shown) < len(inputs) else ""
    curves = full_width(
        [partial(plots.response, surrogate, j) for j in shown],
        f"Response curves{among}. The line is the mean over the other inputs; "
        "the dots are the surrogate at random points.",
    )
    return f'{heading}<div class="pair">{density}{bars}</div>{curves}'


def _errors(result: Result) -> str:
    figures = []
    if description.error_parts(result):
        caption = "The error split. Its parts add roughly in squares."
        figures.append(half_width(partial(plots.error_split, result), caption))
    if description.estimated_rounds(result):
        caption = "Convergence: the error estimate after each round of solves."
        figures.append(half_width(partial(plots.convergence, result), caption))
    if not figures:
        return ""
    return f'<h2>Where the error is</h2><div class="pair">{"".join(figures)}</div>'


def _levels(result: Result) -> str:
    table = description.level_table(result)
    table[0] += ["work", "polynomial error", "‖G \N{MINUS SIGN} I‖"]
    for cells, row in zip(table[1:], result.levels, strict=True):
        cells += [amount(row.work), scientific(row.error, 2), number(row.gramian_deviation, 2)]
    legend = (
        "A level's solves also count those that served the next finer correction. G is the "
        "Gramian of the level's least squares problem."
    )
    return (
        f"<h2>Levels and work</h2>{folding_table(table)}{paragraph(legend, 'aside')}"
        f"{paragraph(description.cost(result))}{_saving(result)}"
    )


def _saving(result: Result) -> str:
    """One level alone would need the finest mesh, and the samples of the largest space."""
    fitted = [row for row in result.levels if row.terms and row.solves]
    if len(fitted) < 2 or result.work <= 0:
        return paragraph("Fewer than two levels were fitted, so none saved work for another.")
    finest, samples = fitted[-1], max(row.samples for row in fitted)
    work = samples * finest.work / finest.solves
    ratio = work / result.work
    claim = f"about {amount(float(f'{ratio:.2g}'))} times less" if ratio >= 1.05 else "none"
    return (
        f"<p><b>Work saved against a single level (an estimate): {claim}.</b> Solving all "
        f"{samples:,} samples of the largest fit on level {finest.level} would cost "
        f"{amount(work)}. That run was not made.</p>"
    )


def _settings(result: Result) -> str:
    inputs = result.surrogate.inputs
    goals = {"tol": result.tol, "rtol": result.rtol, "budget": result.budget}
    settings = {
        **({"model": result.model} if result.model else {}),
        "method": result.method,
        **{name: stated(goal) for name, goal in goals.items() if goal is not None},
        "seed": str(result.seed),
        "terms": f"{len(result.surrogate.basis):,}",
    }
    if isinstance(inputs, ProductInputs):
        laws = [repr(marginal) for marginal in inputs]
    elif isinstance(inputs, Copula):
        laws = [f"{marginal!r}, in a Gaussian copula" for marginal in inputs.marginals]
    else:
        laws = [f"joint density, within [{low:g}, {high:g}]" for low, high in inputs.box]
    rows = [[printable(name), law] for name, law in zip(inputs.names, laws, strict=True)]
    table = folding_table([["input", "distribution"], *rows])
    return f'<h2>The run</h2>{pairs(settings, "settings")}<div class="inputs">{table}</div>'
