"""Reading a study file into its cases: one fit for each combination in its sweep."""

import copy
import dataclasses
import datetime
import itertools
import re
import tomllib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mlls_fem.execution.errors import is_refusal
from mlls_fem.execution.stop import walltime_seconds
from mlls_fem.fitting import Settings
from mlls_fem.methods.adaptive import Adaptive
from mlls_fem.methods.paper.apriori import APriori
from mlls_fem.methods.paper.greedy import Greedy
from mlls_fem.methods.paper.single_level import SingleLevel
from mlls_fem.methods.protocol import Method
from mlls_fem.study.keys import Table, as_table, check_keys, choose, construct, keywords
from mlls_fem.study.recipe import Recipe, Recipes
from mlls_fem.support.files import PathLike, read_text

type Key = tuple[str, ...]

_TABLES = ["model", "fit", "sweep"]
_SETTINGS = [field.name for field in dataclasses.fields(Settings)]
_FIT_KEYS = [*_SETTINGS, "walltime"]
_METHODS: dict[str, Callable[..., Method]] = {
    "adaptive": Adaptive,
    "apriori": APriori,
    "greedy": Greedy,
    "single_level": SingleLevel,
}


@dataclass(frozen=True)
class Case:
    """`label` states the swept values, and `model_label` those of them that concern the model.

    The `walltime` is that of the whole study.
    """

    label: str
    model_label: str
    model: Recipe
    settings: Settings
    walltime: float | None


def read_study(path: PathLike) -> list[Case]:
    """The cases, with those of one model in a row. All keys are checked; no model is built."""
    file = Path(path).expanduser()
    study = read_toml(file)
    try:
        return _cases(study, Recipes(file.absolute().parent))
    except ValueError as error:
        if is_refusal(error):
            raise ValueError(f"{file}: {error}") from None
        raise


def read_toml(file: Path) -> Table:
    text = read_text(file)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        # In ASCII, curly quotes and no-break spaces show for what they are.
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1 if place else -1]
        raise ValueError(f"{file} is not valid TOML: {error} in {line!a:.200}") from None


def _cases(study: Table, recipes: Recipes) -> list[Case]:
    for name in study:
        if name in [*_FIT_KEYS, "name"]:
            right = "[model]" if name == "name" else "[fit.method]" if name == "method" else "[fit]"
            raise ValueError(f"{name} stands at the top, but belongs under {right}")
    check_keys(study, _TABLES, "or table at the top")
    base = {name: as_table(f"[{name}]", study.get(name, {})) for name in _TABLES}
    sweep = _sweep(base.pop("sweep"), base["model"], recipes)
    cases = []
    for values in itertools.product(*sweep.values()):
        tables, chosen = copy.deepcopy(base), dict(zip(sweep, values, strict=True))
        for key, value in chosen.items():
            _put(tables, key, copy.deepcopy(value))
        of_model = {key: value for key, value in chosen.items() if key[0] == "model"}
        walltime, settings = (
            _walltime(tables["fit"].pop("walltime", None)),
            _settings(tables["fit"]),
        )
        recipe = _recipe(tables["model"], recipes)
        cases.append(Case(_label(chosen), _label(of_model), recipe, settings, walltime))
    return cases


def _sweep(table: Table, model: Table, recipes: Recipes) -> dict[Key, list[Any]]:
    """The lists of values by their full keys, the model's first."""
    sweep = {}
    for key, values in _flattened(table):
        name = ".".join(key)
        if not isinstance(values, list) or not values:
            raise ValueError(f"{name} in [sweep] must be a list of values, got {values!r}")
        if len(set(map(_short, values))) < len(values):
            raise ValueError(f"{name} in [sweep] holds a value twice: {values!r}")
        if key[-1] == "walltime":
            raise ValueError("walltime limits the whole study, and belongs under [fit]")
        if len(key) == 1 or key[0] not in ("model", "fit"):
            arguments = keywords(recipes.factory(model["name"])) if "name" in model else None
            if arguments is not None:
                check_keys(key[:1], [*_SETTINGS, "name", *arguments], "in [sweep]")
            key = ("fit" if key[0] in _SETTINGS else "model", *key)
        sweep[key] = values
    return dict(sorted(sweep.items(), key=lambda item: item[0][0] != "model"))


def _flattened(table: Table) -> Iterator[tuple[Key, Any]]:
    for name, value in table.items():
        if isinstance(value, dict):
            yield from (((name, *key), inner) for key, inner in _flattened(value))
        else:
            yield (name,), value


def _put(table: Table, key: Key, value: object) -> None:
    for name in key[:-1]:
        if name == "method" and isinstance(table.get(name), str):
            table[name] = {"name": table[name]}
        table = as_table(name, table.setdefault(name, {}))
    table[key[-1]] = value


def _recipe(table: Table, recipes: Recipes) -> Recipe:
    arguments = keywords(recipes.factory(table.get("name")))
    for key in _FIT_KEYS:
        if key in table and arguments is not None and key not in arguments:
            raise ValueError(f"{key} stands under [model], but belongs under [fit]")
    return recipes.recipe(table)


def _settings(table: Table) -> Settings:
    check_keys(table, _FIT_KEYS, "in [fit]")
    for key, value in table.items():
        if isinstance(value, list):
            raise ValueError(f"{key} in [fit] takes one value; a list of them goes under [sweep]")
    method = table.get("method", {})
    options = {"name": method} if isinstance(method, str) else dict(as_table("method", method))
    name = options.pop("name", "adaptive")
    chosen = construct(choose("method", name, _METHODS), options, f"the method {name!r}")
    return Settings(**{**table, "method": chosen})


def _walltime(value: object) -> float | None:
    # TOML reads 01:30:00 without quotes as a time of day.
    given = str(value) if isinstance(value, datetime.time) else value
    return None if given is None else walltime_seconds(given)


def _label(chosen: dict[Key, Any]) -> str:
    """Keys are shown by their last part, unless that would be ambiguous."""
    is_clear = len({key[-1] for key in chosen}) == len(chosen)
    return ",".join(
        f"{key[-1] if is_clear else '.'.join(key)}={_short(value)}" for key, value in chosen.items()
    )


def _short(value: object) -> str:
    if isinstance(value, dict):
        return "+".join(
            _short(item) if key == "name" else f"{key}={_short(item)}"
            for key, item in value.items()
        )
    return "+".join(map(_short, value)) if isinstance(value, list) else str(value)
