"""Describes the calls, flags and JSON keys on offer, in a form that can be stored and compared."""

import dataclasses
import inspect
from enum import Enum
from importlib import import_module

import typer

# What the manual of 88ea05e and its examples show beside `lilac_codec.__all__`.
CALLS = {
    ".console": "track",
    ".evaluation.clips": "find_clips",
    ".evaluation.codecs.commands": "Commands",
    ".evaluation.identity": "file_digest",
    ".export": "export_model",
    ".integrations.language_model": "LanguageModel train",
    ".models.loading": "load_model",
    ".models.published": "PublishedConfig",
    ".models.storage": "save_model",
    ".training.loop": "train",
    ".training.recipe": "load_recipe TASKS",
}
MADE_BY_THE_CODEC = ("StreamEncoder", "StreamDecoder")


def paths():
    names = CALLS | {"": " ".join(import_module("lilac_codec").__all__)}
    return [f"lilac_codec{module}:{name}" for module in sorted(names) for name in names[module].split()]


def find(path):
    module, name = path.split(":")
    return getattr(import_module(module), name)


def arguments(call):
    """Each argument's kind and, where it is plain data, its default."""
    described = {}
    for name, argument in inspect.signature(call).parameters.items():
        described[name] = {"kind": argument.kind.name, "required": argument.default is argument.empty}
        if isinstance(argument.default, str | int | float):
            described[name]["default"] = getattr(argument.default, "value", argument.default)
    return described


def describe(thing):
    """The arguments of a function, or of a class and each of its methods; and a class's other members."""
    if not callable(thing):
        return {"calls": {}, "members": []}
    if not inspect.isclass(thing):
        return {"calls": {"": arguments(thing)}, "members": []}
    own = [base for base in thing.__mro__ if base.__module__.startswith("lilac_codec")]
    members = {name for base in own for name in vars(base) if not name.startswith("_")}
    calls = {name: arguments(method) for name in members if inspect.isfunction(method := getattr(thing, name, None))}
    if dataclasses.is_dataclass(thing):
        members |= {field.name for field in dataclasses.fields(thing)}
    if not issubclass(thing, Enum | Exception) and thing.__name__ not in MADE_BY_THE_CODEC:
        calls[""] = arguments(thing)
    return {"calls": dict(sorted(calls.items())), "members": sorted(members)}


def commands():
    """Each command's arguments in order, and its options by flag."""
    from lilac_codec.cli import app

    root, described = typer.main.get_command(app), {}
    listening = {f"listen {name}": command for name, command in root.commands["listen"].commands.items()}
    for name, command in {"": root, **root.commands, **listening}.items():
        positional = [each for each in command.params if each.param_type_name == "argument"]
        options = {
            flag: {
                "switch": each.is_flag,
                "repeats": each.multiple,
                "required": each.required,
                "default": getattr(each.default, "value", each.default),
            }
            for each in command.params
            if each not in positional
            for flag in (*each.opts, *each.secondary_opts)
        }
        described[name] = {"arguments": [each.required for each in positional], "options": options}
    return described


def keys(document, prefix=""):
    """The dotted path of every key in nested dictionaries."""
    if not isinstance(document, dict):
        return set()
    return {path for key, value in document.items() for path in (prefix + key, *keys(value, f"{prefix}{key}."))}
