"""Clips to a padded batch."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
from transformers import BatchFeature, EncodecFeatureExtractor

from lilac_codec.arrays import to_numpy
from lilac_codec.errors import AudioError
from lilac_codec.inputs import as_samples


class LilacFeatureExtractor(EncodecFeatureExtractor):
    """EnCodec's extractor, whose defaults are 24 kHz and mono, taking the input that `Codec.encode` takes.

    Left to itself, it would pass int16 samples on unscaled, and mistake a list of tensors for one clip.
    """

    def __call__(self, raw_audio: Any, *args: Any, **kwargs: Any) -> BatchFeature:  # type: ignore[override]
        """One clip or a list of them to `input_values`, `[batch, 1, samples]`, and `padding_mask`, `[batch, samples]`.

        The other arguments are EnCodec's: `padding`, `truncation`, `max_length`, `return_tensors`, `sampling_rate`.
        """
        if (rate := kwargs.get("sampling_rate")) not in (None, self.sampling_rate):
            raise AudioError(
                f"the sample rate is {rate!r}; resample to {self.sampling_rate} Hz, or use `model.codec.encode`, "
                "which takes any rate"
            )
        many = isinstance(raw_audio, list | tuple) and not (raw_audio and isinstance(raw_audio[0], Real))
        clips: list[np.ndarray] = []
        for audio in raw_audio if many else [raw_audio]:
            samples = to_numpy(as_samples(_as_array(audio)))
            clips.extend([samples] if samples.ndim == 1 else samples[:, 0])
        if not clips:
            raise AudioError("the batch is empty; pass at least one clip")
        return super().__call__(clips, *args, **kwargs)


def _as_array(audio: Any) -> Any:
    try:
        return np.asarray(audio) if isinstance(audio, list | tuple) else audio
    except ValueError:
        raise AudioError("a clip holds lists of different lengths; pass each clip as one list of samples") from None
