"""Making a test: each clip in every condition, at one rate, length and loudness."""

from __future__ import annotations

import secrets
import shutil
import sys
from collections.abc import Mapping, Sequence
from contextlib import redirect_stdout, suppress
from itertools import cycle
from pathlib import Path

import numpy as np

from lilac_codec.console import track
from lilac_codec.corpus.columns import USUAL, Columns
from lilac_codec.errors import EvaluationError, OutputError
from lilac_codec.evaluation.codecs import Entry
from lilac_codec.evaluation.codecs.base import Baseline
from lilac_codec.evaluation.optional import describe
from lilac_codec.evaluation.signals import fit, low_pass, resample, wav_bytes
from lilac_codec.files.atomic import atomic_path, refuse_existing
from lilac_codec.files.endpoints import Warn
from lilac_codec.listening import store
from lilac_codec.listening.design import (
    AUDIO,
    CONTROLS,
    DUPLICATE,
    KEY,
    LOW_ANCHOR,
    MID_ANCHOR,
    RATE,
    REFERENCE,
    Design,
    Item,
    Kind,
    read_design,
)
from lilac_codec.listening.excerpts import SECONDS, Excerpt, choose_excerpts, loudness

_LUFS = -23.0
_ANCHOR_HERTZ = {LOW_ANCHOR: 3500, MID_ANCHOR: 7000}
_UNSCORED: tuple[Kind, ...] = ("training", "catch", "catch")
_MOST_CODECS = 9  # BS.1534 allows 12 sounds in a trial
_PEAK = 0.99
_FADE = RATE // 100  # samples at each end, so that a loop does not click


def build(
    data: Sequence[Path],
    out: Path,
    entries: Sequence[Entry],
    *,
    clips: int,
    device: str,
    weights: Mapping[str, str],
    force: bool,
    warn: Warn,
    columns: Columns = USUAL,
) -> Design:
    """Write a test of `clips` items into `out`. Each of `data` is a corpus. The first entry meets each other."""
    _check_conditions([entry.name for entry in entries])
    earlier = _replaceable(out, force)
    plan = _plan(choose_excerpts(data, clips + len(_UNSCORED), warn, columns), clips, warn)
    with redirect_stdout(sys.stderr):  # what other people's code prints is not a result
        codecs = {entry.name: entry.load(device, weights) for entry in entries}
    test_id, items = secrets.token_hex(4), []
    try:
        for number, (kind, excerpt) in enumerate(track(plan, len(plan), "Coding", "clips")):
            items.append(_write_item(out, f"{AUDIO}/{test_id}/{number:02}", kind, excerpt, codecs))
        first, *peers = codecs
        design = Design(
            id=test_id,
            codecs={name: codec.identity for name, codec in codecs.items()},
            contrasts=[(first, other) for other in peers or _ANCHOR_HERTZ],
            items=items,
        )
        with atomic_path(out / KEY, overwrite=force) as partial:  # last, so that a folder with a key holds a whole test
            store.remove_if_unused(out)
            partial.write_text(design.model_dump_json(indent=1), encoding="utf-8")
    except BaseException:
        shutil.rmtree(out / AUDIO / test_id, ignore_errors=True)
        with suppress(OSError):
            (out / AUDIO).rmdir()
        raise
    if earlier:
        shutil.rmtree(out / AUDIO / earlier.id, ignore_errors=True)
    return design


def _check_conditions(names: list[str]) -> None:
    if taken := next((name for name in names if name in CONTROLS), None):
        raise EvaluationError(f"every test has a condition called {taken}; name the codec otherwise, as NAME=CODEC")
    if len(names) > _MOST_CODECS:
        raise EvaluationError(f"{len(names)} codecs are too many to compare by ear; give at most {_MOST_CODECS}")


def _replaceable(out: Path, force: bool) -> Design | None:
    """The test that `out` holds, if any. One that may not be replaced is an error."""
    if out.exists() and not out.is_dir():
        raise OutputError(f"{out}: is a file; give --out a folder")
    store.refuse_if_used(out)
    if not force:
        refuse_existing(out / KEY)
    with suppress(EvaluationError):
        return read_design(out)
    return None


def _plan(excerpts: list[Excerpt], clips: int, warn: Warn) -> list[tuple[Kind, Excerpt]]:
    scored, spare = excerpts[:clips], excerpts[clips:]
    if len(scored) < clips:
        warn(f"only {len(scored)} of the {clips} clips were found")
    if len(spare) < len(_UNSCORED):
        warn("there are no clips to spare, so training or catch trials repeat clips of the test")
    if cut := sum(excerpt.cut for excerpt in scored):
        warn(f"clips over {SECONDS[1]} s were cut at a pause: {cut}")
    if short := sum(excerpt.short for excerpt in scored):
        warn(f"clips under {SECONDS[0]} s, which are hard to rate: {short}")
    if narrow := sum(excerpt.rate <= 16000 for excerpt in scored):
        warn(f"clips at 16 kHz or less, whose 7 kHz anchor will sound much like the reference: {narrow}")
    return [*zip(_UNSCORED, cycle(spare + scored)), *(("test", excerpt) for excerpt in scored)]


def _write_item(out: Path, stem: str, kind: Kind, excerpt: Excerpt, codecs: Mapping[str, Baseline]) -> Item:
    reference = resample(excerpt.audio, excerpt.rate, RATE)
    sounds = {REFERENCE: reference} | {name: low_pass(reference, RATE, hertz) for name, hertz in _ANCHOR_HERTZ.items()}
    if kind == "catch":  # in the anchor's place, so that the trial has as many sounds as any other
        del sounds[MID_ANCHOR]
        sounds[DUPLICATE] = reference
    sounds |= {name: fit(_coded(name, codec, excerpt), len(reference)) for name, codec in codecs.items()}

    envelope = np.ones(len(reference))
    envelope[:_FADE] = envelope[: -_FADE - 1 : -1] = np.sin(np.linspace(0, np.pi / 2, _FADE)) ** 2
    matched = {name: _at_loudness(envelope * sound, f"{excerpt.name} as {name}") for name, sound in sounds.items()}
    # Turning all down alike keeps them matched, where clipping would add a fault that the codec does not have.
    gain = min(1.0, _PEAK / max(np.abs(sound).max() for sound in matched.values()))
    files = {name: f"{stem}-{number}.wav" for number, name in enumerate(matched)}
    for name, file in files.items():
        with atomic_path(out / file) as partial:
            partial.write_bytes(wav_bytes(gain * matched[name], RATE))
    seconds, lufs = len(reference) / RATE, round(_LUFS + 20 * np.log10(gain), 2)
    return Item(kind=kind, name=excerpt.name, corpus=excerpt.corpus, seconds=seconds, lufs=lufs, files=files)


def _coded(name: str, codec: Baseline, excerpt: Excerpt) -> np.ndarray:
    try:
        with redirect_stdout(sys.stderr):
            decoded = codec.decode(codec.encode(resample(excerpt.audio, excerpt.rate, codec.sample_rate)))
    except Exception as error:  # a user's codec may raise anything
        raise EvaluationError(f"codec {name} failed on {excerpt.name} ({describe(error)}); leave one out") from error
    return resample(decoded, codec.sample_rate, RATE)


def _at_loudness(sound: np.ndarray, label: str) -> np.ndarray:
    for _ in range(2):  # the meter's absolute gate passes other blocks once the level has moved
        if not np.isfinite(level := loudness(sound)):
            raise EvaluationError(f"{label} is silent, so its loudness cannot be matched; leave the clip or codec out")
        sound = sound * 10 ** ((_LUFS - level) / 20)
    return sound
