"""What an estimate returns, and its file. See docs/formats.md."""

import itertools
import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mlls_fem.approximation.sobol import position_of
from mlls_fem.results import answer_text
from mlls_fem.results.answer_data import AnswerData
from mlls_fem.support.files import PathLike, write_atomically
from mlls_fem.support.records import from_json, to_json

FILE_NAME = "answer.json"
_FORMAT, _VERSION = "mlls-fem answer", 1


@dataclass(frozen=True, kw_only=True, repr=False)
class Answer(AnswerData):
    """Statistics of a model's outputs, how far they can be trusted, and what they cost."""

    @property
    def value(self) -> Any:
        """A number, or an array over the outputs. For a list of statistics, a tuple of those."""
        return self._shaped("value")

    @property
    def error_estimate(self) -> Any:
        """A bound at 95 % on each value's distance from the exact one, shaped as `value`."""
        return self._shaped("error_estimate")

    def output(self, name: str | int) -> "Answer":
        """The answer for one output, given by name or by position."""
        names = list(dict.fromkeys(row.output for row in self.statistics))
        chosen = names[position_of("output", name, names)]
        return replace(self, statistics=tuple(r for r in self.statistics if r.output == chosen))

    def save(self, path: PathLike) -> None:
        """Write JSON, for `load`. An earlier file is replaced in one step, or not at all."""
        content = {"format": _FORMAT, "version": _VERSION, "answer": to_json(self)}
        write_atomically(answer_path(path), f"{json.dumps(content, indent=1)}\n".encode())

    def __str__(self) -> str:
        return answer_text.as_text(self)

    def __repr__(self) -> str:
        return f"<Answer: {self.status}, {self.value}, error estimate {self.error_estimate}>"

    def _repr_html_(self) -> str:
        return answer_text.as_html(self)

    def _shaped(self, attribute: str) -> Any:
        groups = itertools.groupby(self.statistics, key=lambda row: row.position)
        lists = ([getattr(row, attribute) for row in rows] for _, rows in groups)
        values = tuple(items[0] if len(items) == 1 else np.array(items) for items in lists)
        return values if self.is_list else values[0]


def answer_path(path: PathLike) -> Path:
    """The file itself, or the answer's file in a run's folder."""
    given = Path(path).expanduser()
    return given / FILE_NAME if given.is_dir() or str(path).endswith("/") else given


def read_answer(file: Path) -> Answer:
    try:
        content = json.loads(file.read_bytes())
        if content["format"] != _FORMAT:
            raise ValueError(f"its format is {content['format']!r:.40}")
        if (version := content["version"]) <= _VERSION:
            return from_json(Answer, content["answer"])
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        cause = f"no valid entry {error}" if isinstance(error, KeyError) else error
        raise ValueError(
            f"cannot read {file}: it is damaged, truncated or no mlls-fem answer ({cause})"
        ) from error
    raise ValueError(
        f"cannot read {file}: it has format version {version}, from a newer mlls-fem, and this "
        f"one reads up to version {_VERSION}. Upgrade mlls-fem to open it"
    )
