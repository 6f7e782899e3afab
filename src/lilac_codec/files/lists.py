"""Lists of files, one path a line."""

from __future__ import annotations

import os
from pathlib import Path

from lilac_codec.files.text import read_text


def read_file_list(path: str | os.PathLike[str]) -> list[Path]:
    """The paths in a list, in order. Blank lines, `#` comments and quotes around a path are passed over.

    A relative path starts from the list's folder or, if only that finds a file, from the working directory.
    """
    folder = Path(path).parent
    lines = (line.strip() for line in read_text(path).split("\n"))
    return [_locate(_unquote(line), folder) for line in lines if line and not line.startswith("#")]


def _unquote(line: str) -> str:
    return line[1:-1] if len(line) > 2 and line[0] == line[-1] and line[0] in "\"'" else line


def _locate(entry: str, folder: Path) -> Path:
    spellings = [Path(os.path.expanduser(name)) for name in (entry, entry.replace("\\", "/"))]  # noqa: PTH111
    candidates = [folder / name for name in spellings] + spellings
    return next(filter(os.path.exists, candidates), candidates[0])
