"""Metrics of held-out clips through the real codec."""

from collections import defaultdict
from contextlib import suppress

import numpy as np
import torch

from lilac_codec.codec import Codec
from lilac_codec.errors import AudioError, EvaluationError, LilacError
from lilac_codec.evaluation.clips import in_turns
from lilac_codec.evaluation.scorers.base import Reference, ScorerOptions
from lilac_codec.evaluation.scorers.signal import Pesq, Stoi
from lilac_codec.evaluation.signals import SCORING_RATE, resample
from lilac_codec.evaluation.spectra import FFT_SIZE, log_mel
from lilac_codec.layout import SAMPLE_RATE, Layout
from lilac_codec.models.base import Model
from lilac_codec.models.state import StreamState
from lilac_codec.training.corpus import Corpus
from lilac_codec.training.messages import say

# PESQ runs in the training process here. It crashes beyond 50 utterances, each of 0.4 s or more with its pause.
SAFE_SECONDS = 19


def choose_clips(corpus: Corpus, count: int, seconds: float) -> list[np.ndarray]:
    """The first `seconds` of up to `count` clips, evenly from the speakers."""
    clips = []
    for index in in_turns(range(len(corpus)), corpus.rows["speaker"].tolist())[:count]:
        samples = min(corpus.rows["samples"][index], int(seconds * SAMPLE_RATE))
        try:
            clips.append(corpus.read(index, 0, max(samples, FFT_SIZE)))
        except AudioError as error:
            say(f"Skipped {error}")
    return clips


def validate(model: Model, clips: list[np.ndarray], device: torch.device) -> tuple[dict[str, float], list[np.ndarray]]:
    """Means over the clips, and the clips as decoded at the lowest rate. A higher rate's means are named after it."""
    copy = type(model)(model.config)  # so that evaluation leaves no trace in the model that trains
    copy.load_state_dict(model.state_dict())
    copy.to(device).eval()
    try:
        predictions = [_round_trip(copy, clip, device, copy.layout) for clip in clips]
        scores = _scores(predictions, clips)
        for layout in copy.higher.layouts if copy.higher else ():
            higher = _scores([_round_trip(copy, clip, device, layout) for clip in clips], clips)
            scores |= {f"{name}_{layout.bitrate:g}": score for name, score in higher.items()}
    except LilacError as error:  # weights that are bad for now must not end the run
        say(f"Validation failed: {error}")
        return {}, []
    return scores, predictions


def _scores(predictions: list[np.ndarray], clips: list[np.ndarray]) -> dict[str, float]:
    """A metric leaves out a clip that is too short or too quiet for it."""
    scores = defaultdict(list)
    for pair in zip(predictions, clips, strict=True):
        prediction, target = (log_mel(audio, SAMPLE_RATE, "reflect") for audio in pair)
        scores["mel_distance"].append(np.abs(prediction - target).mean())
        prediction, target = (resample(audio, SAMPLE_RATE, SCORING_RATE) for audio in pair)
        for name, kind in (("pesq", Pesq), ("stoi", Stoi)):
            with suppress(EvaluationError, ValueError):  # also where the eval extra is not installed
                scorer = kind(ScorerOptions())
                scorer.longest = SAFE_SECONDS
                score = scorer.observe_in_pieces(prediction, Reference(target, None))
                scores[name].append(score)
    return {name: float(np.mean(values)) for name, values in scores.items()}


@torch.no_grad()
def _round_trip(model: Model, clip: np.ndarray, device: torch.device, layout: Layout) -> np.ndarray:
    if layout.levels:
        codec = Codec(model).at(layout.bitrate)
        return codec.decode(codec.encode(clip)).cpu().numpy()[: len(clip)]
    audio = torch.from_numpy(np.pad(clip, (0, -len(clip) % layout.frame_size)))[None].to(device)
    values = model.analysis(audio, StreamState())  # no tokens, so no codec
    return model.decoded(values, StreamState())[0, : len(clip)].cpu().numpy()
