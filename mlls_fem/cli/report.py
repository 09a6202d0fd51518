"""`mlls-fem report`: the HTML page of a saved result, and its fields for ParaView."""

import argparse
from pathlib import Path

from mlls_fem.cli.exits import SUCCESS
from mlls_fem.cli.field_files import write_fields
from mlls_fem.report import write_report
from mlls_fem.results.saved import load, saved_path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="DIR", help="a run's folder, or a result file")
    parser.add_argument("--out", metavar="FILE", help="default: report.html beside the result")


def main(arguments: argparse.Namespace) -> int:
    file = saved_path(arguments.result)
    prefix = "" if file.name in ("result.npz", "answer.json") else f"{file.stem}-"
    page, result = arguments.out or file.with_name(f"{prefix}report.html"), load(file)
    write_report(result, page)
    print(page, *write_fields(result, Path(page).parent, prefix), sep="\n")
    return SUCCESS
