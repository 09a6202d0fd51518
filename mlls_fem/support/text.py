"""Numbers, names and tables as plain text."""

import math
from collections.abc import Sequence

ABSENT = "-"


def number(value: float | None, digits: int = 3) -> str:
    if value is None or math.isnan(value):
        return ABSENT
    return f"{value:.{digits}g}"


def scientific(value: float | None, digits: int = 3) -> str:
    return ABSENT if value is None or math.isnan(value) else f"{value:.{digits - 1}e}"


def amount(value: float | None) -> str:
    """A count, a work or a time: large ones in full, with thousands separators."""
    return f"{value:,.0f}" if value is not None and 100 <= value < 1e12 else number(value)


def printable(name: str) -> str:
    """A user's name on one line, without the control characters that a terminal would obey."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in name)


def shortened(name: str, most: int = 28) -> str:
    """A name that fits a plot. Its end is kept, since numbered names differ there."""
    text = printable(name)
    return text if len(text) <= most else f"{text[: most - 9]}\N{HORIZONTAL ELLIPSIS}{text[-8:]}"


def listed(names: Sequence[str], most: int = 12) -> str:
    return ", ".join(map(repr, names[:most])) + ", ..." * (len(names) > most)


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """A table whose first column is flush left, and the others flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    )
