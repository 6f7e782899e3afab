"""A trial is one clip through one codec and before the scorers. Trials are spread over the workers."""

from __future__ import annotations

import base64
from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from lilac_codec.errors import EvaluationError, LilacError
from lilac_codec.evaluation.bench import CodecFacts
from lilac_codec.evaluation.channels import Channel
from lilac_codec.evaluation.clips import Clip, as_unicode
from lilac_codec.evaluation.codecs import Entry
from lilac_codec.evaluation.metrics import CODING
from lilac_codec.evaluation.scorers.base import Reference
from lilac_codec.evaluation.signals import SCORING_RATE, fit, resample, wav_bytes
from lilac_codec.evaluation.workers import Worker, WorkerLostError, spread

SOUND = "sound"  # in place of a scorer: the audio itself, for the report's players
_MOST_PLAYED_SECONDS = 30
# One pass or one score may take this long. The published model needs about 10 s a second on one slow core.
_PATIENCE_SECONDS, _PATIENCE_PER_SECOND = 120, 30
_LOADING_SECONDS = 3600  # for a clip, or a network and its download


@dataclass(frozen=True)
class Trial:
    """The parts still wanted for one clip: names of scorers, CODING or SOUND. Without an entry, of the original."""

    clip: Clip
    entry: Entry | None
    channel: Channel
    cycles: tuple[int, ...]  # those that are scored
    drift: bool
    parts: tuple[str, ...]
    timeout: float | None = None  # seconds for one pass or one score; None follows the clip's length


@dataclass
class Outcome:
    """Each scorer's part is `{cycle: {"value": ...}}`, with `"reason"` instead where it could not score."""

    parts: dict[str, Any] = field(default_factory=dict)
    transient: set[str] = field(default_factory=set)  # parts that met an error which another run might not
    failure: str | None = None  # why there is nothing at all


def loading_timeout(timeout: float | None) -> float:
    return max(timeout or 0, _LOADING_SECONDS)


def pass_timeout(timeout: float | None, seconds: float) -> float:
    return timeout or _PATIENCE_SECONDS + _PATIENCE_PER_SECOND * seconds


def require_same_codec(worker: Worker, entry: Entry, facts: CodecFacts, timeout: float) -> None:
    """Load it in this worker, if that has not been done."""
    if worker.call("load_codec", entry, timeout=timeout) != facts:
        raise EvaluationError(f"codec {entry.spec} changed while in use; evaluate a copy that stays as it is")


def run_trials(
    workers: Sequence[Worker], trials: Sequence[Trial], codecs: Mapping[Entry, CodecFacts]
) -> Generator[tuple[int, Outcome], None, None]:
    """Each trial's index and outcome, as it finishes."""
    return spread(workers, [partial(_run, trial=trial, codecs=codecs) for trial in trials])


def _run(worker: Worker, trial: Trial, codecs: Mapping[Entry, CodecFacts]) -> Outcome:
    entry, loading = trial.entry, loading_timeout(trial.timeout)
    try:
        if entry:
            require_same_codec(worker, entry, codecs[entry], loading)
    except WorkerLostError as error:
        return Outcome(failure=f"while loading, {error}")
    try:
        audio, rate, faults = worker.call("read", trial.clip, timeout=loading)
        reference = Reference(resample(audio, rate, SCORING_RATE), trial.clip.transcript)
        coding: dict[str, Any] = {"seconds": len(audio) / rate} | ({"warnings": faults} if faults else {})
        timeout = pass_timeout(trial.timeout, coding["seconds"])
        heard = {1: audio}
        if entry:
            arguments = entry, audio, rate, trial.channel, trial.cycles, trial.drift
            result = worker.call("reencode", *arguments, timeout=timeout)
            coding, heard, rate = coding | result.coding, result.audio, codecs[entry].sample_rate
    except LilacError as error:  # a user's codec may do anything, and one clip must not end a long run
        return Outcome(failure=as_unicode(error))

    outcome = Outcome()
    for part in trial.parts:
        if part == CODING:
            outcome.parts[part] = coding
        elif part == SOUND:
            ends = {str(cycle): heard[cycle][: _MOST_PLAYED_SECONDS * rate] for cycle in (1, max(heard))}
            outcome.parts[part] = {cycle: base64.b64encode(wav_bytes(x, rate)).decode() for cycle, x in ends.items()}
        else:
            observations, last = outcome.parts.setdefault(part, {}), None
            for cycle, audio in heard.items():
                # Every cycle has been run. Where it gave the very same samples, scoring them again would add nothing.
                if last is None or not np.array_equal(audio, last):
                    aligned = fit(resample(audio, rate, SCORING_RATE), len(reference.audio))
                    try:
                        worker.call("load_scorer", part, timeout=loading)
                        observation = worker.call("observe", part, aligned, reference, timeout=timeout)
                    except LilacError as error:
                        observation = {"reason": as_unicode(error)}
                        outcome.transient.add(part)
                observations[str(cycle)], last = observation, audio
    return outcome
