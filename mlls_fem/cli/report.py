"""`mlls-fem report`: the HTML page of a saved result."""

import argparse

from mlls_fem.cli.exits import SUCCESS
from mlls_fem.report import write_report
from mlls_fem.results.saved import load, saved_path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="DIR", help="a run's folder, or a result file")
    parser.add_argument("--out", metavar="FILE", help="default: report.html beside the result")


def main(arguments: argparse.Namespace) -> int:
    file = saved_path(arguments.result)
    name = (
        "report.html" if file.name in ("result.npz", "answer.json") else f"{file.stem}-report.html"
    )
    page = arguments.out or file.with_name(name)
    write_report(load(file), page)
    print(page)
    return SUCCESS
