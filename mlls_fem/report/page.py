"""One self-contained HTML page about a result."""

from mlls_fem import summary
from mlls_fem.files import PathLike, write_atomically
from mlls_fem.result import Result


def write_report(result: Result, path: PathLike) -> None:
    write_atomically(path, f"<!doctype html>{summary.as_html(result)}".encode())
