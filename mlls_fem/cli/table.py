"""`mlls-fem table`: a surrogate from the solves in a CSV file."""

import argparse
import re
import warnings
from pathlib import Path

from mlls_fem.cli.exits import SUCCESS
from mlls_fem.polynomials.product import InputsLike
from mlls_fem.study.input_tables import read_inputs
from mlls_fem.study.keys import as_table
from mlls_fem.study.study_file import read_toml
from mlls_fem.support.csv_points import DECIMAL_MARKS
from mlls_fem.table_fitting import fit_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("table", metavar="SOLVES.csv", type=Path, help="one row a solve")
    parser.add_argument(
        "--inputs",
        nargs="+",
        required=True,
        metavar="NAME",
        help="the inputs' columns, or a .toml file that states their distributions",
    )
    parser.add_argument("--outputs", nargs="+", required=True, metavar="NAME", help="their columns")
    parser.add_argument("--level", metavar="NAME", help="the column of levels, if there is one")
    parser.add_argument("--out", metavar="DIR", type=Path, help="default: out/SOLVES")
    parser.add_argument(
        "--decimal", choices=DECIMAL_MARKS, help="the file's decimal mark, where it cannot be told"
    )


def main(arguments: argparse.Namespace) -> int:
    inputs, outputs = _inputs(arguments.inputs), arguments.outputs
    values = outputs if len(outputs) > 1 else outputs[0]
    try:
        # The result's text holds them all.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            result = fit_table(
                arguments.table, values, inputs, levels=arguments.level, decimal=arguments.decimal
            )
    except ValueError as error:
        raise ValueError(re.sub(r'decimal="(\w+)"', r"--decimal \1", str(error))) from None
    result.save((arguments.out or Path("out", arguments.table.stem)) / "result.npz")
    print(result)
    return SUCCESS


def _inputs(words: list[str]) -> InputsLike:
    if len(words) > 1 or not words[0].endswith(".toml"):
        return words
    file = Path(words[0])
    stated = read_toml(file)
    inputs = as_table("[model]", stated.get("model", stated)).get("inputs")
    if not isinstance(inputs, dict | list):
        raise ValueError(f"{file} has no table of inputs, at the top or under [model]")
    return read_inputs(inputs, file.parent)
