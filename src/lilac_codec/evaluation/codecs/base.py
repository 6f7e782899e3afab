"""The one interface behind which every codec is measured."""

from __future__ import annotations

import math
from typing import Any, Protocol

import numpy as np
import torch

from lilac_codec.errors import EvaluationError


class AnyCodec(Protocol):
    """What a codec must have. `Baseline` reads these too, where they exist:

    `bits(encoded)` or `codebook_size`, to count bits; `bitrate`; `delay`, in samples; `tokens(encoded)`, if what
    `encode` returns is not the tokens themselves, giving None if there are none; `field_bits`, the widths of the fields
    in a frame of bytes; and `identity`, a text that changes whenever the results would.
    """

    @property
    def sample_rate(self) -> int: ...

    def encode(self, audio: np.ndarray, /) -> Any:
        """From float32 `[samples]` to an array `[..., frames]`, a list of such arrays, or bytes."""

    def decode(self, encoded: Any, /) -> Any:
        """From what `encode` returned to mono samples, as an array or a tensor."""


class Baseline:
    """A codec with its inputs and outputs brought to one form, and its delay taken off."""

    def __init__(self, codec: AnyCodec, identity: str) -> None:
        self._codec = codec
        self.identity = identity
        self.sample_rate = int(codec.sample_rate)
        self._delay = int(getattr(codec, "delay", 0))
        self.codebook_size = getattr(codec, "codebook_size", None)
        self.field_bits = tuple(getattr(codec, "field_bits", ()))
        bitrate = getattr(codec, "bitrate", None)
        self.nominal_bitrate = None if bitrate is None else float(bitrate)

    @torch.no_grad()
    def encode(self, audio: np.ndarray) -> Any:
        # The padding pushes the end of the clip through the delay. It also copies, so a codec may work in place.
        return self._codec.encode(np.pad(audio, (0, self._delay)))

    @torch.no_grad()
    def decode(self, encoded: Any) -> np.ndarray:
        audio = _array(self._codec.decode(encoded))
        if audio.dtype.kind == "i" and audio.dtype.itemsize <= 4:
            audio = audio / -float(np.iinfo(audio.dtype).min)
        if audio.dtype.kind != "f" or audio.squeeze().ndim != 1:
            raise EvaluationError(f"decode gave {audio.dtype} {list(audio.shape)}; it must give mono float samples")
        if not np.isfinite(audio).all():
            raise EvaluationError("decode gave samples that are not finite")
        return audio.squeeze()[self._delay :].astype(np.float32)

    def streams(self, encoded: Any) -> list[np.ma.MaskedArray]:
        """The tokens as one sequence a codebook. Masked places hold no token."""
        tokens = self._codec.tokens(encoded) if hasattr(self._codec, "tokens") else encoded
        if tokens is None and encoded is not None:
            return []
        if isinstance(tokens, bytes | bytearray):
            tokens = np.frombuffer(tokens, np.uint8)
        nested = isinstance(tokens, list | tuple) and not all(np.isscalar(part) for part in tokens)
        arrays = [_array(part) for part in tokens] if nested else [_array(tokens)]
        if not arrays or any(array.dtype.kind not in "biuf" or not array.size or not array.ndim for array in arrays):
            raise EvaluationError("encode must give an array of tokens, a list of such arrays, or bytes")
        return [np.ma.array(row, copy=True) for array in arrays for row in array.reshape(-1, array.shape[-1])]

    def bits(self, encoded: Any) -> float | None:
        """The size of the payload, if the codec tells enough to count it."""
        if hasattr(self._codec, "bits"):
            return float(self._codec.bits(encoded))
        if isinstance(encoded, bytes | bytearray):
            return 8.0 * len(encoded)
        if size := getattr(self._codec, "codebook_size", None):
            return sum(int(stream.count()) for stream in self.streams(encoded)) * math.log2(size)
        return None


def _array(values: Any) -> np.ndarray:
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu()
        return (values.float() if values.is_floating_point() else values).numpy()
    return np.asanyarray(values)
