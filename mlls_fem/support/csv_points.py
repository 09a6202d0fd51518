"""Read points from a table as spreadsheets, NumPy and people save it. See docs/formats.md."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from mlls_fem.support import csv_cells
from mlls_fem.support.arrays import Floats
from mlls_fem.support.csv_cells import DELIMITERS, JOINT, LineError, is_number, loosely, width
from mlls_fem.support.files import PathLike, decode
from mlls_fem.support.text import listed

DECIMAL_MARKS = {"point": ".", "comma": ","}
# A spreadsheet's error value, such as #N/A, is a broken point and no comment.
_COMMENT = re.compile(r'\s*"?(?:#(?!N/A\b|NV\b|[A-Z/0]+[!?]|#+[,;\t]\s*[-\d])|%|//)+')
_END_COMMENT = re.compile(r"(?<=\d)\s+#.*")
# A lone "" is how pandas writes a missing value in a table of one column.
_EMPTY = re.compile(r'(?!""$)[\s,;|"\x1a]*')
_UNIT = re.compile(r"\s*[(\[/].*")
_WORD = re.compile(r"[^\W\d]{2}")
_LONGEST_PREAMBLE = 1000  # lines
_LONGEST_ROW = 20  # lines, for cells that hold line breaks


@dataclass(frozen=True)
class _Layout:
    """Where each input's column is, among how many, and the index of the first line of data."""

    columns: list[int]
    width: int
    start: int
    has_header: bool
    is_comment: bool = False


def read_points(data: bytes, names: Sequence[str], decimal: str | None = None) -> Floats:
    """The points (n, d), matched to the inputs by name or else by position."""
    lines = _text(data).split("\n")
    layout = _layout(lines, names)
    first = [line for _, line in islice(_data_lines(lines, layout), _LONGEST_ROW)]
    if not first:
        raise ValueError("there are no points in it")
    _refuse_second_header(lines, layout, names)
    delimiter = _delimiter(first, layout)
    rows, numbers = _rows(lines, layout, delimiter)
    if decimal is None and len(names) == 1 and not layout.has_header:
        _refuse_lone_comma(lines, numbers)
    mark = decimal or csv_cells.decimal_mark(rows, numbers, delimiter)
    return csv_cells.to_numbers(rows, numbers, names, mark, is_stated=decimal is not None)


def read_columns(path: PathLike, names: Sequence[str], decimal: str | None = None) -> Floats:
    """The same from a file, for callers whose option is `decimal="point"` or `"comma"`."""
    if decimal not in (None, *DECIMAL_MARKS):
        raise ValueError(f'decimal must be "point" or "comma", got {decimal!r}')
    try:
        data = Path(path).expanduser().read_bytes()
        return read_points(data, names, DECIMAL_MARKS.get(decimal or ""))
    except ValueError as error:
        cause = re.sub(r"--decimal (\w+)", r'decimal="\1"', str(error))
        raise ValueError(f"{path}: {cause}") from None


def _text(data: bytes) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x93NUMPY", b"\x1f\x8b")):
        raise ValueError("it is a workbook or another binary file; save it as CSV")
    try:
        return decode(data)
    except UnicodeDecodeError:
        # Numbers are ASCII in every code page, and a name that is read wrongly matches no input.
        return decode(data.decode("cp1252", "replace").encode())


def _layout(lines: Sequence[str], names: Sequence[str]) -> _Layout:
    """The header is the last line above the numbers that names all inputs."""
    header, titles, start = None, list[int](), 0
    while start < min(len(lines), _LONGEST_PREAMBLE):
        line = lines[start]
        if not (header and _holds_a_number(line)) and (found := _header(lines, start, names)):
            header, titles, start = found, [], found.start
            continue
        if _is_filled(line) and (header or _is_point(line, len(names))):
            break
        if not _EMPTY.fullmatch(line):
            titles.append(start)
        start += 1
    if header and not _is_prose(header, lines[start : start + 1]):
        return header
    start = next((k for k in titles if _holds_a_number(lines[k])), start)
    for index in titles:
        if index < start:
            _refuse_other_header(lines[index], index + 1, names)
    return _Layout(list(range(len(names))), len(names), start, has_header=False)


def _header(lines: Sequence[str], index: int, names: Sequence[str]) -> _Layout | None:
    """`numpy.savetxt` writes its header as a comment, and with any delimiter."""
    for line in dict.fromkeys([_uncommented(lines[index]), lines[index]]):
        for delimiter in DELIMITERS:
            cells = _cells([line, *lines[index + 1 : index + _LONGEST_ROW]], delimiter)
            if columns := _columns(cells, names, index + 1):
                end = index + 1 + sum(cell.count("\n") for cell in cells)
                return _Layout(columns, width(cells), end, True, is_comment=line != lines[index])
    return None


def _columns(cells: Sequence[str], names: Sequence[str], line: int) -> list[int] | None:
    places: dict[str, list[int]] = {}
    for place, cell in enumerate(cells):
        places.setdefault(loosely(cell), []).append(place)
    if not all(loosely(name) in places for name in names):
        return None
    matches = [
        [k for k in places[loosely(name)] if cells[k] == name] or places[loosely(name)]
        for name in names
    ]
    columns = [found[0] for found in matches]
    for name, found in zip(names, matches, strict=True):
        if len(found) > 1:
            raise LineError(line, f"{len(found)} columns could be the input {name!r}")
        if columns.count(found[0]) > 1:
            raise LineError(line, f"the column {cells[found[0]]!r} could be several inputs")
    return columns


