"""TOML tables to dataclasses, strictly: a wrong key, type or value is an error that names it."""

from __future__ import annotations

import dataclasses
import difflib
import math
import types
import typing
from collections.abc import Iterable, Mapping
from typing import Any, Literal, TypeVar

from lilac_codec.errors import LilacError, TrainingError

Settings = TypeVar("Settings")

_TYPE_NAMES = {int: "a whole number", float: "a finite number", bool: "true or false", str: "text in quotes"}


def read_table(kind: type[Settings], table: Any, where: str, **types_of: Any) -> Settings:
    """Build the dataclass `kind`. `where` is the table's dotted name; `types_of` replaces the types of fields."""
    if not isinstance(table, dict):
        raise TrainingError(f"{where} must be a table, not {table!r}")
    fields = {field.name: field for field in dataclasses.fields(kind) if field.init}  # type: ignore[arg-type]
    check_keys(table, fields, where)
    for name, field in fields.items():
        if name not in table and field.default is field.default_factory is dataclasses.MISSING:
            raise TrainingError(f"{where}.{name} is missing; add it")
    hints = typing.get_type_hints(kind) | types_of
    values = {name: read_value(hints[name], value, f"{where}.{name}") for name, value in table.items()}
    try:
        return kind(**values)
    except (ValueError, LilacError) as error:
        raise TrainingError(f"{where}: {error}") from error


def check_keys(keys: Iterable[str], known: Iterable[str], where: str = "") -> None:
    known = list(known)
    for key in keys:
        if key not in known:
            close = difflib.get_close_matches(key, known, 1)
            remedy = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(known)}"
            raise TrainingError(f"unknown key {where + '.' if where else ''}{key}; {remedy}")


def read_value(kind: Any, value: Any, where: str) -> Any:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if dataclasses.is_dataclass(kind):
        return read_table(typing.cast(type, kind), value, where)
    if origin in (typing.Union, types.UnionType):
        errors = []
        for choice in arguments:
            try:
                return read_value(choice, value, where)
            except TrainingError as error:
                errors.append(error)
        raise errors[0]
    if origin is Literal:
        if value in arguments:
            return value
        expected = f"one of {', '.join(map(repr, arguments))}"
    elif origin in (tuple, list):
        fixed = origin is tuple and arguments[-1] is not Ellipsis
        if isinstance(value, list | tuple) and (not fixed or len(value) == len(arguments)):
            kinds = arguments if fixed else arguments[:1] * len(value)
            return origin(read_value(item_kind, item, where) for item_kind, item in zip(kinds, value, strict=True))
        expected = f"a list of {len(arguments)} values" if fixed else "a list in [brackets]"
    elif origin in (dict, Mapping):
        if isinstance(value, dict):
            return {key: read_value(arguments[1], item, f"{where}.{key}") for key, item in value.items()}
        expected = "a table"
    elif kind is float:
        if type(value) in (int, float) and math.isfinite(value):
            return float(value)
        expected = _TYPE_NAMES[float]
    elif type(value) is kind:
        return value
    else:
        expected = _TYPE_NAMES.get(kind, str(kind))
    raise TrainingError(f"{where} must be {expected}, not {value!r}")
