"""Text files as people save them."""

from __future__ import annotations

import codecs
import io
import os
import re
from collections.abc import Iterator
from pathlib import Path

from lilac_codec.errors import LilacError

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PIECE_BYTES = 1 << 18


def read_text(path: str | os.PathLike[str], error_type: type[LilacError] = LilacError) -> str:
    """The text of a UTF-8 file, or of a UTF-16 or UTF-32 one with its byte-order mark; every line ends in `\\n`."""
    return "".join(read_pieces(path, error_type))


def read_pieces(path: str | os.PathLike[str], error_type: type[LilacError] = LilacError) -> Iterator[str]:
    """The same text, a piece at a time."""
    line = 1
    try:
        with Path(path).open("rb") as file:
            data = file.read(_PIECE_BYTES)
            if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
                raise error_type(f"{path}: is a workbook or an archive, not text; save it as UTF-8 CSV, or unpack it")
            encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
            decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(), translate=True)
            while data:
                following = file.read(_PIECE_BYTES)
                text = decoder.decode(data, final=not following)
                if "\0" in text:
                    line += text.count("\n", 0, text.index("\0"))
                    fault = f"line {line} holds a NUL, as UTF-16 without its mark does"
                    raise error_type(f"{path}: {fault}; save it as UTF-8 text")
                yield text.replace("\ufeff", "")  # files that were joined keep their marks in the middle
                data, line = following, line + text.count("\n")
    except OSError as error:
        raise error_type(f"{path}: cannot be read ({error.strerror}); check the path") from error
    except UnicodeDecodeError as error:
        line += error.object.count(b"\n", 0, error.start)
        raise error_type(f"{path}: line {line} is not Unicode text; save the file as UTF-8") from error


class Window:
    """Text that is parsed as it is read: `text[at:]` is what comes next, and `line` is the number of its first line."""

    def __init__(self, pieces: Iterator[str]) -> None:
        self.text, self.at, self.line = "", 0, 1
        self._pieces = pieces

    def hold(self, size: int) -> bool:
        """Read on until `size` characters lie ahead. Returns whether any came."""
        ahead = had = len(self.text) - self.at
        pieces = []
        while ahead < size and (piece := next(self._pieces, None)) is not None:
            pieces.append(piece)
            ahead += len(piece)
        if pieces:
            self.text, self.at = "".join([self.text[self.at :], *pieces]), 0
        return ahead > had

    def widen(self) -> bool:
        return self.hold(2 * (len(self.text) - self.at) + 1)

    def take(self, pattern: re.Pattern[str]) -> re.Match[str]:
        """Pass over a match of `pattern`, which matches anywhere."""
        self.hold(_PIECE_BYTES)
        while (found := pattern.match(self.text, self.at)) and found.end() == len(self.text) and self.widen():
            pass
        assert found
        self.advance(self.at + len(found[0]))
        return found

    def advance(self, to: int) -> None:
        self.line += self.text.count("\n", self.at, to)
        self.at = to

    def has_more(self) -> bool:
        return self.at < len(self.text) or self.hold(1)
