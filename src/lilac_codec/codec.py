"""The construction, once, for every model and every runtime.

    encode(audio)  = round(kept coordinates of analysis(audio))
    decode(tokens) = analysis⁻¹(tokens, fill(tokens))

The analysis is invertible, so `encode(decode(tokens)) == tokens` for any tokens, any weights and any fill.
"""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, BinaryIO, Generic, Literal, overload

import numpy as np

from lilac_codec.arrays import Array, concatenate, resized, to_numpy
from lilac_codec.batches import in_batches, whole_frames
from lilac_codec.concealment import Concealer
from lilac_codec.distribution import require_torch
from lilac_codec.errors import AudioError, ModelError, TokenError
from lilac_codec.inputs import as_lossy_tokens, as_padded_tokens, as_samples, as_tokens, check_sample_rate, is_clip_list
from lilac_codec.layout import SAMPLE_RATE, Layout
from lilac_codec.models.compact.extra.constants import VALUES as EXTRA_VALUES
from lilac_codec.models.sources import model_name
from lilac_codec.runtime.base import Runtime, State
from lilac_codec.runtime.loading import as_runtime, load_runtime
from lilac_codec.search.efforts import check_effort, check_live_effort
from lilac_codec.streaming import (
    PIECE_FRAMES,
    Direction,
    Result,
    StreamDecoder,
    StreamEncoder,
    decode_clips,
    encode_clips,
)

if TYPE_CHECKING:
    import torch
    from torch import Tensor

    from lilac_codec.models.base import Model


