"""Reading a study file into its cases: one fit or estimate for each combination in its sweep."""

import copy
import dataclasses
import datetime
import itertools
import re
import tomllib
from collections.abc import Callable, Iterator, Mapping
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
from mlls_fem.methods.statistics.kinds import Exceedance, Mean, Quantile, Statistic, Std
from mlls_fem.methods.statistics.request import Request
from mlls_fem.study.keys import Table, as_table, check_keys, choose, construct, keywords
from mlls_fem.study.recipe import Recipe, Recipes
from mlls_fem.support.files import PathLike, read_text

type Key = tuple[str, ...]

_TABLES = ["model", "fit", "estimate", "sweep"]
# The keys of the two tables, of which a study has one, that say what to do.
_KEYS = {
    verb: [*(field.name for field in dataclasses.fields(settings)), "walltime"]
    for verb, settings in (("fit", Settings), ("estimate", Request))
}
_STATISTICS: dict[str, Callable[..., Statistic]] = {
    "mean": Mean,
    "std": Std,
    "exceedance": Exceedance,
    "quantile": Quantile,
}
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
    settings: Settings | Request
    walltime: float | None

    @property
    def result_name(self) -> str:
        return "answer.json" if isinstance(self.settings, Request) else "result.npz"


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
    verb = "estimate" if "estimate" in study or "statistics" in study else "fit"
    if verb == "estimate" and "fit" in study:
        raise ValueError("a study has [fit] or [estimate], not both. Give each its own file")
    for name in study:
        if name in [*_KEYS[verb], "name"]:
            right = {"name": "[model]", "method": "[fit.method]"}.get(name, f"[{verb}]")
            raise ValueError(f"{name} stands at the top, but belongs under {right}")
    check_keys(study, _TABLES, "or table at the top")
    base = {name: as_table(f"[{name}]", study.get(name, {})) for name in _TABLES}
    sweep = _sweep(base.pop("sweep"), base["model"], recipes, verb)
    cases = []
    for values in itertools.product(*sweep.values()):
        tables, chosen = copy.deepcopy(base), dict(zip(sweep, values, strict=True))
        for key, value in chosen.items():
            _put(tables, key, copy.deepcopy(value))
        of_model = {key: value for key, value in chosen.items() if key[0] == "model"}
        walltime = _walltime(tables[verb].pop("walltime", None))
        _check_single_values(tables[verb], verb)
        settings = _settings(tables[verb]) if verb == "fit" else _request(tables[verb])
        recipe = _recipe(tables["model"], recipes, verb)
        cases.append(Case(_label(chosen), _label(of_model), recipe, settings, walltime))
    return cases


def _sweep(table: Table, model: Table, recipes: Recipes, verb: str) -> dict[Key, list[Any]]:
    """The lists of values by their full keys, the model's first."""
    sweep, settings = {}, _KEYS[verb][:-1]
    for key, values in _flattened(table):
        name = ".".join(key)
        if not isinstance(values, list) or not values:
            raise ValueError(f"{name} in [sweep] must be a list of values, got {values!r}")
        if len(set(map(_short, values))) < len(values):
            raise ValueError(f"{name} in [sweep] holds a value twice: {values!r}")
        if key[-1] == "walltime":
            raise ValueError(f"walltime limits the whole study, and belongs under [{verb}]")
        if len(key) == 1 or key[0] not in ("model", verb):
            arguments = keywords(recipes.factory(model["name"])) if "name" in model else None
            if arguments is not None:
                check_keys(key[:1], [*settings, "name", *arguments], "in [sweep]")
            key = (verb if key[0] in settings else "model", *key)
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
        if name in ("method", "statistics") and isinstance(table.get(name), str):
            table[name] = {"name": table[name]}
        table = as_table(name, table.setdefault(name, {}))
    table[key[-1]] = value


def _recipe(table: Table, recipes: Recipes, verb: str) -> Recipe:
    arguments = keywords(recipes.factory(table.get("name")))
    for key in _KEYS[verb]:
        if key in table and arguments is not None and key not in arguments:
            raise ValueError(f"{key} stands under [model], but belongs under [{verb}]")
    return recipes.recipe(table)


def _check_single_values(table: Table, verb: str) -> None:
    if verb == "fit" and "statistics" in table:
        raise ValueError("statistics are asked for under [estimate], in place of [fit]")
    check_keys(table, _KEYS[verb], f"in [{verb}]")
    for key, value in table.items():
        if isinstance(value, list) and key != "statistics":
            raise ValueError(
                f"{key} in [{verb}] takes one value; a list of them goes under [sweep]"
            )


def _settings(table: Table) -> Settings:
    method = _named("method", table.get("method", {}), _METHODS, "adaptive")
    return Settings(**{**table, "method": method})


def _request(table: Table) -> Request:
    if not (given := table.get("statistics")):
        raise ValueError(
            '[estimate] needs statistics, such as statistics = ["mean", "std", '
            '{name = "exceedance", limit = 3}]'
        )
    items = given if isinstance(given, list) else [given]
    chosen = [_named("statistic", item, _STATISTICS) for item in items]
    return Request(**{**table, "statistics": chosen if items is given else chosen[0]})


def _named[T](
    what: str, given: object, choices: Mapping[str, Callable[..., T]], default: str | None = None
) -> T:
    """From a name, or a table of the name and the options."""
    options = {"name": given} if isinstance(given, str) else dict(as_table(what, given))
    name = options.pop("name", default)
    return construct(choose(what, name, choices), options, f"the {what} {name!r}")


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
