"""`mlls-fem check`: the measured rates of a study's models beside the declared ones."""

import argparse
import math
from pathlib import Path

import numpy as np

from mlls_fem.cli.exits import SUCCESS
from mlls_fem.hierarchy.model import Model
from mlls_fem.study.pilot import FEWEST_LEVELS, Pilot, PilotLevel, solve_levels
from mlls_fem.study.study_file import read_study
from mlls_fem.support.arrays import whole_number
from mlls_fem.support.text import aligned, amount, number, printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", type=Path, help="the study file (TOML)")
    parser.add_argument(
        "--levels", type=int, help="how many levels to solve (default: those that take seconds)"
    )
    parser.add_argument("--samples", type=int, default=8, help="points a level (default: 8)")


def main(arguments: argparse.Namespace) -> int:
    whole_number("--samples", arguments.samples, 1)
    if arguments.levels is not None:
        whole_number("--levels", arguments.levels, FEWEST_LEVELS)
    for recipe in dict.fromkeys(case.model for case in read_study(arguments.study)):
        print(f"{printable(recipe.label)}: {arguments.samples} points on each level\n", flush=True)
        model = recipe.build()
        levels = list(solve_levels(model, arguments.samples, arguments.levels))
        pilot = Pilot(model, levels)
        print(_level_table(model, levels, pilot), _rate_table(model, pilot), sep="\n\n", end="\n\n")
        for line in [*model.result_notes(), *_verdict(model, pilot)]:
            print(printable(line))
        print(flush=True)
    return SUCCESS


def _level_table(model: Model, levels: list[PilotLevel], pilot: Pilot) -> str:
    differences = [None, *np.linalg.norm(pilot.differences, axis=1)]
    rows = [["level", "unknowns", "|f_l - f_(l-1)|", "seconds a solve", "declared work"]]
    for row, difference in zip(levels, differences, strict=True):
        unknowns, work = amount(model.unknowns(row.level)), amount(model.work(row.level))
        rows.append([str(row.level), unknowns, number(difference), number(row.seconds), work])
    return aligned(rows)


def _rate_table(model: Model, pilot: Pilot) -> str:
    rates = model.rates
    beta = min((beta for beta in pilot.betas if math.isfinite(beta)), default=None)
    return aligned(
        [
            [f"with n = {pilot.refinement:.4g}^level", "measured", "declared"],
            ["beta (error ~ n^-beta)", number(beta), number(rates.beta_w if rates else None)],
            ["gamma (time ~ n^gamma)", number(pilot.gamma), number(rates.gamma if rates else None)],
        ]
    )


def _verdict(model: Model, pilot: Pilot) -> list[str]:
    if model.max_level == 0:
        return ["The model has one level, so there is no mesh error to check."]
    return [f"Warning: {warning}" for warning in pilot.warnings()] or ["The levels converge."]
