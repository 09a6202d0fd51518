"""The page's section on an array or a field."""

from functools import partial
from html import escape
from typing import Literal

from mlls_fem import plots
from mlls_fem.approximation.fields.pictures import picture
from mlls_fem.approximation.fields.surrogate import FieldSurrogate
from mlls_fem.approximation.sobol import has_indices, is_constant, sobol_meaning
from mlls_fem.approximation.surrogate import Surrogate
from mlls_fem.report.figures import half_width
from mlls_fem.support.text import printable

# In inches: what the labels and the colour bar take, and the most that a picture is high.
_MARGINS, _HEIGHT = 1.5, 3.9


def wide_section(surrogate: Surrogate, name: str) -> str:
    part, overall = surrogate.output(name), surrogate.overall().output(name)
    if isinstance(part, FieldSurrogate):
        figures, whole = _pictures(part), "integrated over the domain"
    else:
        caption = "The mean, and the band of one standard deviation around it."
        figures = [half_width(partial(plots.spread, surrogate, name), caption)]
        whole = "summed over the entries"
    if has_indices(part.basis) and not is_constant(overall.coefficients):
        caption = f"Sobol indices of the variance {whole}. {sobol_meaning(part.basis)}"
        figures.append(half_width(partial(plots.sobol, overall), caption.rstrip()))
    return (
        f'<h2>How {escape(printable(name))} varies</h2><div class="pair">{"".join(figures)}</div>'
    )


def _pictures(field: FieldSurrogate) -> list[str]:
    captions: dict[Literal["mean", "std"], str] = {
        "mean": "The mean.",
        "std": "The standard deviation.",
    }
    if field.shape:
        captions = {
            "mean": "The magnitude of the mean.",
            "std": "The standard deviation: the root of the components' summed variances.",
        }
    height = min(_MARGINS + 4.4 * picture(field).aspect, _HEIGHT)
    return [
        half_width(partial(plots.field, field, statistic=statistic), caption, height)
        for statistic, caption in captions.items()
    ]
