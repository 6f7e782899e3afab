"""Coding a chunk at a time. A whole clip is a stream of one chunk, so both run this code."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
import soxr

from lilac_codec.arrays import Array, concatenate, contiguous, copied, resized, to_numpy
from lilac_codec.concealment import FUTURE, PAST
from lilac_codec.errors import StreamError, TokenError
from lilac_codec.inputs import as_lossy_tokens, as_samples, as_tokens, check_sample_rate
from lilac_codec.layout import ABSENT, SAMPLE_RATE, resampled_length
from lilac_codec.runtime.base import Runtime, State

# A local model takes long input in pieces of this many frames, which bounds memory and keeps work in the cache.
PIECE_FRAMES = 160

# How far soxr's filter reaches ahead before it is below float32's precision, in samples at the lower of the two rates.
_FILTER_REACH = 100

Result = TypeVar("Result")  # the kind of array that a runtime gives


@dataclass(frozen=True)
class Direction:
    """Encoding or decoding, as a stream needs to know it. Time is axis 1, and counted in input steps."""

    run: Callable[[Array, State], Array]
    runtime: Runtime
    device: Any  # where the runtime was when the stream began
    local: bool  # context is carried from piece to piece; otherwise each piece is a clip of its own
    piece: int | None  # None: everything at once
    lookahead: float  # seconds
    frame: int
    lead: int = 0  # what a local model needs of the next frame before it starts on this one
    anticipate: Callable[[Array, State], Array] | None = None  # like `run`, for input that may yet change


class _Pieces:
    """Cuts chunks of any size into the pieces that the model runs on."""

    def __init__(self, direction: Direction, seed: int = 0) -> None:
        self.direction, self.state = direction, direction.runtime.start(final=False, seed=seed)
        self.waiting: list[Array] = []
        self.steps_waiting = 0
        self.begun = False

    def copy(self) -> _Pieces:
        twin = copy.copy(self)
        twin.state, twin.waiting = self.state.fork(), list(self.waiting)
        return twin

    def check_open(self) -> None:
        if self.state.final:
            raise StreamError("this stream was flushed; ask the codec for a new one")
        if self.direction.runtime.device != self.direction.device:
            raise StreamError("the codec has moved to another device since this stream began; ask it for a new one")

    def feed(self, chunk: Array, final: bool) -> list[Array]:
        with self.direction.runtime.running():
            chunk = self.direction.runtime.place(chunk)
            self.waiting.append(chunk if final else copied(chunk))  # the caller may reuse its buffer
            self.steps_waiting += chunk.shape[1]
            outputs = self._carry_on(final) if self.direction.local else self._segment(final)
        self.state.final = final
        return outputs

    def anticipate(self, guesses: Array) -> Array:
        assert self.direction.anticipate
        with self.direction.runtime.running():
            return self.direction.anticipate(guesses, self.state)

    def _carry_on(self, final: bool) -> list[Array]:
        frame, lead = self.direction.frame, 0 if self.begun else self.direction.lead
        frames = (self.steps_waiting - lead) // frame
        if not (self.begun or self.steps_waiting) or (frames < 1 and not final):
            return []
        ready = self._take(self.steps_waiting if final else lead + frames * frame)
        self.begun = True
        pieces, outputs = _split(ready, self.direction.piece), []
        for piece in pieces:
            self.state.final = final and piece is pieces[-1]
            outputs.append(self.direction.run(piece, self.state))
        return outputs

    def _segment(self, final: bool) -> list[Array]:
        size = self.direction.piece or (self.steps_waiting if final else 0)
        ready = self.steps_waiting if final else size and self.steps_waiting // size * size
        if not ready:
            return []
        run, start = self.direction.run, self.direction.runtime.start
        return [run(piece, start(seed=self.state.seed)) for piece in _split(self._take(ready), size)]

    def _take(self, steps: int) -> Array:
        joined = concatenate(self.waiting, 1) if len(self.waiting) > 1 else self.waiting[0]
        self.waiting, self.steps_waiting = [joined[:, steps:]], self.steps_waiting - steps
        return joined[:, :steps]


def _split(steps: Array, size: int | None) -> list[Array]:
    """Always one piece or more, since a stream's last may be empty."""
    length = max(steps.shape[1], 1)
    return [steps[:, start : start + (size or length)] for start in range(0, length, size or length)]


