"""What became of a study's cases: as summary.json, and as a table."""

import datetime
import json
import platform
import sys
import time
from pathlib import Path
from typing import Any, Literal

import numpy as np

from mlls_fem.execution.errors import full_text, origin
from mlls_fem.execution.run import Run, StoppedTooEarly
from mlls_fem.methods.statistics.request import Request
from mlls_fem.results import answer_text
from mlls_fem.results.answer import Answer
from mlls_fem.results.description import is_short_of_goal, norm_names
from mlls_fem.results.result import Result
from mlls_fem.study.runner import Ending, Finished, folder
from mlls_fem.study.study_file import Case
from mlls_fem.support.files import write_atomically
from mlls_fem.support.records import to_json
from mlls_fem.support.text import ABSENT, aligned, amount, number, printable

type Verdict = Literal["done", "stopped_early", "failed"]

_FORMAT = 2
_PACKAGES = ("mlls_fem", "numpy", "scipy", "mpi4py", "dolfinx", "petsc4py")


class Summary:
    def __init__(self, study: Path, cases: list[Case], ranks: int) -> None:
        self._study, self._ranks = study, ranks
        self._started, self._start = datetime.datetime.now().astimezone(), time.monotonic()
        self._records = {case.label: _settings(case) for case in cases}
        self._verdicts: dict[str, Verdict] = dict.fromkeys(self._records, "stopped_early")

    @property
    def verdict(self) -> Verdict:
        """That of the worst case. One that was not run counts as stopped early."""
        worst_first: tuple[Verdict, ...] = "failed", "stopped_early", "done"
        return min(self._verdicts.values(), key=worst_first.index)

    def add(self, case: Case, ending: Ending) -> None:
        record = self._records[case.label]
        if isinstance(ending, Run):
            record |= _figures(ending)
            if _is_done(ending.result):
                self._verdicts[case.label] = "done"
        elif isinstance(ending, StoppedTooEarly):
            record |= {"status": "no_result", "message": str(ending)}
        else:
            record |= {
                "status": "failed",
                "message": str(ending),
                "traceback": full_text(origin(ending)),
            }
            record |= {"failed_level": ending.level, "failed_point": ending.point}
            self._verdicts[case.label] = "failed"

    def write(self, path: Path) -> None:
        content = {
            "format": _FORMAT,
            "study": str(self._study.absolute()),
            "verdict": self.verdict,
            "started": self._started.isoformat(timespec="seconds"),
            "seconds": time.monotonic() - self._start,
            "ranks": self._ranks,
            "versions": _versions(),
            "cases": list(self._records.values()),
        }
        write_atomically(path, f"{json.dumps(to_json(content), indent=2, default=str)}\n".encode())

    def table(self) -> str:
        """Its figures are those of the first output, or of the first statistic."""
        is_estimate = any("estimate" in record for record in self._records.values())
        digits = {"value": 8} if is_estimate else {"mean": 8, "std": 6}
        rows = [["case", "status", "error estimate", *digits, "work", "seconds"]]
        for label, record in self._records.items():
            figures = [ABSENT] * (3 + len(digits))
            if "work" in record:
                first = (record["statistics"] if is_estimate else [*record["outputs"].values()])[0]
                error = (first if is_estimate else record)["error_estimate"]
                values = [number(float(first[key]), count) for key, count in digits.items()]
                cost = amount(record["work"]), amount(record["seconds"])
                figures = [number(None if error is None else float(error)), *values, *cost]
            rows.append([printable(label), record["status"], *figures])
        return aligned(rows)


def _is_done(result: Result | Answer) -> bool:
    if isinstance(result, Answer):
        return not answer_text.is_short_of_goal(result)
    return not is_short_of_goal(result)


def _settings(case: Case) -> dict[str, Any]:
    settings = case.settings
    asked = vars(settings) | {"walltime": case.walltime}
    if isinstance(settings, Request):
        listed = [{"name": type(item).__name__.lower(), **vars(item)} for item in settings.listed]
        task = {"estimate": asked | {"statistics": listed}}
    else:
        task = {"fit": asked | {"method": repr(settings.method)}}
    return {
        "label": case.label,
        "folder": str(folder(Path(), case.label)),
        "model": case.model.table,
        **task,
        "status": "not_run",
    }


def _figures(run: Finished) -> dict[str, Any]:
    result = run.result
    own = (
        {"statistics": to_json(result.statistics)}
        if isinstance(result, Answer)
        else _of_fit(result)
    )
    copied = "status", "message", "notes", "work", "failures", "seconds", "warnings"
    return {
        **{name: getattr(result, name) for name in copied},
        **own,
        "solves": sum(level.solves for level in result.levels),
        "solves_reused": run.solves_reused,
        "solves_by_rank": run.solves_by_rank,
        "levels": [
            to_json(level) | {"setup_seconds": run.setup_seconds.get(level.level, 0.0)}
            for level in result.levels
        ],
    }


def _of_fit(result: Result) -> dict[str, Any]:
    surrogate = result.surrogate.overall()
    outputs = {
        row.name: {"mean": mean, "std": std} | to_json(row)
        for row, mean, std in zip(
            result.outputs, *np.atleast_1d(surrogate.mean, surrogate.std), strict=True
        )
    }
    for name, norm in norm_names(result).items():
        outputs[name]["norm"] = norm
    copied = "error_estimate", "solves_ahead", "solves_unused", "work_unused"
    return {"outputs": outputs, **{name: getattr(result, name) for name in copied}}


def _versions() -> dict[str, str]:
    """Of the packages that this run has loaded."""
    versions = {"python": platform.python_version()}
    versions |= {name: sys.modules[name].__version__ for name in _PACKAGES if name in sys.modules}
    if mpi := sys.modules.get("mpi4py.MPI"):
        vendor, release = mpi.get_vendor()
        versions["mpi"] = f"{vendor} {'.'.join(map(str, release))}"
    return versions
