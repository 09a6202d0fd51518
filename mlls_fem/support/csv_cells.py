"""The cells of a points file: how lines split into them, and how they spell names and numbers."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from mlls_fem.support.arrays import Floats

SPACES = " "
# The comma comes late, since it may be a decimal mark between other delimiters.
DELIMITERS = (";", "\t", "|", ",", SPACES)
JOINT = "\x1f"
"""Joins a row's cells into one string, so that a million rows stay small and quick to search."""

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_NUMBER = re.compile(r"[+-]?(?:\d[\d.,]*\d|\d\.?|[.,]\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_SPELLING = str.maketrans({"\N{MINUS SIGN}": "-", "D": "e", "d": "e"})
_GROUP_GAP = re.compile(r"(?<=\d)['\u2019\xa0\u202f\u2009](?=\d{3}(?!\d))")


class LineError(ValueError):
    """What is wrong with a line of the file."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


def split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """Each row's cells, trimmed. A quoted cell may run over several lines."""
    if delimiter == SPACES:
        lines = (line.replace("\t", " ").strip() for line in lines)
    ended = (line.rstrip(" ") + "\n" for line in lines)
    for cells in csv.reader(ended, delimiter=delimiter, skipinitialspace=True):
        yield [cell.strip() for cell in cells]


def width(cells: Sequence[str]) -> int:
    """The number of cells, without the empty ones that spreadsheets leave at the end."""
    count = len(cells)
    while count and not cells[count - 1]:
        count -= 1
    return count


def as_text_cell(name: str) -> str:
    """A name that a spreadsheet will not run as a formula."""
    return f"'{name}" if name.lstrip(" ").startswith(_FORMULA_STARTS) else name


def loosely(name: str) -> str:
    """A name without its letter case, its spacing and the quotes that mark it as text."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().strip("'\ufeff ").split())


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(_respelled(cell)) is not None


def to_numbers(
    rows: Sequence[str], lines: Sequence[int], names: Sequence[str], mark: str, is_stated: bool
) -> Floats:
    """Convert joined rows, whose decimal mark was stated or found to be `mark`."""
    other = _other(mark)
    whole = rf"(?<![^{JOINT}])[+-]?[1-9]\d{{0,2}}(?:[{other}]\d{{3}})+(?![\d{other}])"
    # The other mark groups thousands only if a number shows that, as 1,250.5 or 1,000,000 do.
    proof = re.compile(rf"\d[{other}]\d{{3}}[.,]\d")
    is_grouped = is_stated or any(other in row and proof.search(row) for row in rows)

    def plain(row: str) -> str:
        if is_grouped:
            row = re.sub(whole, lambda match: match[0].replace(other, ""), row)
        return row.replace(other, "?").replace(mark, ".").replace("_", "?")

    values = np.empty((len(rows), len(names)))
    for k, row in enumerate(rows):
        try:
            values[k] = plain(row).split(JOINT)
        except ValueError:
            values[k] = [_float_or_nan(cell) for cell in plain(_respelled(row)).split(JOINT)]
            if np.isnan(values[k]).any():
                break
    if (bad := np.argwhere(~np.isfinite(values[: k + 1]))).size:
        k, j = bad[0]
        raise LineError(lines[k], _not_a_number(rows[k].split(JOINT)[j], names[j], mark))
    return values


def decimal_mark(rows: Sequence[str], lines: Sequence[int], delimiter: str) -> str:
    """The mark of the first number that can be read in one way only."""
    customary = "," if delimiter == ";" else "."
    doubtful = None
    for row, line in zip(rows, lines, strict=True):
        for cell in map(_respelled, row.split(JOINT)):
            marks = re.findall("[.,]", cell) if is_number(cell) else []
            if marks and not re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", cell):
                return _other(marks[-1]) if marks.count(marks[-1]) > 1 else marks[-1]
            if marks and marks[0] != customary:
                doubtful = doubtful or (line, cell)
    if doubtful:
        line, cell = doubtful
        raise LineError(
            line,
            f"{cell!r} could be {cell.replace(',', '.')} or {re.sub('[.,]', '', cell)}. "
            "Give the decimal mark: --decimal point or --decimal comma",
        )
    return customary


def _other(mark: str) -> str:
    return "," if mark == "." else "."


def _respelled(text: str) -> str:
    """Without typographic minus signs and gaps between thousands, or Fortran's D exponent."""
    return _GROUP_GAP.sub("", text.translate(_SPELLING))


def _float_or_nan(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return np.nan


def _not_a_number(cell: str, name: str, mark: str) -> str:
    if not cell:
        return f"the value of {name!r} is missing"
    if is_number(cell) and _other(mark) in cell:
        return f"{name!r} is {cell!r}, but the file's decimal mark is {mark!r}"
    return f"{name!r} is {cell[:40]!r}, which is not a finite number"
