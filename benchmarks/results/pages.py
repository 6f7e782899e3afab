"""Writing tables between the manual's markers: `<!-- results: NAME -->` and `<!-- /results -->`."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lilac_codec.files.atomic import atomic_path

from .part import ROOT
from .quality import headline

_MARKED = re.compile(r"(<!-- results: ([\w-]+) -->\n).*?(<!-- /results -->)", re.DOTALL)


def write_pages(parts: Mapping[str, Any]) -> None:
    tables = {name: part.markdown() for name, part in parts.items()}
    tables["headline"] = headline(parts["quality"], parts["drift"])
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        text = _MARKED.sub(lambda found: f"{found[1]}{tables[found[2]]}\n{found[3]}", page.read_text("utf-8"))
        _replace(page, text.encode())
    for part in parts.values():
        for name, image in part.plots().items():
            _replace(ROOT / "docs" / "images" / name, image)


def _replace(path: Path, contents: bytes) -> None:
    if not path.exists() or path.read_bytes() != contents:
        with atomic_path(path) as partial:
            partial.write_bytes(contents)
