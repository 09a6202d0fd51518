"""A study's [model] table: what builds the model, and from which arguments."""

import functools
import importlib.metadata
import os
import sys
import types
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mlls_fem.hierarchy.model import Model
from mlls_fem.hierarchy.rates import Rates
from mlls_fem.hierarchy.umbridge_model import UMBridgeModel
from mlls_fem.study.input_tables import read_inputs
from mlls_fem.study.keys import Table, check_arguments, choose, construct, unknown

type Factory = Callable[..., object]


@dataclass(frozen=True)
class Recipe:
    """Two recipes are equal if their labels are, which state the name and all arguments."""

    label: str
    table: Table = field(compare=False)
    _build: Callable[[], object] = field(compare=False)

    def build(self) -> Model:
        model = self._build()
        if not isinstance(model, Model):
            raise TypeError(
                f"{self.table['name']} must return a model, such as ml.FunctionModel or "
                f"fem.PDEModel, but it returned {model!r:.60}"
            )
        return model


class Recipes:
    """Makes the recipes of one study file. Each Python file that it names is run once."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._import = functools.cache(_import_file)

    def factory(self, name: object) -> Factory:
        if not isinstance(name, str):
            raise ValueError('[model] needs a name, such as name = "kink" or "problem.py:build"')
        if ":" in name or name.endswith(".py"):
            return self._from_file(name)
        entries = importlib.metadata.entry_points(group="mlls_fem.models")
        loaders = {entry.name: entry.load for entry in entries} | {
            "umbridge": lambda: UMBridgeModel
        }
        factory: Factory = choose('model (or give "problem.py:build")', name, loaders)()
        return factory

    def recipe(self, table: Table) -> Recipe:
        factory, name = self.factory(table.get("name")), table["name"]
        given = {key: value for key, value in table.items() if key != "name"}
        check_arguments(factory, given, f"the model {name!r}")
        arguments = {key: self._converted(key, value) for key, value in given.items()}
        label = f"{name}({', '.join(f'{key}={value!r}' for key, value in given.items())})"
        return Recipe(label, table, functools.partial(factory, **arguments))

    def _from_file(self, name: str) -> Factory:
        file, _, attribute = name.rpartition(":")
        if not file.endswith(".py"):
            raise ValueError(f'a model of your own is named as "problem.py:build", got {name!r}')
        members = vars(self._import((self._folder / Path(file).expanduser()).resolve()))
        if attribute not in members:
            known = [key for key, value in members.items() if callable(value) and key[0] != "_"]
            raise unknown(f"function in {file}", attribute, known)
        member = members[attribute]
        factory: Factory = member if callable(member) else lambda: member
        return factory

    def _converted(self, key: str, value: Any) -> Any:
        if key == "rates" and isinstance(value, dict):
            return construct(Rates, value, "the table of rates")
        if key == "inputs" and isinstance(value, dict | list):
            return read_inputs(value, self._folder)
        if isinstance(value, str) and Path(value).suffix and os.path.isfile(self._folder / value):
            return str(self._folder / value)
        return value


def _import_file(path: Path) -> types.ModuleType:
    if not path.is_file():
        raise ValueError(f"there is no file {path}; model files are relative to the study file")
    if str(path.parent) not in sys.path:
        sys.path.insert(0, str(path.parent))
    name = path.stem if path.stem not in sys.modules else f"{path.stem}_of_study"
    module = sys.modules[name] = types.ModuleType(name)
    module.__file__ = str(path)
    # Not by importlib, whose cached bytecode can miss an edit made within the same second.
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module
