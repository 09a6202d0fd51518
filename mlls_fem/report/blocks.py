"""The pieces that pages are made of. Each escapes the text that it is given."""

from collections.abc import Mapping, Sequence
from html import escape
from importlib import resources

from mlls_fem.results import description
from mlls_fem.support.files import PathLike, write_atomically

_OPEN_ROWS = 10


def write_document(path: PathLike, title: str, parts: Sequence[str]) -> None:
    title = escape(title)
    style = resources.files("mlls_fem.report").joinpath("style.css").read_text("utf-8")
    lines = [
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title>\n<style>\n{style}</style>\n</head>\n<body>\n<h1>{title}</h1>",
        *parts,
        "</body>\n</html>\n",
    ]
    write_atomically(path, "\n".join(lines).encode(errors="replace"))


def paragraph(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{escape(text)}</p>'


def pairs(texts: Mapping[str, str], kind: str) -> str:
    items = "".join(
        f"<div><dt>{escape(key)}</dt><dd>{escape(texts[key])}</dd></div>" for key in texts
    )
    return f'<dl class="{kind}">{items}</dl>'


def folding_table(table: description.Table) -> str:
    """A long table shows its first rows, and folds the others."""

    def scrolling(rows: description.Table) -> str:
        return f'<div class="scroll">{description.html_table([table[0], *rows])}</div>'

    if len(table) <= 2 * _OPEN_ROWS:
        return scrolling(table[1:])
    first, rest = table[1 : 1 + _OPEN_ROWS], table[1 + _OPEN_ROWS :]
    folded = f"<details><summary>{len(rest):,} more</summary>{scrolling(rest)}</details>"
    return scrolling(first) + folded