class _Resampler:
    """`[clips, samples]` at any rate to 24 kHz."""

    def __init__(self, rate: int, clips: int, frame_size: int, lead: int) -> None:
        self.rate, self.frame_size, self.lead = rate, frame_size, lead
        self.stream: soxr.ResampleStream | None = None
        self.made = self.given = 0  # where soxr's output has got to, and ours
        self.recent, self.recent_second = np.zeros((0, clips), np.float32), 0  # the input from that second on

    def copy(self) -> _Resampler:
        """soxr's state cannot be copied, so both go on from the recent input, and so stay equal to the bit."""
        self.stream = None
        return copy.copy(self)

    def feed(self, chunk: np.ndarray, taken: int, final: bool) -> np.ndarray:
        samples = chunk.T
        self.recent = np.concatenate([self.recent, samples])
        if self.stream is None:
            self.stream = soxr.ResampleStream(self.rate, SAMPLE_RATE, len(chunk), dtype="float32")
            samples, self.made = self.recent, self.recent_second * SAMPLE_RATE
        resampled = self.stream.resample_chunk(np.ascontiguousarray(samples), last=final)
        out = resampled[max(self.given - self.made, 0) :].T
        self.made += len(resampled)
        if final:
            out = resized(out, max(resampled_length(taken, self.rate, SAMPLE_RATE, self.frame_size) - self.given, 0))
        self.given += out.shape[1]
        # The two rates' samples coincide at whole seconds, and a second is longer than the filter.
        second = max(self.given // SAMPLE_RATE - 1, 0)
        self.recent, self.recent_second = self.recent[(second - self.recent_second) * self.rate :], second
        live = not final and len(chunk.T) < self.rate
        return np.concatenate([out, self._withheld(taken)], 1) if live else out

    def _withheld(self, taken: int) -> np.ndarray:
        """soxr works in blocks of up to 80 ms. Where one holds back a frame, its samples are made separately."""
        settled = taken * SAMPLE_RATE // self.rate - _FILTER_REACH * SAMPLE_RATE // min(self.rate, SAMPLE_RATE)
        frames_end = settled - (settled - self.lead) % self.frame_size
        if frames_end <= self.given:
            return self.recent[:0].T
        start = self.recent_second * SAMPLE_RATE
        out = soxr.resample(self.recent, self.rate, SAMPLE_RATE)[self.given - start : frames_end - start]
        self.given = frames_end
        return out.T


_Self = TypeVar("_Self", bound="_Stream")


class _Stream:
    _pieces: _Pieces
    _resampler: _Resampler | None = None

    def copy(self: _Self) -> _Self:
        """An independent stream that goes on from here with the same output. The two share the model.

        `copy.copy` and `copy.deepcopy` do the same.
        """
        twin = object.__new__(type(self))
        vars(twin).update(
            vars(self), _pieces=self._pieces.copy(), _resampler=self._resampler and self._resampler.copy()
        )
        return twin

    def __copy__(self: _Self) -> _Self:
        return self.copy()

    def __deepcopy__(self: _Self, memo: object) -> _Self:
        return self.copy()


class StreamEncoder(_Stream, Generic[Result]):
    """Samples in, tokens out. Made by `Codec.stream_encoder`; each serves one stream, and `copy()` forks it.

    `lookahead` is how many seconds of 24 kHz audio must follow a frame before its tokens come out.
    `samples` counts the 24 kHz samples taken so far: after `flush`, the true length of the clip.
    """

    def __init__(self, direction: Direction, sample_rate: int = SAMPLE_RATE, clips: int = 1) -> None:
        rate = check_sample_rate(sample_rate)
        self.lookahead = direction.lookahead
        self.samples = 0
        self._direction, self._pieces, self._taken = direction, _Pieces(direction), 0
        if rate != SAMPLE_RATE:
            self._resampler = _Resampler(rate, clips, direction.runtime.layout.frame_size, direction.lead)

    def push(self, chunk: Any) -> Result:
        """Take the next samples, and return the tokens that are ready: int64 `[20, frames]`, perhaps of no frames.

        Args:
            chunk: `[samples]` of any length, of a type that `Codec.encode` takes. The caller may reuse it at once.

        Raises:
            AudioError: The chunk is refused. The stream is as it was, and can go on.
            StreamError: The stream was flushed.
        """
        return self._feed(as_samples(chunk, batched=False, start=self._taken)[None], final=False)[0]

    def flush(self) -> Result:
        """End the stream: pad the last frame with silence and return the remaining tokens, `[20, frames]`."""
        return self._feed(np.zeros((1, 0), np.float32), final=True)[0]

    def _feed(self, audio: Array, final: bool) -> Array:
        self._pieces.check_open()
        runtime, layout = self._direction.runtime, self._direction.runtime.layout
        self._taken += audio.shape[1]
        if self._resampler:
            audio = self._resampler.feed(to_numpy(audio), self._taken, final)
        self.samples += audio.shape[1]
        if final:
            audio = resized(audio, audio.shape[1] + -self.samples % layout.frame_size)
        nothing = runtime.place(np.zeros((len(audio), 0, layout.coordinates), np.int64))
        return contiguous(concatenate(self._pieces.feed(audio, final) or [nothing], 1).swapaxes(1, 2))


class StreamDecoder(_Stream, Generic[Result]):
    """Tokens in, 24 kHz samples out. Made by `Codec.stream_decoder`; each serves one stream, and `copy()` forks it.

    `lookahead` is how many seconds of tokens must follow a sample's frame before that sample comes out.
    """

    def __init__(
        self,
        direction: Direction,
        seed: int = 0,
        conceal: Callable[[Array, np.ndarray], Array] | None = None,
        mixed: bool = False,
    ) -> None:
        self.lookahead = direction.lookahead
        self._direction, self._pieces, self._conceal = direction, _Pieces(direction, seed), conceal
        # The frames that concealment may still need. The last `_unsettled` wait for what follows a lost one.
        self._recent = direction.runtime.place(np.zeros((direction.runtime.layouts[-mixed].coordinates, 0), np.int64))
        self._lost, self._unsettled = np.zeros(0, bool), 0

    def push(self, chunk: Any, lost: Any = None) -> Result:
        """Take the next frames, and return the audio that is ready: float32 `[samples]`, perhaps of no samples.

        Args:
            chunk: `[20, frames]` of any length and any of the codec's rates, as a tensor, a NumPy array or nested
                lists. The rate may change from chunk to chunk; see `mixed` in `Codec.stream_decoder`.
            lost: `[frames]` booleans, true where a frame is lost. It gets the tokens that `Codec.conceal` would give
                it in the whole clip, and no sample comes later for that.

        Raises:
            TokenError: The chunk is refused. The stream is as it was, and can go on.
            StreamError: The stream was flushed.
        """
        runtime = self._direction.runtime
        if lost is None:
            tokens = as_tokens(chunk, runtime.layouts, batched=False)
            lost = np.zeros(tokens.shape[1], bool)
        else:
            tokens, lost = as_lossy_tokens(chunk, lost, runtime.layouts, batched=False)
        if not len(lost):  # an empty chunk does not settle the stream's rate
            self._pieces.check_open()
            return runtime.place(np.zeros(0, np.float32))
        if len(tokens) > runtime.layouts[0].coordinates:
            if len(self._lost) and len(self._recent) < len(tokens):
                raise TokenError("this stream began at the lowest rate; to let it rise, use stream_decoder(mixed=True)")
            self._recent = _widened(self._recent, runtime)
            if lost.any():  # for the higher rates' tokens, which follow from no other frame
                assert self._conceal
                tokens = self._conceal(tokens, lost)
        return self._play(_widened(tokens, runtime) if runtime.are_higher(self._recent.T) else tokens, lost, False)

    def flush(self) -> Result:
        """End the stream and return the remaining `[samples]`, which complete the last frame."""
        return self._play(self._recent[:, :0], self._lost[:0], final=True)

    def _play(self, chunk: Array, lost: np.ndarray, final: bool) -> Array:
        self._pieces.check_open()
        start = len(self._lost) - self._unsettled
        tokens = concatenate([self._recent, self._direction.runtime.place(chunk)], 1)
        lost = np.concatenate([self._lost, lost])
        self._recent, self._lost = tokens[:, -PAST - FUTURE :], lost[-PAST - FUTURE :]
        if lost[start:].any():
            assert self._conceal
            lowest = self._direction.runtime.layouts[0].coordinates
            tokens = concatenate([self._conceal(tokens[:lowest], lost), tokens[lowest:]])
        # An estimate changes until FUTURE more frames have come. Until then only the fill of earlier frames sees it.
        newest = lost[-FUTURE:]
        self._unsettled = len(newest) - int(newest.argmax()) if newest.any() and self._direction.local else 0
        stop = len(lost) - (0 if final else self._unsettled)
        audio = self._feed(tokens[None, :, start:stop], final)
        if stop < len(lost):
            audio = concatenate([audio, self._pieces.anticipate(tokens.T[None, stop:])], 1)
        return audio[0]

    def _feed(self, tokens: Array, final: bool) -> Array:
        self._pieces.check_open()
        nothing = self._direction.runtime.place(np.zeros((len(tokens), 0), np.float32))
        return concatenate([nothing, *self._pieces.feed(tokens.swapaxes(1, 2), final)], 1)


def _widened(tokens: Array, runtime: Runtime) -> Array:
    """`[..., coordinates, frames]`, with `ABSENT` tokens up to the count of the highest rate."""
    *batch, rows, frames = tokens.shape
    absent = np.full((*batch, runtime.layouts[-1].coordinates - rows, frames), ABSENT, np.int64)
    return concatenate([runtime.place(tokens), runtime.place(absent)], -2)


def encode_clips(direction: Direction, audio: Array, sample_rate: int) -> Array:
    """Checked `[clips, samples]` to `[clips, coordinates, frames]`."""
    return StreamEncoder(direction, sample_rate, len(audio))._feed(audio, final=True)


def decode_clips(direction: Direction, tokens: Array, seed: int) -> Array:
    """Checked `[clips, coordinates, frames]` to `[clips, samples]`."""
    runtime = direction.runtime
    tokens = _widened(tokens, runtime) if runtime.are_higher(tokens.swapaxes(1, 2)) else runtime.place(tokens)
    return StreamDecoder(direction, seed)._feed(tokens, final=True)
