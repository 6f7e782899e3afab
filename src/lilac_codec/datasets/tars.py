"""Tar archives, as WebDataset packs them: `a.flac` is a row, and `a.txt` and `a.json` are its columns."""

from __future__ import annotations

import base64
import bz2
import gzip
import json
import lzma
import os
import posixpath
import sqlite3
import tarfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import IO, Any

from lilac_codec.audio.listing import is_raw
from lilac_codec.corpus.metadata import scratch_database
from lilac_codec.datasets.columns import Kind, kind_of_value
from lilac_codec.datasets.rows import Row, Source, stamp
from lilac_codec.files.signatures import (
    ARCHIVE_HEAD_SIZE,
    AUDIO_KINDS,
    HEAD_SIZE,
    archive_kind,
    archive_kind_of_file,
    kind_of,
)
from lilac_codec.files.walk import AUDIO_SUFFIXES, is_named

DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, tarfile.TarError)
_OPENERS: dict[str | None, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
# As the webdataset library decodes them, and the usual names of transcripts.
_JSON, _INTEGERS = {"json", "jsn"}, {"cls", "cls2", "class", "count", "index", "inx", "id"}
_TEXT = {"txt", "text", "transcript", "lab", "wrd", "phn", "srt", "vtt", "ctm", "textgrid", "csv", "tsv", "speaker"}
_LARGEST_COLUMN = 1 << 26  # bytes


def open_tar(path: Path) -> IO[bytes]:
    """Its bytes, decompressed. Only seeking forward is cheap."""
    return _OPENERS.get(archive_kind_of_file(path), open)(path, "rb")


def is_tar(path: Path) -> bool:
    if path.name.lower().endswith((".tar", ".tgz", ".tar.gz", ".tar.bz2", ".tar.xz")) and not path.name.startswith("."):
        return True  # so that a damaged one fails, and is not passed over
    with suppress(*DAMAGE), open_tar(path) as file:
        return archive_kind(file.read(ARCHIVE_HEAD_SIZE)) == "tar"
    return False


def tar_rows(source: Source, pass_over: Callable[[str], None], *, raw: bool) -> Iterator[tuple[Row, dict[str, Kind]]]:
    """A row for each recording, with its columns' kinds. Members may come in any order, and a name may come again."""
    with scratch_database() as members:
        members.execute("CREATE TABLE member (name, turn, at, size, stamp, content, owner, PRIMARY KEY (name, turn))")
        archive = {"archive": source.name}
        fault = None
        try:
            _index(source.path, members, raw)
        except DAMAGE as error:
            (last,) = members.execute("SELECT name FROM member ORDER BY rowid DESC").fetchone() or (None,)
            where = f" after {os.fsdecode(last)}" if last else ""
            fault = f"{source.path}: is cut short, damaged or no tar{where} ({error}); copy it again"
        _assign(members)
        recordings = "SELECT name, turn, at, size, stamp FROM member WHERE stamp IS NOT NULL ORDER BY rowid"
        for name, turn, at, size, mark in members.execute(recordings):
            row, kinds = Row(os.fsdecode(name), "", at, size, mark, columns=dict(archive)), {"archive": "text"}
            if not mark:
                row.fault = f"{source.path}/{row.path}: is a link or a sparse file; pack it with tar --dereference"
            for field, content in _beside(members, name, turn).items():
                column = "source_archive" if field == "archive" else field
                try:
                    row.columns[column], kinds[column] = _value(field, content)
                except (ValueError, RecursionError) as error:
                    row.fault = f"{source.path}/{row.path}: its .{field} cannot be read ({error}); mend it"
            yield row, kinds
        for (name,) in members.execute("SELECT name FROM member WHERE stamp IS NULL AND owner IS NULL"):
            pass_over(f"{source.path}/{os.fsdecode(name)}")
        if fault:
            yield Row(source.name, columns=archive, fault=fault), {"archive": "text"}


class _Header(tarfile.TarInfo):
    """Left alone, tarfile takes a damaged header or a cut for the archive's end, and says nothing."""

    @classmethod
    def fromtarfile(cls, tar: Any) -> Any:
        try:
            header = super().fromtarfile(tar)
        except tarfile.HeaderError as error:
            kind = type(error).__name__
            if kind == "EOFHeaderError":  # zeros, after which another archive may follow
                tar.is_closed_off = True
            elif not (kind == "EmptyHeaderError" and getattr(tar, "is_closed_off", False)):
                raise tarfile.ReadError(error) from None
            raise
        tar.is_closed_off = False
        return header


def _index(path: Path, members: sqlite3.Connection, raw: bool) -> None:
    """Note where each recording lies, and what each other member holds."""
    with open_tar(path) as file, tarfile.TarFile(fileobj=file, tarinfo=_Header, ignore_zeros=True) as tar:
        while member := tar.next():
            tar.members.clear()  # type: ignore[attr-defined]
            if member.isdir():
                continue
            name, mark, content = PurePosixPath(member.name), None, None
            at, size = member.offset_data, member.size
            named = is_named(name, AUDIO_SUFFIXES) or (raw and is_raw(name))
            if member.islnk():
                original = "SELECT at, size, stamp, content FROM member WHERE name = ? ORDER BY turn DESC"
                found = members.execute(original, [_key(member.linkname)]).fetchone()
                at, size, mark, content = found or (at, size, "" if named else None, None)
            elif not member.isreg() or member.issparse():
                mark = "" if named else None
            else:
                inside: Any = tar.extractfile(member)
                is_label = name.suffix[1:].lower() in _JSON | _INTEGERS | _TEXT
                if named or (not is_label and kind_of(inside.peek(HEAD_SIZE)) in AUDIO_KINDS):
                    mark = stamp(inside, size)
                elif size <= _LARGEST_COLUMN:
                    content = inside.read()
            (turn,) = members.execute("SELECT count(*) FROM member WHERE name = ?", [_key(member.name)]).fetchone()
            values = _key(member.name), turn, at, size, mark, content
            members.execute("INSERT INTO member VALUES (?, ?, ?, ?, ?, ?, NULL)", values)


def _key(name: str) -> bytes:
    return os.fsencode(name.removeprefix("./"))


def _owners(name: bytes) -> tuple[bytes, bytes]:
    """A recording's name less its suffix, and WebDataset's key, which ends at the first point."""
    folder, base = posixpath.split(name)
    return posixpath.splitext(name)[0], posixpath.join(folder, base.partition(b".")[0])


def _assign(members: sqlite3.Connection) -> None:
    """Give each other member to the recording with the longest name that begins its own, or else to all of its key."""
    members.execute("CREATE TABLE owner (name, turn, PRIMARY KEY (name, turn))")
    for name, turn in members.execute("SELECT name, turn FROM member WHERE stamp IS NOT NULL"):
        members.executemany("INSERT OR IGNORE INTO owner VALUES (?, ?)", [(each, turn) for each in _owners(name)])
    for number, name, turn in members.execute(
        "SELECT rowid, name, turn FROM member WHERE content IS NOT NULL"
    ).fetchall():
        owner = name
        # A number is part of a name: `rec.0002.txt` is no field of `rec.0001.wav`.
        while (split := posixpath.splitext(owner))[1] and not split[1][1:].isdigit():
            if members.execute("SELECT 1 FROM owner WHERE name = ? AND turn = ?", [owner := split[0], turn]).fetchone():
                members.execute("UPDATE member SET owner = ? WHERE rowid = ?", [owner, number])
                break
    members.execute("CREATE INDEX by_owner ON member (owner, turn, name)")


def _beside(members: sqlite3.Connection, name: bytes, turn: int) -> dict[str, bytes]:
    """The members that describe a recording, by field: `a.v2.flac` has `a.v2.txt`, and shares `a.json`."""
    found: dict[str, bytes] = {}
    for owner in dict.fromkeys(_owners(name)):
        owned = "SELECT name, content FROM member WHERE owner = ? AND turn = ? ORDER BY name"
        for other, content in members.execute(owned, [owner, turn]):
            found.setdefault(os.fsdecode(other[len(owner) + 1 :]), content)
    return found


def _value(field: str, content: bytes) -> tuple[Any, Kind]:
    suffix = field.rpartition(".")[2].lower()
    if suffix in _JSON:
        value = json.loads(content, strict=False)
    elif suffix in _INTEGERS | _TEXT:
        value = content.decode(json.detect_encoding(content)).rstrip("\r\n")
        with suppress(ValueError):
            value = int(value) if suffix in _INTEGERS and str(int(value)) == value else value
    else:
        return base64.b64encode(content).decode(), "binary"
    return value, kind_of_value(value)
