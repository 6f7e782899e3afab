"""From what the user names (folders, file lists, shards) to a corpus to train on and one to validate on."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lilac_codec.audio.recording import find_audio
from lilac_codec.console import track
from lilac_codec.corpus.columns import Columns
from lilac_codec.corpus.manifest import Entry, manifest_at, read_manifest
from lilac_codec.corpus.metadata import join_metadata
from lilac_codec.corpus.spans import ROUNDING_SECONDS, WHOLE, Span
from lilac_codec.errors import AudioError, LilacError, TrainingError
from lilac_codec.evaluation.labels import absolute, speaker_of
from lilac_codec.layout import SAMPLE_RATE
from lilac_codec.training import recordings, shards
from lilac_codec.training.corpus import Corpus
from lilac_codec.training.folder import require_space
from lilac_codec.training.messages import say
from lilac_codec.training.recipe import DataSettings, Recipe
from lilac_codec.training.shards import Clip

# How LibriSpeech (103-1240-0000), LibriTTS and HiFiTTS (103_1240_...) and VCTK (p225_001) name their files.
SPEAKER_IN_NAME = r"/([a-z]?\d+)[-_][^/]*$"
FILES_PER_SHARD = 500
# Speakers or clips that are held out by lot never take more of a small corpus than this.
MOST_HELD_OUT = 0.25


class _Part(NamedTuple):
    """A shard, a recording, or a span of one."""

    path: Path
    span: Span

    @property
    def name(self) -> str:
        return self.path.as_posix() + f" ({self.span})" * (self.span != WHOLE)


def split_data(
    recipe: Recipe, data: Sequence[Path], valid: Sequence[Path], cache: Path
) -> tuple[Corpus, Corpus, Corpus]:
    """The clips to train on, those of `data` that are held out, and those to validate on."""
    settings = recipe.data
    given = (
        open_corpus(valid, DataSettings(speaker_pattern=settings.speaker_pattern, columns=settings.columns))
        if valid
        else None
    )
    corpus = open_corpus(data, settings, cache if settings.cache else None, given)
    trained, held_out = hold_out(corpus, settings, 0 if given else recipe.run.valid_clips)
    return trained, held_out, given or held_out


def open_corpus(
    paths: Sequence[Path], settings: DataSettings, cache: Path | None = None, valid: Corpus | None = None
) -> Corpus:
    """The clips under `paths`, less the excluded ones and those of `valid`.

    With `cache`, audio files are read from shards that are made there.
    """
    try:
        entries = [entry for path in paths for entry in _expand(path, Columns.parse(settings.columns))]
        named = {_Part(absolute(entry.path), entry.span): entry.speaker for entry in entries}
    except LilacError as error:
        raise TrainingError(str(error)) from error
    found, speakers = list(named), {part.name: speaker for part, speaker in named.items()}
    if valid and not (found := _apart_from(valid, found)) and (found := list(named)):
        say("The validation data is also the training data, so its scores will flatter the model")
    sources = [part for part in found if shards.is_shard(part.path)]
    files = [part for part in found if not (shards.is_shard(part.path) or _is_excluded(part.path.as_posix(), settings))]
    sources += _cache(files, cache, settings) if cache else files
    corpus = Corpus.of(
        (part.path, [clip._replace(speaker=speakers.get(clip.name) or clip.speaker) for clip in clips])
        for part, clips in _contents(sources, settings)
    )
    excluded = corpus.spoken_by(settings.exclude_speakers)
    if settings.exclude_speakers:
        say(f"Excluded by speaker: {corpus.select(excluded)}")
        if unnamed := corpus.spoken_by([""]).sum():
            say(f"warning: {unnamed:,} clips name no speaker, so data.exclude_speakers cannot apply to them")
    if excluded.all():
        cause = "every file is unreadable, empty or excluded" if found else "no audio files or shards are there"
        raise TrainingError(f"{', '.join(map(str, paths))}: {cause}; give a folder of speech, a file list or shards")
    return corpus.select(~excluded)


def hold_out(corpus: Corpus, settings: DataSettings, clips: int) -> tuple[Corpus, Corpus]:
    """Split off the named speakers; or else, if `clips` are wanted, speakers by lot; or else that many clips."""
    held = corpus.spoken_by(settings.valid_speakers)
    if missing := [str(name) for name in settings.valid_speakers if not corpus.spoken_by([name]).any()]:
        raise TrainingError(
            f"data.valid_speakers: the data has no speaker {', '.join(missing)}; see data.speaker_pattern"
        )
    if held.all():
        raise TrainingError("data.valid_speakers holds out all the data; name fewer speakers")
    lengths, speakers = corpus.rows["samples"], corpus.rows["speaker"]
    if clips and not held.any():
        held = np.isin(speakers, _draw_lots(np.bincount(speakers, lengths), settings.held_out_speakers))
    if clips and not held.any():
        held[_draw_lots(lengths, min(clips, max(1, len(corpus) // 20)))] = True
    return corpus.select(~held), corpus.select(held)


def _draw_lots(lengths: np.ndarray, count: int) -> list[int]:
    chosen: list[int] = []
    room = MOST_HELD_OUT * lengths.sum()
    for index in np.random.default_rng(0).permutation(len(lengths)):
        if len(chosen) == count:
            break
        if 0 < lengths[index] <= room:
            chosen.append(int(index))
            room -= lengths[index]
    return chosen


def _apart_from(valid: Corpus, parts: list[_Part]) -> list[_Part]:
    """Those that share no time in a file with a clip of `valid`."""
    taken: dict[Path, list[tuple[float, float]]] = {}
    for source, offset, samples in valid.rows[["source", "offset", "samples"]].tolist():
        taken.setdefault(valid.sources[source], []).append((offset / SAMPLE_RATE, (offset + samples) / SAMPLE_RATE))

    def overlaps(part: _Part) -> bool:
        start, end = part.span.start, part.span.start + (part.span.duration or np.inf)
        return any(min(end, stop) - max(start, first) > 1 / SAMPLE_RATE for first, stop in taken.get(part.path, ()))

    return [part for part in parts if not overlaps(part)]


def _expand(path: Path, columns: Columns) -> Iterator[Entry]:
    if not path.exists():
        raise LilacError(f"{path}: no such file or folder; check the path")
    is_list = path.is_file() and not path.suffix
    manifest = None if path.name.endswith(shards.INDEX_SUFFIX) else path if is_list else manifest_at(path)
    for listed in read_manifest(manifest, columns) if manifest else [Entry(path)]:
        for entry in [listed] if listed.fault else _entries_at(listed, columns):
            if entry.fault:
                raise LilacError(entry.fault)
            yield entry


def _entries_at(entry: Entry, columns: Columns) -> list[Entry]:
    """A line of a manifest may name a folder or a shard, too."""
    path = entry.path
    if not os.path.isdir(path):  # noqa: PTH112 (a line of a list may be too long for a name, and Path.is_dir then raises)
        return [replace(entry, path=shards.shard_of(path)) if path.name.endswith(shards.INDEX_SUFFIX) else entry]
    files = [file for file in find_audio(path) if not shards.is_shard(file)]  # samples can look like a header
    # A run's folder may lie inside the data, and its cache is no second copy of it.
    indexes = [index for index in sorted(path.rglob(f"[!.]*{shards.INDEX_SUFFIX}")) if not _is_cache(index, path)]
    found = [*join_metadata(path, files, columns, say), *(Entry(shards.shard_of(index)) for index in indexes)]
    return [each if each.manifest else replace(entry, path=each.path) for each in found]


def _is_cache(index: Path, root: Path) -> bool:
    return index.name.startswith("cache_") and index.parent != root


def _is_excluded(name: str, settings: DataSettings) -> bool:
    return any(fnmatchcase(name, pattern) or fnmatchcase(name, f"*/{pattern}") for pattern in settings.exclude_paths)


def _speaker_of(path: Path, settings: DataSettings) -> str:
    return speaker_of(path, path.parent.parent, settings.speaker_pattern or SPEAKER_IN_NAME) or ""


def _contents(sources: Sequence[_Part], settings: DataSettings) -> Iterator[tuple[_Part, list[Clip]]]:
    count_samples = lru_cache(None)(recordings.count_samples)
    for part in track(sources, len(sources), "Listing the clips", "files"):
        try:
            if shards.is_shard(part.path):
                yield part, [clip for clip in shards.read_index(part.path) if not _is_excluded(clip.name, settings)]
            else:
                yield part, [_clip(part, count_samples(part.path), _speaker_of(part.path, settings))]
        except AudioError as error:
            say(f"Skipped {error}")


def _clip(part: _Part, length: int, speaker: str) -> Clip:
    """Of a recording of `length` samples. A duration that is only its rounded length means all of it."""
    span, seconds = part.span, length / SAMPLE_RATE
    span.check_end(part.path, seconds)
    if span.channel is not None:
        recordings.read_part(part.path, 0, 1, length, span.channel)  # refuses a channel that is not there
    first, end = round(span.start * SAMPLE_RATE), length
    if span.duration and (span.start or span.duration < seconds - ROUNDING_SECONDS):
        end = min(first + round(span.duration * SAMPLE_RATE), length)
    return Clip(part.name, speaker, end - first, first, span.channel)


def _cache(files: Sequence[_Part], folder: Path, settings: DataSettings) -> list[_Part]:
    groups = [files[start : start + FILES_PER_SHARD] for start in range(0, len(files), FILES_PER_SHARD)]
    wanted = {folder / f"cache_{_digest(group, settings)}.bin": group for group in groups}
    for stale in set(folder.glob("cache_*.bin")) - set(wanted) if wanted else ():
        shards.index_of(stale).unlink(missing_ok=True)
        stale.unlink(missing_ok=True)
    missing = {shard: group for shard, group in wanted.items() if not shards.index_of(shard).exists()}
    if missing:
        readable = dict(_contents([part for group in missing.values() for part in group], settings))
        samples = sum(clip.samples for clips in readable.values() for clip in clips)
        require_space(folder, samples * shards.SAMPLE_TYPE.itemsize, "the decoded audio (data.cache)")
        for shard, group in track(missing.items(), len(missing), "Decoding the audio, once", "shards"):
            shards.write_shard(shard, _decode([(part, readable[part][0]) for part in group if part in readable]))
    return [_Part(shard, WHOLE) for shard in wanted]


def _digest(files: Sequence[_Part], settings: DataSettings) -> str:
    digest = hashlib.sha256(settings.speaker_pattern.encode())
    for path, span in files:
        digest.update(os.fsencode(f"{path}{span}"))
        with suppress(OSError):
            status = path.stat()
            digest.update(f"{status.st_size} {status.st_mtime_ns}".encode())
    return digest.hexdigest()[:16]


def _decode(clips: Sequence[tuple[_Part, Clip]]) -> Iterator[tuple[str, str, np.ndarray]]:
    for (path, span), (name, speaker, samples, first, channel) in clips:
        try:
            if span == WHOLE:
                yield name, speaker, recordings.read_whole(path)
            else:
                yield name, speaker, recordings.read_part(path, first, samples, first + samples, channel)
        except AudioError as error:
            say(f"Skipped {error}")
