"""docs/reference.md is made from the docstrings. To make it again: python tests/test_reference.py"""

import dataclasses
import inspect
import re
import subprocess
import sys
from enum import Enum
from functools import cached_property
from pathlib import Path
from types import FunctionType, MethodType

import pytest

import lilac_codec

PAGE = Path(__file__).parents[1] / "docs/reference.md"
LAZY = [name for names in lilac_codec._LAZY.values() for name in names.split()]
MADE_FOR_THE_USER = ("Codec", "StreamEncoder", "StreamDecoder")  # by `load`, and by the codec
MEMBERS = (FunctionType, MethodType, property, cached_property)
INTRODUCTION = """# Reference

Every name of `import lilac_codec`. [Python](python.md) shows them at work. An argument that takes one of the formats
also takes its name as a string. `python tests/test_reference.py` makes this page from the docstrings.
"""


def shown(default):
    if isinstance(default, Enum):
        default = default.value
    return "..." if callable(default) else repr(default).replace("'", '"')


def call(name, function):
    parts = []
    for argument in inspect.signature(function).parameters.values():
        if argument.kind is argument.KEYWORD_ONLY and "*" not in parts:
            parts.append("*")
        if argument.kind is argument.VAR_KEYWORD:
            parts.append(f"**{argument.name}")
        elif argument.name != "self":
            parts.append(argument.name + ("" if argument.default is argument.empty else f"={shown(argument.default)}"))
    return f"`{name}({', '.join(parts)})`"


def sections(thing):
    """The docstring's own words, and the text of each of its indented sections, such as `Args`, by title."""
    text, *titled = re.split(r"^(\w+):\n(?=    )", inspect.getdoc(thing) or "", flags=re.MULTILINE)
    return " ".join(text.split()), dict(zip(titled[::2], titled[1::2], strict=True))


def described(title, name, thing, explained):
    """A paragraph, and a list from the docstring's sections. `explained` holds the arguments met so far, and where."""
    text, titled = sections(thing)
    lines, repeated = [f"{title} {text.removeprefix(title.strip('*')).strip()}".strip()], {}
    if name in MADE_FOR_THE_USER:
        titled.pop("Args", None)
    for section, body in titled.items():
        items = re.findall(r"^    ([\w.]+): (.*(?:\n {8}.*)*)", body, re.MULTILINE)
        for key, words in ((key, " ".join(words.split())) for key, words in items):
            if section == "Raises":
                lines.append(f"- Raises `{key}`: {words}")
            elif (first := explained.setdefault((key, words), name)) == name:
                lines.append(f"- `{key}`: {words}")
            else:
                repeated.setdefault(first, []).append(f"`{key}`")
        lines += [f"- {', '.join(keys)}: as for `{first}`." for first, keys in repeated.items()]
        lines += [] if items else [f"- {section}: {' '.join(body.split())}"]
        repeated.clear()
    return "\n".join(lines)


def entry(name, explained):
    thing = getattr(lilac_codec, name)
    built = inspect.isfunction(thing) or dataclasses.is_dataclass(thing) or "__init__" in vars(thing)
    title = f"**{call(name, thing)}**" if built and name not in MADE_FOR_THE_USER else ""
    yield f"## {name}\n\n{described(title, name, thing, explained)}"
    for member in vars(thing) if inspect.isclass(thing) else ():
        value = getattr(thing, member, None)
        if member.startswith("_") or not isinstance(value, MEMBERS) or not value.__doc__:
            continue
        title = call(f"{name}.{member}", value) if callable(value) else f"`{name}.{member}`"
        yield described(f"**{title}**", f"{name}.{member}", value, explained)


def page():
    things, explained = {name: getattr(lilac_codec, name) for name in lilac_codec.__all__}, {}
    formats = [name for name in LAZY if isinstance(things[name], type(Enum))]
    parts = [INTRODUCTION.strip(), *(part for name in LAZY if name not in formats for part in entry(name, explained))]
    values = {name: ", ".join(f"`{shown(member)}`" for member in things[name]) for name in formats}
    parts += ["## Formats", "\n".join(f"- `{name}`: {sections(things[name])[0]} {values[name]}." for name in formats)]
    errors = (f"- `{name}`: {sections(thing)[0]}" for name, thing in things.items() if name not in LAZY)
    return "\n\n".join([*parts, "## Errors and warnings", "\n".join(errors)]) + "\n"


def test_the_page_is_that_of_todays_code():
    assert set(LAZY) <= set(lilac_codec.__all__) <= set(dir(lilac_codec))
    assert PAGE.read_text("utf-8") == page(), __doc__


@pytest.mark.parametrize("name", lilac_codec.__all__)
def test_every_name_and_argument_is_documented(name):
    thing = getattr(lilac_codec, name)
    assert thing.__doc__
    if inspect.isfunction(thing):
        text = described("", name, thing, {})
        assert [each for each in inspect.signature(thing).parameters if f"`{each}`" not in text] == []


def test_files_are_read_without_torch(sample_path):
    program = f"""
import sys, lilac_codec
assert "numpy" not in sys.modules
lilac_codec.read_audio({str(sample_path)!r}), lilac_codec.read_tokens
assert "torch" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
