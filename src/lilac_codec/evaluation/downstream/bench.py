"""What a worker process does: round trips, and training and scoring a language model."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from lilac_codec.errors import EvaluationError
from lilac_codec.evaluation.bench import Bench, repeatable
from lilac_codec.evaluation.channels import Channel
from lilac_codec.evaluation.codecs import Entry
from lilac_codec.evaluation.cycles import round_trips
from lilac_codec.evaluation.downstream.frames import as_frames, as_ids, stated_sizes
from lilac_codec.evaluation.signals import resample
from lilac_codec.integrations.language_model import LanguageModel, train

_MOST_CODEBOOKS, _MOST_IDS = 1024, 2**17  # a training step then takes about 2 GB


class DownstreamBench(Bench):
    def tokenise(
        self, entry: Entry, audio: np.ndarray, rate: int, channel: Channel, cycles: tuple[int, ...]
    ) -> dict[str, Any]:
        """The `frames` after each of so many round trips, and how many had to be `run`, as JSON values."""
        codec, frames, run = self._codecs[entry], [], 0
        with repeatable():
            trips = round_trips(codec, resample(audio, rate, codec.sample_rate), channel)
            for run, encoded in zip(range(cycles[-1] + 1), trips, strict=False):
                self._heartbeat()
                if run in cycles:
                    frames.append(as_frames(codec, encoded))
            frames += [as_frames(codec, encoded) for cycle in cycles if cycle > run]
        # A shift lengthens the audio, and a frame that is mostly padding would pass for a gain.
        return {"frames": [table[: len(frames[0])].tolist() for table in frames], "run": run}

    def learn(
        self, entry: Entry, training: list[np.ndarray], held_out: list[np.ndarray], steps: int, seed: int
    ) -> dict[str, Any]:
        """Train a model, and give facts about it and the mean `bits` of a frame in each held-out table."""
        ids, sizes = as_ids([*training, *held_out], stated_sizes(self._codecs[entry]))
        if len(sizes) > _MOST_CODEBOOKS or sum(sizes) > _MOST_IDS:
            raise EvaluationError(
                f"a frame has {len(sizes):,} codebooks with {sum(sizes):,} codes, and the model takes "
                f"{_MOST_CODEBOOKS:,} with {_MOST_IDS:,}; choose a lower bitrate"
            )
        clips = list(map(torch.from_numpy, ids))
        with repeatable():
            torch.manual_seed(seed)
            model = LanguageModel(sizes)
            best = train(model, clips[: len(training)], (self._heartbeat() for _ in range(steps)))
            bits = [float(model.bits(clip).mean()) for clip in clips[len(training) :]]
        parameters = sum(map(torch.numel, model.parameters()))
        return {"codebook_sizes": sizes, "parameters": parameters, "best_step": best, "bits": bits}