class Codec(Generic[Result]):
    """Speech to tokens and back. `load` makes one. It holds no state, so threads and streams may share it.

    It takes tensors and NumPy arrays alike. Its results are tensors on PyTorch, and NumPy arrays on ONNX Runtime.

    Args:
        model: The analysis and the fill, or a runtime that holds them.
        name: What messages call the model.
        whole: As for `load`.

    Attributes:
        sample_rate: Of decoded audio: 24000 Hz.
        frame_size: Samples in a frame: 2560.
        frame_rate: Frames a second: 9.375.
        bitrate: Bits a second of what it encodes: 750 by default.
        bitrates: All that its model has: 750, 1050, 1500 and 3000. It decodes any of them.
        layout: Also the `coordinates` in a frame, 20 by default, and the `levels` of each, 16.
        layouts: One for each of `bitrates`, with 20, 28, 40 and 80 coordinates.
        runtime: What runs the model. Its `name` is "torch" or "onnx".
    """

    sample_rate = SAMPLE_RATE

    @overload
    def __init__(self: Codec[Tensor], model: Model, name: str = "", whole: bool = False) -> None: ...
    @overload
    def __init__(self: Codec[Any], model: Runtime, name: str = "", whole: bool = False) -> None: ...
    def __init__(self, model: Model | Runtime, name: str = "", whole: bool = False) -> None:
        if not model.layout.levels:
            raise ModelError(f"{name or 'this model'} does not quantise, so it has no tokens; use a model that does")
        self.runtime, self.name, self.layout = as_runtime(model), name or model.kind, model.layout
        self.whole = whole and model.segment_frames is not None
        self.frame_size, self.frame_rate = self.layout.frame_size, self.layout.frame_rate
        self.bitrate, self.layouts = self.layout.bitrate, self.runtime.layouts
        self.bitrates = tuple(layout.bitrate for layout in self.layouts)
        self._others: dict[Layout, Codec[Result]] = {}

    def at(self, bitrate: float) -> Codec[Result]:
        """A codec that shares this one's model, and encodes at another of its `bitrates`.

        Raises:
            ModelError: The model has no such rate.
        """
        if bitrate not in self.bitrates:
            choices = ", ".join(f"{each:g}" for each in self.bitrates)
            raise ModelError(f"{self.name}: has no bitrate of {bitrate!r:.20}; choose from {choices}")
        layout = self.layouts[self.bitrates.index(bitrate)]
        if layout != self.layout and layout not in self._others:
            self._others[layout] = Codec(self.runtime.at(layout), self.name, self.whole)
        return self._others.get(layout, self)

    def of(self, coordinates: int) -> Codec[Result]:
        """As `at`, for the rate that has so many tokens in a frame.

        Raises:
            TokenError: The model has no such rate.
        """
        counts = [layout.coordinates for layout in self.layouts]
        if coordinates not in counts:
            choices = " or ".join(map(str, counts))
            raise TokenError(f"model {self.name} has {choices} tokens in a frame, not {coordinates!r:.20}")
        return self.at(self.bitrates[counts.index(coordinates)])

    @overload
    def encode(self, audio: Tensor | np.ndarray, sample_rate: int = SAMPLE_RATE, *, effort: int = 0) -> Result: ...
    @overload
    def encode(
        self, audio: list[Any] | tuple[Any, ...], sample_rate: int = SAMPLE_RATE, *, effort: int = 0
    ) -> list[Result]: ...
    def encode(self, audio: Any, sample_rate: int = SAMPLE_RATE, *, effort: int = 0) -> Result | list[Result]:
        """Turn mono audio into tokens. They are the same whatever the caller's torch settings.

        Args:
            audio: A tensor or NumPy array of floats in [-1, 1], or of int16 or int32, which are scaled. Its shape is
                `[samples]`, `[1, samples]` or `[batch, 1, samples]`. A list holds clips of any lengths.
            sample_rate: Of `audio`, in Hz. Any but 24000 is resampled.
            effort: 0 is the analysis alone. 1 searches for tokens whose decode is nearer to `audio`; those may
                differ between machines and releases, and decode anywhere. 2 and 3 stop where 1 does, since no longer
                search has gained anything. Decoded audio keeps its tokens at any effort.

        Returns:
            int64 from 0 to 15, on the codec's device: `[20, frames]`, `[1, 20, frames]` or `[batch, 20, frames]`, or
            a list for a list. A higher bitrate adds rows after those 20. The last frame is padded with silence.

        Raises:
            AudioError: The shape, type, rate or effort is wrong, or a sample is not finite.
            ModelError: An effort above 0 is asked of a codec that is not on the torch runtime.
        """
        check_sample_rate(sample_rate)
        self._check_effort(effort)
        if isinstance(audio, list | tuple):
            clips = _each(as_samples, audio)
            if effort or any(clip.ndim > 1 for clip in clips):
                return _each(lambda clip: self.encode(clip, sample_rate, effort=effort), clips)
            return self._encode_each(clips, sample_rate)
        samples = as_samples(audio)
        if samples.ndim == 1:
            return encode_clips(self._encoding(effort), samples[None], sample_rate)[0]
        if not len(samples):
            raise AudioError("the batch is empty; pass at least one clip")
        coded: list[Array] = self.encode(list(samples[:, 0]), sample_rate, effort=effort)
        return concatenate([clip[None] for clip in coded])

    def _encode_each(self, clips: list[Array], sample_rate: int) -> list[Result]:
        if not self.runtime.batches:
            return self.runtime.each(lambda clip: encode_clips(self._encoding(), clip[None], sample_rate)[0], clips)
        padded = [self.runtime.place(whole_frames(clip, sample_rate, self.layout)) for clip in clips]
        return in_batches(lambda batch: encode_clips(self._encoding(), batch, SAMPLE_RATE), padded)

    def latents(self, audio: Tensor | np.ndarray, sample_rate: int = SAMPLE_RATE) -> Result:
        """The values that `encode` rounds, for models that predict those.

        Args:
            audio: One clip, `[samples]`, of a type that `encode` takes.
            sample_rate: Of `audio`, in Hz.

        Returns:
            float32 `[values, frames]`. The compact model has 30 values at 750 b/s, and 62, 110 or 190 above.

        Raises:
            AudioError: The shape, type or rate is wrong, or a sample is not finite.
        """
        samples, direction = as_samples(audio, batched=False), replace(self._encoding(), run=self.runtime.unrounded)
        heard = samples if len(samples) else np.zeros(1, np.float32)  # so that no audio has the right count of rows
        values = encode_clips(direction, heard[None], check_sample_rate(sample_rate))[0]
        signs = 4 * (self.layout.coordinates - self.layouts[0].coordinates)
        unused = max(EXTRA_VALUES - signs, 0) * self.runtime.is_higher
        return values[: len(values) - unused, : None if len(samples) else 0]

    @overload
    def decode(self, tokens: Tensor | np.ndarray, seed: int = 0, *, lengths: Any = None) -> Result: ...
    @overload
    def decode(self, tokens: list[Any] | tuple[Any, ...], seed: int = 0, *, lengths: Any = None) -> Any: ...
    def decode(self, tokens: Any, seed: int = 0, *, lengths: Any = None) -> Result | list[Result]:
        """Turn tokens into audio that encodes to the same tokens, as long as it is kept whole.

        Args:
            tokens: Integers from 0 to 15, as a tensor, a NumPy array or nested lists: `[20, frames]` or
                `[batch, 20, frames]`, or the rows of any other of `bitrates`. A list of clips may have any lengths.
            seed: Chooses the fill's noise. It changes the samples and never the tokens.
            lengths: For a padded batch, each clip's count of frames. The padding may hold any integers and is not
                decoded: each clip sounds as it would alone, and zeros follow it.

        Returns:
            float32 at 24 kHz, on the codec's device: `[frames × 2560]` or `[batch, 1, frames × 2560]`, or a list for
            a list of clips.

        Raises:
            TokenError: The shape, type or range is wrong, or `lengths` does not fit the batch.
        """
        if is_clip_list(tokens) and lengths is None:
            clips = _each(lambda clip: as_tokens(clip, self.layouts), tokens)
            if any(clip.ndim > 2 for clip in clips):
                return _each(lambda clip: self.decode(clip, seed), clips)
            return self._decode_each(clips, seed)
        if lengths is None:
            checked, counts = as_tokens(tokens, self.layouts), None
        else:
            checked, counts = as_padded_tokens(tokens, lengths, self.layouts)
        batch = checked if checked.ndim == 3 else checked[None]
        if not len(batch):
            raise TokenError("the batch is empty; pass at least one clip")
        clips = [clip[:, :count] for clip, count in zip(batch, counts, strict=True)] if counts else list(batch)
        parts = [part[None] for part in self._decode_each(clips, seed)]
        if counts:
            parts = [resized(part, batch.shape[2] * self.frame_size) for part in parts]
        return concatenate(parts)[:, None] if checked.ndim == 3 else parts[0][0]

    def _decode_each(self, clips: list[Array], seed: int) -> list[Array]:
        if not self.runtime.batches:
            return self.runtime.decoder.each(lambda clip: decode_clips(self._decoding, clip[None], seed)[0], clips)
        return in_batches(lambda batch: decode_clips(self._decoding, batch, seed), list(map(self.runtime.place, clips)))

    def conceal(self, tokens: Any, lost: Any) -> Result:
        """Estimate lost frames from those around them. Long gaps fade to silence, and no other frame changes.

        Args:
            tokens: `[20, frames]` or `[batch, 20, frames]`, as for `decode`. Lost frames may hold any integers.
            lost: Booleans, true where a frame is lost: `[frames]`, or `[batch, frames]` for a batch.

        Returns:
            New int64 tokens of the same shape, on the codec's device.

        Raises:
            TokenError: The shape, type or range of either is wrong.
        """
        checked, mask = as_lossy_tokens(tokens, lost, self.layouts)
        concealed, lowest = to_numpy(checked), self.layouts[0].coordinates
        for clip in np.ndindex(mask.shape[:-1]):
            if mask[clip].any():
                rows = concealed[clip]
                rows[:, mask[clip]] = self.of(len(rows)).silence  # the higher rates' tokens cannot be predicted
                rows[:lowest] = self._lowest._concealer(rows[:lowest], mask[clip])
        return self.runtime.place(concealed)

    def stream_encoder(self, sample_rate: int = SAMPLE_RATE, *, effort: int = 0) -> StreamEncoder[Result]:
        """Start a stream that takes mono audio at `sample_rate` Hz in chunks, and gives the tokens of `encode`.

        Raises:
            StreamError: `effort` is above 0, which a live stream cannot keep up with.
        """
        check_live_effort(effort, "use effort 0, or give the recording to encode or encode_file")
        return StreamEncoder(self._encoding(), sample_rate)

    def stream_decoder(self, seed: int = 0, *, mixed: bool = False) -> StreamDecoder[Result]:
        """Start a stream that takes tokens in chunks, and gives the audio of `decode` with this `seed`.

        Args:
            seed: As for `decode`.
            mixed: Lets a stream that begins at the lowest rate rise later, and makes that rate as slow to decode as
                the others. A stream that begins at a higher rate may always change it.
        """
        return StreamDecoder(self._decoding, seed, self.conceal, mixed)

    def to(self, device: str | torch.device) -> Codec[Result]:
        """Move the codec to `device`, in place like a torch module, and return it. Open streams cannot follow.

        Raises:
            ModelError: The device cannot be used.
        """
        self.runtime.to(device)
        return self

    @property
    def device(self) -> torch.device:
        """Where the model runs and its results lie. Input may lie anywhere. On ONNX Runtime it is the string "cpu"."""
        return self.runtime.device

    @property
    def model(self) -> Model:
        """The PyTorch module. A codec on ONNX Runtime has none, and raises `ModelError`."""
        return self.runtime.module()

    @model.setter
    def model(self, model: Model) -> None:
        self.runtime, self._others = as_runtime(model).at(self.layout), {}

    @cached_property
    def analysis_id(self) -> bytes:
        """8 bytes that name the analysis. Codecs that share them give the same tokens and open each other's files.

        The lowest rate has its own, and all the higher ones share another.
        """
        return self.runtime.analysis_id()

    @cached_property
    def silence(self) -> np.ndarray:
        """The tokens of one frame of silence: int64 `[20, 1]`, read-only."""
        frame = to_numpy(self.encode(np.zeros(9 * self.frame_size, np.float32)))[:, 4:5]  # far from both ends
        frame.flags.writeable = False
        return frame

    @property
    def _lowest(self) -> Codec[Result]:
        return self.at(self.bitrates[0])

    @cached_property
    def _concealer(self) -> Concealer:
        return Concealer(self.analysis_id, self.runtime.meaning, self.silence)

    def _unrounded(self, audio: np.ndarray) -> np.ndarray:
        """The start of each of a batch of streams, float32 `[batch, samples]`, as `Model.unrounded` sees it."""
        runtime = self._lowest.runtime
        with runtime.running():
            return to_numpy(runtime.unrounded(runtime.place(audio), runtime.start(final=False)))

    def _check_effort(self, effort: int) -> None:
        if check_effort(effort) and self.runtime.name != "torch":
            require_torch(f"effort {effort}")
            raise ModelError(f"effort {effort} needs the torch runtime, not {self.runtime.name}; use that, or effort 0")

    def _encoding(self, effort: int = 0, searched: Callable[[float], None] | None = None) -> Direction:
        """Above effort 0 it serves one stream of one clip, and tells `searched` the seconds done."""
        analyse: Callable[[Array, Any], Array] = self.runtime.analyse
        if effort:
            from lilac_codec.search.windows import Search

            analyse = Search(self.runtime.module(read_only=True), effort, self.layout.coordinates, searched)
        lookahead = self.runtime.encoder_lookahead
        return replace(self._direction(analyse, self.frame_size, lookahead), lead=lookahead)

    @property
    def _decoding(self) -> Direction:
        runtime = self.runtime.decoder
        direction = self._direction(runtime.decode, 1, runtime.decoder_lookahead)
        return replace(direction, runtime=runtime, anticipate=runtime.anticipate)

    def _direction(self, run: Callable[[Array, State], Array], steps_per_frame: int, lookahead: int) -> Direction:
        segment = self.runtime.segment_frames
        if segment is None:
            piece, seconds = PIECE_FRAMES * steps_per_frame, lookahead / SAMPLE_RATE
        elif self.whole:
            piece, seconds = None, math.inf
        else:
            piece, seconds = segment * steps_per_frame, (segment - 1) / self.frame_rate
        return Direction(run, self.runtime, self.device, segment is None, piece, seconds, steps_per_frame)