def _is_filled(line: str) -> bool:
    return not (_EMPTY.fullmatch(line) or _COMMENT.match(line))


def _is_point(line: str, dim: int) -> bool:
    counts = [sum(map(is_number, _cells([line], delimiter))) for delimiter in DELIMITERS]
    return max(counts) >= dim and not _WORD.search(_END_COMMENT.sub("", line))


def _holds_a_number(line: str) -> bool:
    """A title may hold a year or a count among its words, but no cell that is a number."""
    delimiters = DELIMITERS if not _WORD.search(line) else DELIMITERS[:-1]
    cells = [cell for delimiter in delimiters for cell in _cells([line], delimiter)]
    return _is_filled(line) and any(map(is_number, cells))


def _is_prose(header: _Layout, first: Sequence[str]) -> bool:
    """A line such as "# columns: a b" lists the inputs in their order, above nothing else."""
    dim = len(header.columns)
    widths = {width(_cells(first, delimiter)) for delimiter in DELIMITERS}
    in_order = header.columns == sorted(header.columns)
    return in_order and header.is_comment and header.width not in widths and dim in widths


def _refuse_other_header(line: str, number: int, names: Sequence[str]) -> None:
    """Going by position is safe below titles and comments, but not below other column names."""
    positions = {loosely(name): j for j, name in enumerate(names)}
    for delimiter in DELIMITERS:
        cells = _cells([_uncommented(line)], delimiter)
        bare = [key if key in positions else _UNIT.sub("", key) for key in map(loosely, cells)]
        named = {positions[key]: k for k, key in enumerate(bare) if key in positions}
        if _COMMENT.match(line):
            is_header = width(cells) == len(names) and any(j != k for j, k in named.items())
        else:
            is_header = bool(named) or width(cells) == len(names)
        if is_header:
            missing = next(name for name in names if loosely(name) not in map(loosely, cells))
            raise LineError(
                number,
                f"{line.strip()[:60]!r} is not a point, and as a header it has no column "
                f"{missing!r}. It needs {listed(names)}",
            )
    if _is_filled(line) and not _WORD.search(line):
        raise LineError(number, f"{line.strip()[:60]!r} is not a point of {len(names)} numbers")


def _refuse_second_header(lines: Sequence[str], layout: _Layout, names: Sequence[str]) -> None:
    """Files from `numpy.savetxt` that were joined keep their headers, as comments."""
    for index in range(layout.start, len(lines)):
        other = _header(lines, index, names) if _COMMENT.match(lines[index]) else None
        if other and other.width == layout.width and other.columns != layout.columns:
            raise LineError(index + 1, "this second header has the inputs in other columns")


def _data_lines(lines: Sequence[str], layout: _Layout) -> Iterator[tuple[int, str]]:
    for index in range(layout.start, len(lines)):
        line = lines[index]
        if _is_filled(line):
            may_end_in_comment = "#" in line and layout.width == len(layout.columns)
            yield index + 1, _END_COMMENT.sub("", line) if may_end_in_comment else line


def _delimiter(first: Sequence[str], layout: _Layout) -> str:
    """The one that reads the first point; failing that, the one that comes closest."""

    def merit(delimiter: str) -> tuple[bool, int]:
        cells = _cells(first, delimiter)
        numbers = sum(is_number(cells[k]) for k in layout.columns if k < len(cells))
        return width(cells) <= layout.width <= len(cells), numbers

    return max(DELIMITERS, key=merit)


def _rows(lines: Sequence[str], layout: _Layout, delimiter: str) -> tuple[list[str], list[int]]:
    """The inputs' cells of each row, joined, and the number of the row's first line."""
    rows: list[str] = []
    numbers: list[int] = []

    def numbered_lines() -> Iterator[str]:
        for number, line in _data_lines(lines, layout):
            if len(numbers) == len(rows):
                numbers.append(number)
            yield line
        if len(numbers) > len(rows):
            raise LineError(numbers[-1], "a quotation mark is not closed")

    try:
        for cells in csv_cells.split(numbered_lines(), delimiter):
            if not width(cells) <= layout.width <= len(cells):
                raise LineError(numbers[-1], _wrong_width(width(cells), layout, delimiter))
            rows.append(JOINT.join([cells[k].replace(JOINT, "?") for k in layout.columns]))
    except csv.Error as error:
        raise LineError(numbers[-1], f"a quotation mark may not be closed ({error})") from None
    return rows, numbers


def _wrong_width(count: int, layout: _Layout, delimiter: str) -> str:
    expected = "the header has {} columns" if layout.has_header else "there are {} inputs"
    cause = f"it holds {count} value{'s' * (count != 1)}, but {expected.format(layout.width)}"
    if count > layout.width and delimiter == ",":
        cause += ". Decimal commas need semicolons between the values"
    if count > layout.width and not layout.has_header:
        cause += ". Other columns are skipped only below a header that names the inputs"
    return cause


def _refuse_lone_comma(lines: Sequence[str], numbers: Sequence[int]) -> None:
    for number in numbers:
        if re.fullmatch(r"[+-]?\d+,\d+", line := lines[number - 1].strip()):
            raise LineError(
                number,
                f"{line!r} could be two values, or one with a decimal comma. "
                "Add the input's name as a header, or give --decimal comma",
            )


def _cells(lines: Sequence[str], delimiter: str) -> list[str]:
    try:
        return next(csv_cells.split(lines, delimiter), [])
    except csv.Error:
        return []


def _uncommented(line: str) -> str:
    return re.sub(r"^\s*(?:#+|%+|//)", "", line)
