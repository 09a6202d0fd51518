"""`mlls-fem run`: run a study file, or resume it."""

import argparse
import contextlib
import functools
import signal
import sys
import time
from pathlib import Path

from mlls_fem.cli.exits import FAILED, STOPPED_EARLY, SUCCESS, explain
from mlls_fem.cli.field_files import field_files, write_fields
from mlls_fem.cli.progress import showing_progress
from mlls_fem.execution.run import Run, StoppedTooEarly
from mlls_fem.execution.stop import Stop, walltime_seconds
from mlls_fem.execution.team import Team
from mlls_fem.hierarchy.model import Model
from mlls_fem.methods.paper.planned_method import PlannedMethod
from mlls_fem.report import write_report
from mlls_fem.study.runner import Ending, Finished, Runner, folder
from mlls_fem.study.study_file import Case, read_study
from mlls_fem.study.summary import Summary
from mlls_fem.support.text import listed, printable

_EXIT_CODES = {"done": SUCCESS, "stopped_early": STOPPED_EARLY, "failed": FAILED}
_REPORT = "report.html"
_START_AND_EXIT_SECONDS = 1.0
_REPORT_SECONDS = 10.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", type=Path, help="the study file (TOML)")
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="the output folder (default: out/STUDY)"
    )
    parser.add_argument(
        "--walltime", metavar="TIME", help="stop within this time: seconds or [DAYS-]HH:MM:SS"
    )
    parser.add_argument(
        "--dry-run", action="store_true", help="check the study and show it, but solve nothing"
    )
    parser.add_argument(
        "--from-store", action="store_true", help="fit the stored solves, and make no new ones"
    )


def main(arguments: argparse.Namespace) -> int:
    team = Team.of(None)
    try:
        return _main(arguments, team)
    except Exception:
        if team.rank == 0:
            raise
        return FAILED  # rank 0 has the same error, and shows it


def _main(arguments: argparse.Namespace, team: Team) -> int:
    start = time.monotonic()
    cases = team.together(lambda: read_study(arguments.study))
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # PETSc would abort on a closed pipe
    out = (arguments.out or Path("out", arguments.study.stem)).expanduser()
    if any(path.is_file() for path in (out, *out.parents)):
        raise ValueError(f"--out must be a folder, but {out} is a file or lies in one")
    runner = Runner(cases, out, team, may_solve=not arguments.from_store)
    walltime = cases[0].walltime if arguments.walltime is None else _seconds(arguments.walltime)
    if arguments.dry_run:
        for case, model in runner.checked_models():
            team.from_root(functools.partial(_show_plan, case, model, out))
        return SUCCESS

    if walltime is not None:
        walltime = max(walltime - (time.monotonic() - start) - _START_AND_EXIT_SECONDS, 0.0)
    summary = Summary(arguments.study, cases, team.size)
    with Stop(walltime) as stop, showing_progress():
        output = _Output(out, summary, stop, arguments.traceback)
        with contextlib.closing(runner.run(stop, output.keep)) as endings:
            for case, ending in endings:
                team.from_root(functools.partial(output.write, case, ending))
        return team.from_root(functools.partial(output.close, is_sweep=bool(cases[0].label)))


def _seconds(text: str) -> float:
    return walltime_seconds(float(text) if text.replace(".", "", 1).isdecimal() else text)


def _show_plan(case: Case, model: Model, out: Path) -> None:
    settings = {key: value for key, value in vars(case.settings).items() if value is not None}
    lines = {
        "model": printable(case.model.label),
        "inputs": f"{len(model.inputs)}: {listed(model.inputs.names)}",
        **settings,
        "samples": folder(out, case.model_label) / "samples.sqlite",
        "result": folder(out, case.label) / case.result_name,
    }
    print("\n".join(f"{key:<12}{value}" for key, value in lines.items()), end="\n\n")
    if isinstance(method := settings.get("method"), PlannedMethod):
        print(method.plan(model, budget=case.settings.budget), end="\n\n")


def _is_partial_replay(run: Finished) -> bool:
    solves = sum(level.solves for level in run.result.levels)
    return run.result.status in ("walltime", "interrupted") and run.solves_reused == solves


class _Output:
    """What rank 0 writes and prints. Files come first, since a kill may be near."""

    def __init__(self, out: Path, summary: Summary, stop: Stop, in_full: bool) -> None:
        self._out, self._summary, self._stop, self._in_full = out, summary, stop, in_full

    def keep(self, case: Case, ending: Ending) -> None:
        if isinstance(ending, Run):
            place = folder(self._out, case.label)
            ending.result.save(place / case.result_name)
            for stale in (place / _REPORT, *field_files(ending.result, place)):
                stale.unlink(missing_ok=True)
        self._summary.add(case, ending)
        self._summary.write(self._out / "summary.json")

    def write(self, case: Case, ending: Ending) -> None:
        saved = folder(self._out, case.label) / case.result_name
        is_at_risk = self._stop.reason is not None and saved.exists()
        if is_at_risk and isinstance(ending, Run) and _is_partial_replay(ending):
            ending = StoppedTooEarly(
                f"The run was stopped before it did any new solve, so {saved} is left as "
                "it was. Run the same again to go on."
            )
        self.keep(case, ending)
        if isinstance(ending, Run):
            self._show(ending, saved)
        elif isinstance(ending, StoppedTooEarly):
            print(f"mlls-fem: {ending}", file=sys.stderr)
        else:
            advice = 'Finished solves are kept. To leave failed ones out, set on_failure = "skip".'
            print(explain(ending, self._in_full), advice, sep="\n", file=sys.stderr)

    def close(self, is_sweep: bool) -> int:
        if is_sweep:
            print(self._summary.table(), flush=True)
            if self._stop.reason and self._summary.verdict != "done":
                print("\nThe study stopped early. Run the same command again to go on.", flush=True)
        return _EXIT_CODES[self._summary.verdict]

    def _show(self, run: Finished, saved: Path) -> None:
        place = saved.parent
        report = place / _REPORT
        print(f"\n{run.result}", flush=True)
        if run.solves_reused:
            print(f"{run.solves_reused:,} of the solves came from the store.")
        if self._stop.reason == "interrupted" or self._stop.seconds_left < _REPORT_SECONDS:
            print(f"Saved {saved}. For its report: mlls-fem report {place}\n")
        else:
            write_report(run.result, report)
            files = [saved, *write_fields(run.result, place)]
            print(f"Saved {', '.join(map(str, files))} and {report}\n")
        sys.stdout.flush()
