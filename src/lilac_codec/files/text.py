"""Text files as people save them."""

from __future__ import annotations

import gzip
import io
import json
import os
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

from lilac_codec.errors import LilacError

_NOT_TEXT = re.compile("[\0\udc80-\udcff]")  # a NUL, or a byte that could not be decoded


def read_text(path: str | os.PathLike[str], error_type: type[LilacError] = LilacError) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file, which may be gzipped as `.gz`. Every line ends in `\\n`."""
    return "".join(read_lines(path, error_type))


def read_lines(path: str | os.PathLike[str], error_type: type[LilacError] = LilacError) -> Iterator[str]:
    """The same text, a line at a time."""
    remedy = "save the file as UTF-8, or a workbook as UTF-8 CSV"
    try:
        with gzip.open(path) if Path(path).suffix.lower() == ".gz" else Path(path).open("rb") as file:
            lines = io.TextIOWrapper(file, json.detect_encoding(file.peek(4)[:4]), "surrogateescape")
            for number, line in enumerate(lines, 1):
                if _NOT_TEXT.search(line):
                    raise error_type(f"{path}: line {number} is not Unicode text; {remedy}")
                yield line.replace("\ufeff", "")  # files that were joined keep their marks in the middle
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise error_type(f"{path}: is cut short or damaged ({error}); copy it again") from error
    except OSError as error:
        raise error_type(f"{path}: cannot be read ({error.strerror}); check the path") from error
    except UnicodeError as error:
        raise error_type(f"{path}: is not Unicode text; {remedy}") from error
