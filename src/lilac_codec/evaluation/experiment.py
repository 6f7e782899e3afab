"""An experiment: which trials it needs, which of them are already done, and running the rest."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from typing import Any

import joblib

from lilac_codec import __version__
from lilac_codec.console import say, track
from lilac_codec.errors import EvaluationError
from lilac_codec.evaluation.bench import Bench, CodecFacts, ScorerFacts
from lilac_codec.evaluation.channels import NO_CHANNEL, Channel
from lilac_codec.evaluation.clips import Clip, as_unicode
from lilac_codec.evaluation.codecs import NETWORKS, ORIGINAL, Entry
from lilac_codec.evaluation.identity import digest, file_digest
from lilac_codec.evaluation.metrics import CODING, Metric
from lilac_codec.evaluation.optional import usable_device
from lilac_codec.evaluation.scorers import DOWNLOADED
from lilac_codec.evaluation.scorers.base import ScorerOptions
from lilac_codec.evaluation.store import Store
from lilac_codec.evaluation.trials import SOUND, Outcome, Trial, loading_timeout, run_trials
from lilac_codec.evaluation.workers import Worker, WorkerLostError

SCORED_CYCLES = (1, 2, 5, 10, 50, 100)  # the paper's
_MOST_DEFAULT_JOBS = 8  # each holds its own copy of every network


@dataclass(frozen=True)
class Design:
    clips: list[Clip]
    entries: tuple[Entry, ...]
    metrics: tuple[Metric, ...]
    options: ScorerOptions
    cycles: int | None = None  # None: decode once, and do not encode again
    channels: tuple[Channel, ...] = (Channel(),)
    examples: int = 3  # clips that the report plays
    timeout: float | None = None  # as in `Trial`
    compare: bool = False  # test the first row against each other one, at the last cycle


@dataclass(frozen=True)
class Row:
    """One line of the table: a codec behind a channel or, without an entry, the original."""

    name: str
    entry: Entry | None = None
    channel: Channel = Channel()  # noqa: RUF009 (frozen)


class Experiment:
    """Building one loads every codec and scorer, so that whatever is missing is known before the long part."""

    def __init__(self, design: Design, worker: Worker) -> None:
        check_options(design.options)
        self.design, self._worker, self._loading = design, worker, loading_timeout(design.timeout)
        self.drift = design.cycles is not None
        last = design.cycles or 1
        self.cycles = (*(cycle for cycle in SCORED_CYCLES if cycle < last), last)
        self.original = Row(ORIGINAL)
        self.rows = [
            Row(row_name(entry, channel, design.channels), entry, channel)
            for entry in design.entries
            for channel in design.channels
        ]
        if design.compare and len(self.rows) < 2:
            raise EvaluationError("--compare needs a second row; add a --codec or a --model")
        self.codecs = {entry: load_codec(worker, entry, self._loading) for entry in design.entries}
        self.scorers: dict[str, ScorerFacts] = {}
        self.unavailable = self._try_scorers()
        self.metrics = [metric for metric in design.metrics if metric.name not in self.unavailable]
        if self.unavailable and not self.scorers:
            raise EvaluationError("{} cannot run: {}".format(*next(iter(self.unavailable.items()))))
        self._contents = {clip: content_of(clip) for clip in design.clips}
        self._examples = set(design.clips[: design.examples])
        self._unsaved: dict[str, Any] = {}
        self.failures: dict[tuple[Row, Clip], str] = {}

    def fingerprint(self) -> str:
        """The same for two runs exactly when they would write the same report."""
        rows = [self.original, *self.rows]
        keys = [[self._key(row, clip, part) for part in self._parts(row, clip)] for row, clip in self._pairs()]
        clips = [(clip.name, clip.speaker) for clip in self.design.clips]
        metrics = [metric.name for metric in self.design.metrics]
        return digest([row.name for row in rows], clips, metrics, keys, self.design.compare)

    def run(self, store: Store, jobs: int | None) -> None:
        pending = []
        for row, clip in self._pairs():
            if parts := tuple(part for part in self._parts(row, clip) if self._key(row, clip, part) not in store):
                trial = Trial(clip, row.entry, row.channel, self.cycles, self.drift, parts, self.design.timeout)
                pending.append((row, trial))
        if done := len(self._pairs()) - len(pending):
            say(f"Resuming: {done} of {done + len(pending)} trials are already done.")
        options = self.design.options
        jobs = min(jobs or default_jobs(options), sum(row.entry is not None for row, _ in pending))
        with ExitStack() as stack:
            workers = [self._worker, *(stack.enter_context(closing(Worker(Bench, options))) for _ in range(1, jobs))]
            outcomes = stack.enter_context(closing(run_trials(workers, [trial for _, trial in pending], self.codecs)))
            for index, outcome in track(outcomes, len(pending), "Measuring", "trials"):
                self._keep(store, pending[index][0], pending[index][1].clip, outcome)

    def _keep(self, store: Store, row: Row, clip: Clip, outcome: Outcome) -> None:
        """Errors are not saved, so a later run tries those parts again."""
        if outcome.failure:
            self.failures[row, clip] = outcome.failure
        keys = {part: self._key(row, clip, part) for part in outcome.parts}
        store.update({key: outcome.parts[part] for part, key in keys.items() if part not in outcome.transient})
        self._unsaved.update({keys[part]: outcome.parts[part] for part in outcome.transient})

    def part(self, store: Store, row: Row, clip: Clip, part: str) -> Any:
        """What a finished run observed, or None if the trial failed or had no such part."""
        if (row, clip) in self.failures or part not in self._parts(row, clip):
            return None
        key = self._key(row, clip, part)
        return self._unsaved[key] if key in self._unsaved else store[key]

    def _try_scorers(self) -> dict[str, str]:
        reasons = {}
        wanted = list(self.design.metrics)
        unavailable = {}
        if not any(clip.transcript for clip in self.design.clips):
            remedy = "put a .txt beside each clip, or a manifest.tsv with path and transcript columns in their folder"
            unavailable = {
                metric.name: f"no clip has a transcript; {remedy}" for metric in wanted if metric.name == "wer"
            }
        for scorer in dict.fromkeys(m.scorer for m in wanted if m.scorer != CODING and m.name not in unavailable):
            try:
                self.scorers[scorer] = self._worker.call("load_scorer", scorer, timeout=self._loading)
            except EvaluationError as error:
                reasons[scorer] = as_unicode(error)
        return unavailable | {metric.name: reasons[metric.scorer] for metric in wanted if metric.scorer in reasons}

    def _pairs(self) -> list[tuple[Row, Clip]]:
        return [(row, clip) for clip in self.design.clips for row in (self.original, *self.rows)]

    def _parts(self, row: Row, clip: Clip) -> list[str]:
        scorers = [name for name, scorer in self.scorers.items() if row.entry or not scorer.compares]
        return [CODING, *scorers, *([SOUND] if clip in self._examples else [])]

    def _key(self, row: Row, clip: Clip, part: str) -> str:
        codec = row.entry and (self.codecs[row.entry].identity, row.channel.steps, self.cycles, self.drift)
        listener: object = self.design.options.device if part == CODING else None  # speed depends on it
        if part not in (CODING, SOUND):
            scorer = self.scorers[part]
            listener = scorer.identity, clip.transcript if scorer.reads_transcript else None
        return digest(__version__, self._contents[clip], codec, part, listener)


@contextmanager
def open_experiment(design: Design) -> Iterator[Experiment]:
    with closing(Worker(Bench, design.options)) as worker:
        yield Experiment(design, worker)


def row_name(entry: Entry, channel: Channel, channels: tuple[Channel, ...]) -> str:
    plain = len(channels) == 1 or channel.name == NO_CHANNEL
    return as_unicode(entry.name if plain else f"{entry.name} via {channel.name}")


def load_codec(worker: Worker, entry: Entry, timeout: float) -> CodecFacts:
    try:
        return worker.call("load_codec", entry, timeout=timeout)
    except WorkerLostError as error:
        raise EvaluationError(f"codec {entry.spec}: while loading, {error}; fix it, or leave it out") from error


def default_jobs(options: ScorerOptions) -> int:
    return min(joblib.cpu_count(), _MOST_DEFAULT_JOBS) if options.device == "cpu" else 1


def content_of(clip: Clip) -> str:
    try:
        return file_digest(clip.path) + str(clip.span)
    except OSError:  # its trials will say why
        return clip.name


def check_options(options: ScorerOptions) -> None:
    choices = (*DOWNLOADED, *NETWORKS)
    if unknown := sorted(set(options.weights).difference(choices)):
        raise EvaluationError(f"--weights {unknown[0]}: nothing of that name takes weights; use {', '.join(choices)}")
    usable_device(options.device)
