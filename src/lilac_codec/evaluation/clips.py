"""The speech that an experiment runs on."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lilac_codec.audio.listing import list_recordings
from lilac_codec.corpus.columns import USUAL, Columns
from lilac_codec.corpus.manifest import Entry, manifest_at, read_manifest
from lilac_codec.corpus.metadata import join_metadata
from lilac_codec.corpus.spans import WHOLE, Span, open_span
from lilac_codec.errors import EvaluationError, LilacError, warn_in_python
from lilac_codec.evaluation.identity import digest
from lilac_codec.evaluation.labels import MANIFEST, absolute, speaker_of, transcript_of
from lilac_codec.evaluation.store import MEDIA, PROGRESS
from lilac_codec.files.endpoints import Warn


@dataclass(frozen=True)
class Clip:
    path: Path
    name: str  # its path below the data's folder, and its span if the recording holds other clips
    speaker: str | None
    transcript: str | None
    span: Span = WHOLE

    def read(self, warn: Warn = warn_in_python) -> tuple[np.ndarray, int]:
        """Mono float32 `[samples]`, and their rate in Hz."""
        with open_span(self.path, self.span, warn=warn) as recording:
            return recording.read(), recording.rate


def as_unicode(text: object) -> str:
    """A name that UTF-8 can hold: bytes of a file name that are not Unicode become escapes."""
    return os.fsencode(str(text)).decode("utf-8", "backslashreplace")


def find_clips(data: Path, warn: Warn = warn_in_python, columns: Columns = USUAL) -> list[Clip]:
    """From a folder, a manifest, a list of paths or one audio file."""
    if not data.exists():
        raise EvaluationError(f"{data}: no such folder or file; give a folder of speech, a manifest or a list of files")
    place = absolute(data)
    try:
        entries = {(absolute(entry.path), entry.span): entry for entry in _entries(place, columns, warn)}
        if not entries:
            raise LilacError(f"{data}: holds no audio files; give a folder of speech, such as WAV or FLAC files")
        counts, clips = Counter(path for path, _ in entries), []
        is_folder = place.is_dir() and not manifest_at(place)
        root = place if is_folder else Path(os.path.commonpath([path.parent for path in counts]))
        for (path, span), entry in entries.items():
            speaker = entry.speaker or speaker_of(path, root)
            name = as_unicode(path.relative_to(root).as_posix()) + f" ({span})" * (counts[path] > 1 and span != WHOLE)
            clips.append(Clip(path, name, speaker and as_unicode(speaker), entry.transcript, span))
    except LilacError as error:
        raise EvaluationError(str(error)) from error
    return clips


def _entries(place: Path, columns: Columns, warn: Warn) -> list[Entry]:
    manifest, folder = manifest_at(place), place if place.is_dir() else place.parent
    entries = list(read_manifest(manifest, columns)) if manifest else [Entry(path) for path in _paths(place, warn)]
    if not any(entry.columns or entry.fault for entry in entries):  # bare paths take their labels from the folder
        paths, beside = [entry.path for entry in entries], [folder.parent / MANIFEST, folder / MANIFEST]
        entries = list(join_metadata(folder, paths, columns, warn, beside, is_all=folder == place))
    if fault := next((entry.fault for entry in entries if entry.fault), None):
        raise LilacError(fault)
    return entries


def _paths(place: Path, warn: Warn) -> list[Path]:
    if place.is_dir():
        listing = list_recordings(place)
        for error in listing.errors:
            warn(error)
        # A report that was written among the data holds audio too.
        return [p for p in listing.found if p.parent.name != MEDIA or not (p.parent.parent / PROGRESS).exists()]
    return [place]


def with_transcripts(clips: list[Clip]) -> list[Clip]:
    """A text file beside a recording tells what all of it says, so it does not serve for a part."""
    return [
        clip if clip.transcript or clip.span != WHOLE else replace(clip, transcript=transcript_of(clip.path))
        for clip in clips
    ]


def balance(clips: list[Clip], count: int | None) -> list[Clip]:
    order = in_turns([clip.name for clip in clips], [clip.speaker or clip.name for clip in clips])
    return [clips[index] for index in order[:count]]


def in_turns(names: Sequence[object], speakers: Sequence[object]) -> list[int]:
    """Indices of one clip of each speaker, then of a second, and so on, in an order that is random but fixed."""
    taken: Counter[object] = Counter()
    turns = {}
    for index in sorted(range(len(names)), key=lambda index: digest(names[index])):
        turns[index] = (taken[speakers[index]], digest(speakers[index]))
        taken[speakers[index]] += 1
    return sorted(turns, key=turns.__getitem__)
