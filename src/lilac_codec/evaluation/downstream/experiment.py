"""Tokenise both sets of speech with every codec, and then train and score a model for each. A run resumes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lilac_codec import __version__
from lilac_codec.console import track, warn
from lilac_codec.errors import EvaluationError, LilacError
from lilac_codec.evaluation.channels import Channel
from lilac_codec.evaluation.clips import Clip, as_unicode
from lilac_codec.evaluation.codecs import Entry
from lilac_codec.evaluation.downstream.bench import DownstreamBench
from lilac_codec.evaluation.downstream.frames import NoTokensError, count_same
from lilac_codec.evaluation.experiment import check_options, content_of, default_jobs, load_codec
from lilac_codec.evaluation.identity import digest, file_digest
from lilac_codec.evaluation.scorers.base import ScorerOptions
from lilac_codec.evaluation.store import Store
from lilac_codec.evaluation.trials import loading_timeout, pass_timeout, require_same_codec
from lilac_codec.evaluation.workers import Worker, spread
from lilac_codec.integrations import language_model

_SCORED_CYCLES = (0, 1, 10, 100)


@dataclass(frozen=True)
class Design:
    training: list[Clip]
    held_out: list[Clip]
    entries: tuple[Entry, ...]
    channels: tuple[Channel, ...]
    options: ScorerOptions
    last_cycle: int
    steps: int
    seed: int
    timeout: float | None = None  # seconds for one pass

    @property
    def cycles(self) -> tuple[int, ...]:
        return (*(cycle for cycle in _SCORED_CYCLES if cycle < self.last_cycle), self.last_cycle)


class Trial(NamedTuple):
    entry: Entry
    clip: Clip
    channel: Channel = Channel()
    cycles: tuple[int, ...] = (0,)


class Score(NamedTuple):
    """Of one held-out clip after some round trips."""

    entry: Entry
    channel: Channel
    cycle: int
    clip: Clip
    seconds: float
    frames: int  # of its first pass
    bits: float  # for that many frames
    same_tokens: int
    tokens: int
    cycles_run: int  # fewer than `cycle` if it had reached a fixed point


@dataclass
class Findings:
    scores: list[Score] = field(default_factory=list)
    models: dict[Entry, dict[str, Any]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


class Experiment:
    """Building one loads every codec, so that whatever is missing is known before the long part."""

    def __init__(self, design: Design, worker: Worker) -> None:
        check_options(design.options)
        self._design, self._worker, self._loading = design, worker, loading_timeout(design.timeout)
        self._contents = {clip: content_of(clip) for clip in (*design.training, *design.held_out)}
        self._check_held_out()
        self._codecs = {entry: load_codec(worker, entry, self._loading) for entry in design.entries}
        self._failures: dict[Trial, str] = {}

    def run(self, store: Store, jobs: int | None) -> Findings:
        design = self._design
        firsts = [Trial(entry, clip) for clip in design.training for entry in design.entries]
        trips = [trial for clip in design.held_out for entry in design.entries for trial in self._trials(entry, clip)]
        with ExitStack() as stack:
            others = range(1, jobs or default_jobs(design.options))
            workers = [self._worker]
            workers += [stack.enter_context(closing(Worker(DownstreamBench, design.options))) for _ in others]

            def complete(tasks: Mapping[str, Callable[[Worker], Any]], label: str, unit: str) -> None:
                keys = [key for key in tasks if key not in store]
                with closing(spread(workers, [tasks[key] for key in keys])) as results:
                    for index, result in track(results, len(keys), label, unit):
                        store.update({keys[index]: result} if result else {})

            for label, trials in (("Tokenising", firsts), ("Round trips", trips)):  # apart, for a true time left
                complete({self._key(trial): partial(self._tokenise, trial) for trial in trials}, label, "trials")
            lessons = self._lessons(store)
            learning = {lesson.key: partial(self._learn, entry, lesson) for entry, lesson in lessons.items()}
            complete(learning, "Training", "models")
        findings = Findings(warnings=self._warnings(store, firsts + trips))
        for entry, lesson in lessons.items():
            model = store[lesson.key]
            findings.scores += self._scores(lesson, iter(model.pop("bits")))
            seconds = sum(tokens.seconds for tokens in lesson.training)
            findings.models[entry] = model | {"training_clips": len(lesson.training), "training_seconds": seconds}
        return findings

    def _check_held_out(self) -> None:
        training = {self._contents[clip]: clip for clip in self._design.training}
        for clip in self._design.held_out:
            if twin := training.get(self._contents[clip]):
                raise EvaluationError(f"{clip.path}: is also trained on, as {twin.path}; hold out other speakers")
        speakers = {clip.speaker for clip in self._design.training}
        if both := sorted(
            {clip.speaker for clip in self._design.held_out if clip.speaker and clip.speaker in speakers}
        ):
            warn(f"both sets have a speaker {both[0]} ({len(both)} in all), so these may not be held-out figures")

    def _trials(self, entry: Entry, clip: Clip) -> list[Trial]:
        return [Trial(entry, clip, channel, self._design.cycles) for channel in self._design.channels]

    def _key(self, trial: Trial) -> str:
        codec = self._codecs[trial.entry].identity
        return digest(__version__, "downstream", self._contents[trial.clip], codec, trial.channel.steps, trial.cycles)

    def _tokenise(self, trial: Trial, worker: Worker) -> dict[str, Any] | None:
        """A failure is not saved, so a later run tries again."""
        require_same_codec(worker, trial.entry, self._codecs[trial.entry], self._loading)
        try:
            audio, rate, faults = worker.call("read", trial.clip, timeout=self._loading)
            timeout = pass_timeout(self._design.timeout, len(audio) / rate)
            tokens = worker.call("tokenise", trial.entry, audio, rate, trial.channel, trial.cycles, timeout=timeout)
        except NoTokensError as error:
            raise EvaluationError(f"codec {trial.entry.name}: {error}") from error
        except LilacError as error:  # a user's codec may do anything, and one clip must not end a long run
            self._failures[trial] = as_unicode(error)
            return None
        return tokens | {"seconds": len(audio) / rate, "warnings": faults}

    def _lessons(self, store: Store) -> dict[Entry, _Lesson]:
        """A clip on which any row failed is left out for all, so that they stay comparable."""
        design, lessons = self._design, {}
        failed = {self._contents[trial.clip] for trial in self._failures}
        training, held_out = (self._usable(clips, failed) for clips in (design.training, design.held_out))
        code = file_digest(Path(language_model.__file__))
        for entry in design.entries:
            sets = [Trial(entry, clip) for clip in training], [t for c in held_out for t in self._trials(entry, c)]
            key = digest([list(map(self._key, trials)) for trials in sets], design.steps, design.seed, code)
            lessons[entry] = _Lesson(key, *([_Tokens.of(t, store[self._key(t)]) for t in trials] for trials in sets))
        return lessons

    def _usable(self, clips: list[Clip], failed: set[str]) -> list[Clip]:
        if usable := [clip for clip in clips if self._contents[clip] not in failed]:
            return usable
        trial = next(trial for trial in self._failures if self._contents[trial.clip] == self._contents[clips[0]])
        raise EvaluationError(
            f"no {'training' if clips is self._design.training else 'held-out'} clip is left, as {trial.entry.name} "
            f"failed on {trial.clip.name} ({self._failures[trial]}); mend the clips, or leave the codec out"
        )

    def _learn(self, entry: Entry, lesson: _Lesson, worker: Worker) -> dict[str, Any]:
        require_same_codec(worker, entry, self._codecs[entry], self._loading)
        tables = ([table for tokens in each for table in tokens.frames] for each in (lesson.training, lesson.held_out))
        try:
            return worker.call("learn", entry, *tables, self._design.steps, self._design.seed, timeout=self._loading)
        except LilacError as error:
            raise EvaluationError(f"codec {entry.name}: {error}") from error

    def _scores(self, lesson: _Lesson, bits: Iterator[float]) -> Iterator[Score]:
        for (entry, clip, channel, cycles), frames, seconds, run in lesson.held_out:
            for cycle, table in zip(cycles, frames, strict=True):
                count, same = len(frames[0]), count_same(frames[0], table)
                yield Score(entry, channel, cycle, clip, seconds, count, count * next(bits), *same, min(run, cycle))

    def _warnings(self, store: Store, trials: list[Trial]) -> list[str]:
        lines = [
            f"{t.clip.name} is left out, as {t.entry.name} failed on it: {why}" for t, why in self._failures.items()
        ]
        keys = {trial.clip: key for trial in trials if (key := self._key(trial)) in store}
        return sorted({*lines, *(fault for key in keys.values() for fault in store[key]["warnings"])})


class _Tokens(NamedTuple):
    trial: Trial
    frames: list[np.ndarray]  # at each of its cycles
    seconds: float
    run: int

    @classmethod
    def of(cls, trial: Trial, saved: dict[str, Any]) -> _Tokens:
        return cls(trial, [np.array(table, np.int64) for table in saved["frames"]], saved["seconds"], saved["run"])


class _Lesson(NamedTuple):
    """What one model is trained on and scored on."""

    key: str
    training: list[_Tokens]
    held_out: list[_Tokens]
