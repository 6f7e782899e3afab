"""LILAC's models: as they are, searching, or with a part taken away (the rounding, the fill's guess, the guarantee)."""

from __future__ import annotations

import re
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import lilac_codec
from lilac_codec.codec import Codec
from lilac_codec.errors import EvaluationError
from lilac_codec.evaluation.codecs import compact
from lilac_codec.evaluation.codecs.oracle import fitted_fill
from lilac_codec.evaluation.identity import digest, file_digest, weights_digest
from lilac_codec.evaluation.optional import usable_device
from lilac_codec.evaluation.signals import fit
from lilac_codec.layout import SAMPLE_RATE
from lilac_codec.models.base import Model
from lilac_codec.models.compact import CompactModel
from lilac_codec.models.loading import load_model, model_name
from lilac_codec.models.state import StreamState
from lilac_codec.quantizer import to_tokens, to_values

_ORACLE_STEPS = 100


def check_variant(text: str) -> str:
    if not re.fullmatch(r"effort-[1-3]|unquantised|free|oracle(-[1-9]\d*)?", text):
        raise EvaluationError(f"--variant {text}: no such variant; use effort-1, unquantised, free or oracle[-STEPS]")
    return text


def load_lilac(source: str, variant: str, bitrate: int | None, device: str, whole: bool, limits: bool) -> Any:
    """A model that does not quantise is its own unquantised variant."""
    target, (kind, _, steps) = usable_device(device), variant.partition("-")
    with torch.inference_mode(False):  # decoding may take a gradient
        model = load_model(source, limits=limits).to(target)
    if kind and not model.layout.levels:
        raise EvaluationError("it does not quantise, so it has no variants; leave out --variant")
    rated = Codec(model, model_name(source), whole) if model.layout.levels or bitrate is not None else None
    if rated and bitrate is not None:
        rated = rated.at(bitrate)
        if kind not in ("", "effort") and rated.bitrate != rated.bitrates[0]:
            raise EvaluationError(f"the variant {variant} is of the lowest bitrate alone; leave out the bitrate")
    codec: Any
    if kind == "oracle":
        codec = Oracle(model, int(steps or _ORACLE_STEPS))
    elif kind == "free":
        codec = Unprojected(model)
    elif kind == "unquantised" or not rated:
        codec = Unquantised(model)
    else:
        codec = Lilac(rated, int(steps or 0))
    # In a checkout the code can change the audio while the weights and the version stay.
    package = Path(lilac_codec.__file__).parent
    files = [
        *package.glob("*.py"),
        *package.glob("models/**/*.py"),
        *(package.glob("search/*.py") if kind == "effort" else ()),
        *(Path(__file__).parent.glob("*.py") if kind else ()),
    ]
    code = list(map(file_digest, sorted(files)))
    codec.identity = digest(repr(model.config), variant, rated and rated.bitrate, whole, weights_digest(model), code)
    return codec


class Lilac:
    def __init__(self, codec: Codec, effort: int = 0) -> None:
        self.encode, self.decode = partial(codec.encode, effort=effort), codec.decode
        self.sample_rate, self.bitrate, self.codebook_size = codec.sample_rate, codec.bitrate, codec.layout.levels


class Encoded(NamedTuple):
    audio: Tensor  # [1, samples], in whole frames
    coordinates: Tensor  # [1, frames, coordinates], before rounding


class _Variant:
    """Codes each clip in one piece."""

    sample_rate = SAMPLE_RATE

    def __init__(self, model: Model) -> None:
        self._model = model.requires_grad_(False)

    def encode(self, audio: np.ndarray) -> Encoded:
        layout, device = self._model.layout, next(self._model.parameters()).device
        samples = torch.from_numpy(fit(audio, layout.frames(len(audio)) * layout.frame_size))[None].to(device)
        return Encoded(samples, self._model.analysis(samples, StreamState()))

    def tokens(self, encoded: Encoded) -> Tensor | None:
        return to_tokens(encoded.coordinates[0].T, self._model.layout.levels)

    def _values(self, encoded: Encoded) -> Tensor:
        levels = self._model.layout.levels
        return to_values(to_tokens(encoded.coordinates, levels), levels)


class Unquantised(_Variant):
    def tokens(self, encoded: Encoded) -> None:
        return None

    def decode(self, encoded: Encoded) -> Tensor:
        model, values = self._model, encoded.coordinates
        if isinstance(model, CompactModel):
            return compact.unquantised(model, encoded.audio)
        if model.layout.levels:  # it has only ever met values within the quantiser's range
            values = (values * model.config.radius).clamp(-1, 1)
        return model.synthesis.inverse(values, model.fill(values, StreamState()), StreamState())


class Unprojected(_Variant):
    """A decoder of the same tokens that owes the encoder nothing."""

    def __init__(self, model: Model) -> None:
        if not isinstance(model, CompactModel):
            raise EvaluationError("this model's free decoder must be trained; see the recipe paper-free-decoder")
        super().__init__(model)
        self._compact, self.codebook_size = model, model.layout.levels

    def decode(self, encoded: Encoded) -> Tensor:
        return compact.unprojected(self._compact, self._values(encoded))


class Oracle(_Variant):
    """Keeps the tokens, but its decoder sees the original. So it has no bitrate."""

    def __init__(self, model: Model, steps: int) -> None:
        if getattr(model.config, "free_decoder", False):
            raise EvaluationError("a free decoder has no fill to fit; leave out --variant oracle")
        super().__init__(model)
        self._steps = steps

    def decode(self, encoded: Encoded) -> Tensor:
        values = self._values(encoded)
        filled = fitted_fill(self._model, values, encoded.audio, self._steps)
        return self._model.synthesis.inverse(values, filled, StreamState())
