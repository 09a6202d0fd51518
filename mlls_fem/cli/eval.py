"""`mlls-fem eval`: a saved surrogate at the points of a CSV file."""

import argparse
import csv
import sys
import warnings
from pathlib import Path

import numpy as np

from mlls_fem.approximation.bundle import field_parts
from mlls_fem.cli.exits import SUCCESS
from mlls_fem.results.description import is_short_of_goal, verdict
from mlls_fem.results.saved import load_result
from mlls_fem.support.csv_cells import as_text_cell
from mlls_fem.support.csv_points import DECIMAL_MARKS, read_points
from mlls_fem.support.text import listed

_AT_POINTS = "in Python, surrogate.output(name).at(x) gives their values at points"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="DIR", help="a run's folder, or a result file")
    parser.add_argument("points", metavar="POINTS.csv", help="one row a point; - is standard input")
    parser.add_argument("--with-inputs", action="store_true", help="print the points as well")
    parser.add_argument(
        "--decimal", choices=DECIMAL_MARKS, help="the file's decimal mark, where it cannot be told"
    )


def main(arguments: argparse.Namespace) -> int:
    result = load_result(arguments.result)
    if (surrogate := result.surrogate.numbers()) is None:
        raise ValueError(f"the result has fields alone, which fit no table: {_AT_POINTS}")
    is_piped = arguments.points == "-"
    data = sys.stdin.buffer.read() if is_piped else Path(arguments.points).read_bytes()
    try:
        points = read_points(data, surrogate.inputs.names, DECIMAL_MARKS.get(arguments.decimal))
    except ValueError as error:
        raise ValueError(f"{'standard input' if is_piped else arguments.points}: {error}") from None
    with warnings.catch_warnings(record=True, action="always") as caught:
        table = surrogate(points).reshape(len(points), -1)
    cautions = [str(warning.message) for warning in caught]
    if fields := list(field_parts(result.surrogate)):
        cautions.append(f"the fields are left out ({listed(fields)}): {_AT_POINTS}")
    for caution in [verdict(result)] * is_short_of_goal(result) + cautions:
        print(f"mlls-fem: warning: {caution}", file=sys.stderr)

    names = surrogate.outputs
    if arguments.with_inputs:
        names, table = surrogate.inputs.names + names, np.hstack([points, table])
    writer = csv.writer(sys.stdout, lineterminator="\n")
    # A spreadsheet may split at these too, and run what follows as a formula.
    needs_quotes = any(set(name) & set(";\t\r") for name in names)
    header = (
        csv.writer(sys.stdout, writer.dialect, quoting=csv.QUOTE_ALL) if needs_quotes else writer
    )
    header.writerow(map(as_text_cell, names))
    writer.writerows(row.tolist() for row in table)
    return SUCCESS
