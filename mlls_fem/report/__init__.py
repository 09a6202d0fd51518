"""The HTML report of a result or an answer."""

from mlls_fem.report import answer_page, page
from mlls_fem.results.answer import Answer
from mlls_fem.results.result import Result
from mlls_fem.support.files import PathLike

__all__ = ["write_report"]


def write_report(result: Result | Answer, path: PathLike) -> None:
    """Write the page. It needs no other file, no network and no JavaScript."""
    if isinstance(result, Answer):
        answer_page.write_page(result, path)
    else:
        page.write_report(result, path)
