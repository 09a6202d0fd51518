"""Frozen dataclasses as strict JSON data, checked against their annotations on the way back."""

import dataclasses
import math
import typing
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

# Marks a field that a released class has gained. Fingerprints leave it out, to stay as they were.
ADDED_LATER = {"added_later": True}


def to_json(value: Any) -> Any:
    """JSON has no infinity and no NaN, so those become the strings "inf", "-inf" and "nan"."""
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def from_json[T](record: type[T], data: Any, **ready: Any) -> T:
    """Build a dataclass from `data` and the `ready` fields. Absent fields take their defaults."""
    kinds = typing.get_type_hints(record)
    fields = {name: _checked(name, kinds[name], value) for name, value in data.items()}
    return record(**fields, **ready)


def _checked(name: str, kind: Any, value: Any) -> Any:
    kind = getattr(kind, "__value__", kind)
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if type(None) in arguments:
        wanted = arguments[-2] if isinstance(value, dict) else arguments[0]
        return None if value is None else _checked(name, wanted, value)
    if origin is Mapping and isinstance(value, dict):
        return {key: _checked(name, arguments[1], item) for key, item in value.items()}
    if origin is tuple and isinstance(value, list):
        return tuple(_checked(name, arguments[0], item) for item in value)
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        return from_json(kind, value)
    if kind is float and (type(value) is int or value in ("inf", "-inf", "nan")):
        return float(value)
    if type(value) is kind or (origin is Literal and value in arguments):
        return value
    raise ValueError(f"{name} cannot be {value!r:.40}")
