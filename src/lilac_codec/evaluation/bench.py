"""What a worker process holds and does: the codecs and the scorers."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any, NamedTuple

import numpy as np
import torch

from lilac_codec.errors import EvaluationError
from lilac_codec.evaluation.channels import Channel
from lilac_codec.evaluation.clips import Clip, as_unicode
from lilac_codec.evaluation.codecs import Entry
from lilac_codec.evaluation.codecs.base import Baseline
from lilac_codec.evaluation.cycles import Result, reencode
from lilac_codec.evaluation.optional import describe
from lilac_codec.evaluation.scorers import SCORERS
from lilac_codec.evaluation.scorers.base import Reference, Scorer, ScorerOptions, UnscorableError
from lilac_codec.evaluation.signals import SCORING_RATE, resample


class CodecFacts(NamedTuple):
    identity: str
    sample_rate: int


class ScorerFacts(NamedTuple):
    identity: str
    method: str
    compares: bool
    reads_transcript: bool


class Bench:
    """Holds each codec and scorer from its first loading on. `heartbeat` shows that a long call is not stuck."""

    def __init__(self, options: ScorerOptions, heartbeat: Callable[[], None]) -> None:
        self._options, self._heartbeat = options, heartbeat
        self._codecs: dict[Entry, Baseline] = {}
        self._scorers: dict[str, Scorer] = {}
        self._warm: set[Entry] = set()

    def load_codec(self, entry: Entry) -> CodecFacts:
        if entry not in self._codecs:
            with repeatable():
                self._codecs[entry] = entry.load(self._options.device, self._options.weights)
        return CodecFacts(self._codecs[entry].identity, self._codecs[entry].sample_rate)

    def load_scorer(self, name: str) -> ScorerFacts:
        if name not in self._scorers:
            with repeatable(), redirect_stdout(None), warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about the packages' own use of older interfaces
                self._scorers[name] = SCORERS[name](self._options)
        scorer = self._scorers[name]
        identity = f"{scorer.identity} {scorer.longest}"
        return ScorerFacts(identity, scorer.method, scorer.compares, scorer.reads_transcript)

    def read(self, clip: Clip) -> tuple[np.ndarray, int, list[str]]:
        """The samples, their rate in Hz, and any warnings."""
        faults: list[str] = []
        audio, rate = clip.read(faults.append)
        if len(audio) * SCORING_RATE < rate:
            raise EvaluationError("it holds no samples")
        return audio, rate, list(map(as_unicode, faults))

    def reencode(
        self, entry: Entry, audio: np.ndarray, rate: int, channel: Channel, cycles: tuple[int, ...], drift: bool
    ) -> Result:
        codec, cpu = self._codecs[entry], self._options.device == "cpu"
        if entry not in self._warm:  # a first call builds tables and loads code, which is not the codec's speed
            with repeatable():
                codec.decode(codec.encode(resample(audio[: 2 * rate], rate, codec.sample_rate)))
            self._warm.add(entry)
            self._heartbeat()
        with repeatable():
            return reencode(codec, audio, rate, channel, cycles, drift=drift, cpu=cpu, each_cycle=self._heartbeat)

    def observe(self, name: str, audio: np.ndarray, reference: Reference) -> dict[str, Any]:
        """The scorer's `value`, or the `reason` why it is not defined."""
        try:
            with repeatable():
                return {"value": self._scorers[name].observe_in_pieces(audio, reference)}
        except UnscorableError as error:
            return {"reason": describe(error)}


@contextmanager
def repeatable() -> Iterator[None]:
    torch.set_num_threads(1)
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.manual_seed(0)
        yield
