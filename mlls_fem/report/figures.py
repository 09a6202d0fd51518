"""Plots as images inside the page. No window, back end or style of the user's is touched."""

import base64
import html
import io
import math
import warnings
from collections.abc import Callable, Sequence

from matplotlib import style
from matplotlib.figure import Figure

type Drawing = Callable[..., object]

_COLUMNS = 3
_STYLE = {
    # Text stays text, so that the browser finds a font for any script.
    "svg.fonttype": "none",
    "svg.hashsalt": "mlls-fem",
    "font.size": 9.5,
    "figure.constrained_layout.use": True,
}


def half_width(draw: Drawing, caption: str, height: float = 3.2) -> str:
    return _figure([draw], (5.0, height), caption)


def full_width(drawings: Sequence[Drawing], caption: str) -> str:
    """Panels that share their vertical axis."""
    return _figure(drawings, (10.3, 2.5 * math.ceil(len(drawings) / _COLUMNS)), caption)


def _figure(drawings: Sequence[Drawing], size: tuple[float, float], caption: str) -> str:
    image = io.BytesIO()
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure = Figure(figsize=size)
        rows = math.ceil(len(drawings) / _COLUMNS)
        columns = math.ceil(len(drawings) / rows)
        for k, draw in enumerate(drawings):
            ax = figure.add_subplot(rows, columns, k + 1, sharey=figure.axes[0] if k else None)
            draw(ax=ax)
            if k % columns:
                ax.set_ylabel("")
                ax.tick_params(labelleft=False)
        figure.savefig(image, format="svg", dpi=150, metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
    text = html.escape(caption)
    return f'<figure><img alt="{text}" src="{source}"><figcaption>{text}</figcaption></figure>'
