"""Opening whatever a run has saved: a result or an answer."""

from pathlib import Path
from typing import Any

from mlls_fem.results import result
from mlls_fem.results.answer import answer_path, read_answer
from mlls_fem.support.files import PathLike


def saved_path(path: PathLike) -> Path:
    """The file itself, or the one in a run's folder; of two there, the newer."""
    files = [file for file in (result.result_path(path), answer_path(path)) if file.is_file()]
    return max(files, key=lambda file: file.stat().st_mtime, default=result.result_path(path))


# Not `Result | Answer`, which would make a type checker refuse every use of either.
def load(path: PathLike) -> result.Result | Any:
    """Read a saved `Result` or `Answer`: a file, or the folder of a run. It runs no code."""
    if (file := saved_path(path)).is_file():
        with file.open("rb") as stream:
            if stream.read(1) == b"{":
                return read_answer(file)
    elif others := sorted(file.parent.glob(f"*/{answer_path(file.parent).name}")):
        raise FileNotFoundError(f"{path} holds a sweep. Name one case, such as {others[0].parent}")
    return result.load(file)


def load_result(path: PathLike) -> result.Result:
    if not isinstance(saved := load(path), result.Result):
        raise ValueError(f"{path} holds statistics and no surrogate. A study with [fit] makes one")
    return saved
