"""The ParaView files beside a result."""

from pathlib import Path

from mlls_fem.approximation.bundle import field_parts
from mlls_fem.approximation.fields.surrogate import FieldSurrogate
from mlls_fem.results.answer import Answer
from mlls_fem.results.result import Result
from mlls_fem.study.runner import folder


def field_files(
    result: Result | Answer, place: Path, prefix: str = ""
) -> dict[Path, FieldSurrogate]:
    """An output's name is mended for a file as a case's label is for a folder."""
    fields = field_parts(result.surrogate) if isinstance(result, Result) else {}
    return {Path(f"{folder(place, f'{prefix}field-{name}')}.vtu"): fields[name] for name in fields}


def write_fields(result: Result | Answer, place: Path, prefix: str = "") -> list[Path]:
    files = field_files(result, place, prefix)
    for path, field in files.items():
        field.write(path)
    return list(files)