def _each(code: Callable[[Any], Result], clips: list[Any] | tuple[Any, ...]) -> list[Result]:
    coded: list[Result] = []
    try:
        coded.extend(map(code, clips))
    except (AudioError, TokenError) as error:
        raise type(error)(f"clip {len(coded)} of the list: {error}") from None
    return coded


@overload
def load(
    model: str | os.PathLike[str] | BinaryIO = "compact",
    device: str | torch.device | None = None,
    *,
    bitrate: float | None = None,
    whole: bool = False,
    limits: bool = True,
    runtime: Literal["torch"] | None = None,
) -> Codec[Tensor]: ...
@overload
def load(
    model: str | os.PathLike[str] | BinaryIO = "compact",
    device: str | torch.device | None = None,
    *,
    bitrate: float | None = None,
    whole: bool = False,
    limits: bool = True,
    runtime: str,
) -> Codec[Any]: ...
def load(
    model: str | os.PathLike[str] | BinaryIO = "compact",
    device: str | torch.device | None = None,
    *,
    bitrate: float | None = None,
    whole: bool = False,
    limits: bool = True,
    runtime: str | None = None,
) -> Codec[Any]:
    """Load a model and return its codec.

    Args:
        model: "compact" (bundled), "published" (downloaded), a weights file or binary file object, a folder from
            `lilac train` or `lilac export`, or a hub repository.
        device: "cpu" by default, whatever torch's default device; or "cuda", "cuda:1", "mps".
        bitrate: Bits a second at which to encode: 750, the default, 1050, 1500 or 3000 for "compact".
        whole: Code audio of any length in one piece, where the model would cut it into one-minute segments.
        limits: False lifts the limits on the widths and depths that a model file may claim.
        runtime: "torch" gives tensors. So does the default, which on a CPU has ONNX Runtime decode "compact" until
            you take `codec.model`. "onnx" gives NumPy arrays and starts sooner; it takes "compact" or an exported
            folder, on the CPU, and is the default in `lilac-codec-lite`. "auto" is "onnx" wherever that applies, as
            on the command line.

    Raises:
        ModelError: The model cannot be found or read, is damaged or too large, or the bitrate, device or runtime cannot
            be used.
    """
    codec = Codec(load_runtime(model, device, runtime, limits=limits), model_name(model), whole)
    return codec if bitrate is None else codec.at(bitrate)
