"""TOML tables to dataclasses, through pydantic: a wrong key, type or value is an error that names it."""

import difflib
import json
from dataclasses import fields
from typing import Annotated, Any, TypeVar

from pydantic import ConfigDict, Field, TypeAdapter, ValidationError

from lilac_codec.errors import LilacError, TrainingError

Settings = TypeVar("Settings")

Count = Annotated[int, Field(ge=1)]
Natural = Annotated[int, Field(ge=0)]
Amount = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(ge=0, le=1)]

_STRICT = ConfigDict(strict=True, extra="forbid", allow_inf_nan=False)
_PLAIN_WORDS = {
    "Input should be a valid integer": "must be a whole number",
    "Input should be a valid string": "must be text in quotes",
    "Input should be a valid boolean": "must be true or false",
    "Input should be a valid array": "must be a list in [brackets]",
    "Input should be an object": "must be a table",
    "Input should be": "must be",
    "Tuple should": "must",
    " after validation": "",
    "greater than or equal to": "at least",
    "less than or equal to": "at most",
}


def read_table(kind: type[Settings], table: Any, where: str = "") -> Settings:
    """Build the dataclass `kind`. `where` is the table's dotted name."""
    known = [field.name for field in fields(kind)]  # type: ignore[arg-type]
    # Strict pydantic takes tables for dataclasses only from JSON, and a config only for what holds a dataclass.
    adapter = TypeAdapter(list[kind], config=_STRICT)  # type: ignore[valid-type]
    try:
        return adapter.validate_json(json.dumps([table], default=str))[0]
    except ValidationError as error:
        faults = sorted(error.errors(), key=lambda fault: fault["type"] == "missing")  # a misspelt key is missing too
        raise TrainingError(_explain(faults[0], where, known)) from error
    except LilacError as error:
        raise TrainingError(f"{where}: {error}") from error


def _explain(fault: Any, where: str, known: list[str]) -> str:
    name, *inside = fault["loc"][1:] or [""]
    key, message = f"{where}.{name}".strip("."), fault["msg"]
    if fault["type"] == "unexpected_keyword_argument":
        close = difflib.get_close_matches(name, known, 1)
        return f"unknown key {key}; " + (f"did you mean {close[0]}?" if close else f"the keys are {', '.join(known)}")
    if fault["type"] == "missing":
        return f"{key} needs a list of {inside[-1] + 1} values" if inside else f"{key} is missing; add it"
    if fault["type"] == "value_error":
        return f"{key}: {fault['ctx']['error']}"
    for theirs, ours in _PLAIN_WORDS.items():
        message = message.replace(theirs, ours)
    return f"{key} {message}" + ("" if ", not " in message else f", not {fault['input']!r}")
