"""The type of a column, from all of its values: the narrowest that loses none of them."""

from __future__ import annotations

import base64
import json
import re
from typing import Any

import pyarrow as pa

# None while there are only nulls; a name in `_SCALARS`; `[element]` for lists; `{field: kind}` for objects.
Kind = Any

OURS = ("path", "tokens", "samples", "source_file")
MOST_FIELDS = 1000  # an object with more is a mapping, such as words to times, and is kept as JSON text
_DEEPEST = 16
_SCALARS = {
    "bool": pa.bool_(),
    "int": pa.int64(),
    "long": pa.int64(),  # too large for a float to hold
    "float": pa.float64(),
    "text": pa.string(),
    "binary": pa.binary(),  # base64 in a row
}
_WIDER = {frozenset({"int", "float"}): "float", frozenset({"int", "long"}): "long"}
# A leading zero, a plus or an unsigned exponent, as in 007, +4420 and 12e3, makes a name and no number.
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")
_DECIMAL = re.compile(r"-?(0|[1-9][0-9]{0,14})(\.[0-9]+)?([eE][-+][0-9]{1,2})?")


def kind_of_value(value: Any, depth: int = 0) -> Kind:
    """Of a value from JSON."""
    match value:
        case None:
            return None
        case bool():
            return "bool"
        case int() if -(2**63) <= value < 2**63:
            return "int" if abs(value) <= 2**53 else "long"
        case float():
            return "float"
        case list() if depth < _DEEPEST:
            element = None
            for item in value:
                element = merge(element, kind_of_value(item, depth + 1))
            return [element]
        case dict() if depth < _DEEPEST and len(value) <= MOST_FIELDS:
            return {name: kind_of_value(item, depth + 1) for name, item in value.items()}
    return "text"


def kinds_of_cells(cells: dict[str, str], named: dict[str, str]) -> dict[str, Kind]:
    """Of a table's row. A transcript is text even if it says 7, and 1.10 is no float where it names a speaker."""

    def kind(name: str, cell: str) -> Kind:
        if not cell:
            return None
        if name == named.get("transcript"):
            return "text"
        if _INTEGER.fullmatch(cell):
            return kind_of_value(int(cell))
        if _DECIMAL.fullmatch(cell) and name != named.get("speaker") and not re.search(r"(?i)(\b|_)id$", name):
            return "float"
        return "bool" if cell.lower() in {"true", "false"} else "text"

    return {name: kind(name, cell) for name, cell in cells.items()}


def merge(first: Kind, second: Kind) -> Kind:
    if first is None or second is None or first == second:
        return second if first is None else first
    if isinstance(first, list) and isinstance(second, list):
        return [merge(first[0], second[0])]
    if isinstance(first, dict) and isinstance(second, dict):
        fields = {name: merge(first.get(name), second.get(name)) for name in {**first, **second}}
        return fields if len(fields) <= MOST_FIELDS else "text"
    if isinstance(first, str) and isinstance(second, str):
        return _WIDER.get(frozenset({first, second}), "text")
    return "text"


def arrow_type(kind: Kind) -> pa.DataType:
    if isinstance(kind, list):
        return pa.list_(arrow_type(kind[0]))
    if isinstance(kind, dict):  # Parquet has no struct without fields
        return pa.struct([(text(name), arrow_type(each)) for name, each in kind.items()]) if kind else pa.string()
    return _SCALARS[kind or "text"]


def conform(value: Any, kind: Kind) -> Any:
    """A row's value, as Arrow takes it for a column of this kind. Where types are mixed, what is no text is JSON."""
    if value is None:
        return None
    if isinstance(kind, list):
        return [conform(item, kind[0]) for item in value]
    if isinstance(kind, dict) and kind:
        return {text(name): conform(item, kind[name]) for name, item in value.items()}
    if kind == "binary":
        return base64.b64decode(value)
    if not kind or kind == "text":
        return text(value if isinstance(value, str) else json.dumps(value, ensure_ascii=False))
    if isinstance(value, str):  # a table's cell
        return {"bool": lambda cell: cell.lower() == "true", "float": float}.get(kind, int)(value) if value else None
    return float(value) if kind == "float" else value


def text(value: str) -> str:
    """Arrow holds only UTF-8, so the stray bytes of a file's name, and JSON's lone surrogates, become escapes."""
    return value.encode(errors="backslashreplace").decode()


def stored_names(names: list[str]) -> dict[str, str]:
    """Each column's name in the shards. It gives way to ours in any case, since SQL engines ignore case."""
    stored: dict[str, str] = {}
    for name in names:
        new = name
        while new.lower() in OURS or (new != name and new in {*names, *stored.values()}):
            new = f"source_{new}"
        stored[name] = new
    return stored
