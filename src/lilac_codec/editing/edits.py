"""Cuts, pauses, muting, gain and pitch on tokens. Any tokens are valid, so the result keeps the guarantee."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from lilac_codec.arrays import to_numpy
from lilac_codec.bitstream.tokens import check_size
from lilac_codec.editing.quieting import steadied
from lilac_codec.errors import EditError, ModelError
from lilac_codec.inputs import as_tokens
from lilac_codec.layout import SAMPLE_RATE, Layout

if TYPE_CHECKING:
    from lilac_codec.codec import Codec

_LONGEST_PAUSE = 3600  # seconds
_NEAR_ENOUGH = 10  # dB by which a span may miss its gain: the level token's widest step is 9
_QUIETEST = -77  # dBFS, at which a frame with the lowest level token decodes
_SHOWN = 0.0005  # times are shown to the millisecond, and one that is typed back must not count as another


@dataclass(frozen=True)
class Cut:
    """Remove the seconds from `start` to `end`; None is the clip's end."""

    start: float
    end: float | None = None


@dataclass(frozen=True)
class Pause:
    """Insert `seconds` of silence, `at` seconds into the input."""

    at: float
    seconds: float


@dataclass(frozen=True)
class Mute:
    """Put silence in place of every frame that the seconds from `start` to `end` touch; None is the clip's end."""

    start: float
    end: float | None = None


@dataclass(frozen=True)
class Gain:
    """Change the level by `decibels`, from `start` to `end` in seconds; by default in the whole clip.

    A frame that becomes too faint for 16-bit samples to keep its tokens gets those of a recording at its new level.
    """

    decibels: float
    start: float = 0.0
    end: float | None = None


@dataclass(frozen=True)
class Pitch:
    """Change the pitch by `cents` (100 a semitone), from `start` to `end` in seconds; by default in the whole clip."""

    cents: float
    start: float = 0.0
    end: float | None = None


Edit = Cut | Pause | Mute | Gain | Pitch


@dataclass(frozen=True)
class Edited:
    """What `edit_tokens` made.

    Attributes:
        tokens: A new int64 NumPy array, `[count, frames]`, at the bitrate that was given.
        samples: The true length at 24 kHz, for `write_tokens`.
        notes: A line for each time that was rounded to a frame.
        warnings: A line for a gain or pitch that hit the end of its range, or that changed no token.
    """

    tokens: np.ndarray
    samples: int
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def edit_tokens(
    codec: Codec, tokens: Any, edits: Sequence[Edit], *, samples: int | None = None, limits: bool = True
) -> Edited:
    """Apply edits to one clip. Frames outside them stay identical.

    Args:
        codec: The codec that gives the tokens their meaning.
        tokens: `[count, frames]` at any of the model's bitrates, as for `Codec.decode`.
        edits: Each a `Cut`, `Pause`, `Mute`, `Gain` or `Pitch`, in any order: all times refer to the input, and are
            rounded to frame edges. Gains that overlap add up, and so do pitches.
        samples: The clip's true length at 24 kHz. Whole frames by default.
        limits: False lifts the limits on the result's duration and number of tokens.

    Raises:
        EditError: A span is reversed, outside the clip or holds no frame; a number is not finite; the level token
            cannot come within 10 dB of a gain; or the result is beyond a limit.
        ModelError: The model's tokens hold no level or pitch to change.
    """
    edited = to_numpy(as_tokens(tokens, codec.layouts, batched=False))
    codec = codec.of(len(edited))
    clock = _Clock(codec.layout, edited.shape[1], samples)
    kept, pauses = np.ones(clock.frames, bool), np.zeros(clock.frames + 1, int)
    muted, (decibels, cents) = ~kept, np.zeros((2, clock.frames))
    gains: list[tuple[Gain, slice]] = []
    for edit in edits:
        if isinstance(edit, Gain | Pitch) and not codec.runtime.meaning:
            lacks = f"model {codec.name} cannot change {type(edit).__name__.lower()}: its tokens hold no level or pitch"
            raise ModelError(f"{lacks}; edit the decoded audio, or use the compact model")
        match edit:
            case Cut():
                kept[clock.span("cut", edit.start, edit.end)] = False
            case Pause():
                pauses[clock.edge("pause", edit.at)] += clock.duration("pause", edit.seconds)
            case Mute():
                muted[clock.span("mute", edit.start, edit.end, outwards=True)] = True
            case Gain():
                gains.append((edit, span := clock.span("gain", edit.start, edit.end)))
                decibels[span] += _finite("gain", edit.decibels)
            case Pitch():
                cents[clock.span("pitch", edit.start, edit.end)] += _finite("pitch", edit.cents)
            case _:
                raise EditError(f"{edit!r:.40} is no edit; pass a list of Cut, Pause, Mute, Gain or Pitch")
    if clock.frames and not (kept.any() or pauses.any()):
        raise EditError("the cuts leave nothing of the clip; cut less")
    if limits:
        check_size(int(kept.sum() + pauses.sum()), codec.layout, "the edited clip", EditError)

    warnings: list[str] = []
    decibels, cents = decibels * (kept & ~muted), cents * (kept & ~muted)
    edited = np.where(muted, codec.silence, edited)
    if (meaning := codec.runtime.meaning) and cents.any():
        edited = _changed("pitch", meaning.with_pitch, edited, cents, clock, warnings)
    if meaning and decibels.any():
        gained = _changed("gain", meaning.with_gain, edited, decibels, clock, warnings)
        levels = np.stack([was := meaning.decibels(edited), was + decibels, meaning.decibels(gained).clip(_QUIETEST)])
        sounding = kept & (was > meaning.decibels(codec.silence))
        for gain, span in gains:
            _check_reach(gain, *levels[:, span][:, sounding[span]])
        edited = steadied(codec, edited, gained, decibels)
    places = np.repeat(np.cumsum([0, *kept]), pauses)
    edited = np.insert(edited[:, kept], places, codec.silence, 1) if len(places) else edited[:, kept]
    padding = clock.frames * codec.frame_size - clock.samples if kept[-1:].any() and not pauses[-1] else 0
    return Edited(edited, edited.shape[1] * codec.frame_size - padding, tuple(clock.notes), tuple(warnings))


def join_tokens(codec: Codec, clips: Sequence[Any], *, limits: bool = True) -> np.ndarray:
    """Put clips one after another, as int64 `[count, frames]`. Each keeps its whole last frame.

    Args:
        codec: The codec that gives the tokens their meaning.
        clips: Each `[count, frames]`, as for `Codec.decode`, and all at one of the model's bitrates.
        limits: False lifts the limits on the result's duration and number of tokens.

    Raises:
        EditError: The clips differ in bitrate, or the result is beyond a limit.
    """
    parts: list[np.ndarray] = []
    frames = 0
    for clip in clips:
        tokens = to_numpy(as_tokens(clip, codec.layouts, batched=False))
        if parts and len(tokens) != len(parts[0]):
            counts = f"{len(parts[0])} and {len(tokens)} tokens a frame"
            raise EditError(
                f"the clips have {counts}; lower all to one rate, as in clip[:{min(len(parts[0]), len(tokens))}]"
            )
        codec = codec.of(len(tokens))
        if limits:
            check_size(frames := frames + tokens.shape[1], codec.layout, "the joined clip", EditError)
        parts.append(tokens)
    return np.concatenate([np.zeros((codec.layout.coordinates, 0), np.int64), *parts], 1)


def _check_reach(gain: Gain, before: np.ndarray, wanted: np.ndarray, after: np.ndarray) -> None:
    """Refuse a gain that its span's power would miss by far. The arrays are levels in dB, of frames with sound."""
    if not len(before):
        return
    scale = math.log(10) / 10
    was, asked, reached = (np.logaddexp.reduce(scale * levels) / scale for levels in (before, wanted, after))
    if abs(reached - asked) > _NEAR_ENOUGH:
        reach = f"the level token can change this speech by {reached - was:+.0f} dB, and not by {asked - was:+.3g}"
        remedy = "ask for less" + ", or silence it with --mute (Mute in Python)" * bool(asked < reached)
        raise EditError(f"gain {gain.decibels:g}: {reach}; {remedy}")


def _finite(name: str, number: float) -> float:
    if not math.isfinite(number):
        raise EditError(f"{name}: {number} is not finite; give a number")
    return number


def _changed(
    name: str,
    change: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]],
    tokens: np.ndarray,
    amounts: np.ndarray,
    clock: _Clock,
    warnings: list[str],
) -> np.ndarray:
    changed, at_limit = change(tokens, amounts)
    if at_limit.any():
        where = f"{at_limit.sum()} of {np.count_nonzero(amounts)} frames, first at {clock.time(at_limit.argmax())}"
        warnings.append(f"{name}: hit the end of its range in {where}; they changed less than asked")
    elif amounts.any() and (changed == tokens).all():
        warnings.append(f"{name}: changed no token; it is under half a step, or the span holds no speech")
    return changed


class _Clock:
    """Turns seconds into frames of one clip, and notes what it rounds."""

    def __init__(self, layout: Layout, frames: int, samples: int | None) -> None:
        self.rate, self.frames = layout.frame_rate, frames
        self.samples = frames * layout.frame_size if samples is None else samples
        self.notes: list[str] = []
        if layout.frames(self.samples) != frames:
            raise EditError(f"samples={samples} is not {frames} frames; pass the clip's length at 24 kHz")

    def time(self, frames: int | np.integer) -> str:
        return f"{frames / self.rate:.3f} s"

    def edge(self, name: str, seconds: float, to_whole: Callable[[float], int] = round) -> int:
        # `lilac info` gives the length to a hundredth of a second, which must do as the end.
        length = self.samples / SAMPLE_RATE
        if not 0 <= _finite(name, seconds) <= self.frames / self.rate + 0.005:
            raise EditError(f"{name}: {seconds:g} s is outside the clip; give a time from 0 to {length:.3f}")
        edge = round(seconds * self.rate)
        if seconds > max(length - 0.005, 0):
            edge = self.frames
        elif abs(edge / self.rate - seconds) > _SHOWN:
            edge = to_whole(seconds * self.rate)
        return self._noted(name, seconds, edge, f"frame {edge}")

    def duration(self, name: str, seconds: float) -> int:
        if not 0.5 / self.rate < _finite(name, seconds) <= _LONGEST_PAUSE:
            raise EditError(f"{name}: cannot last {seconds:g} s; give from {self.time(1)} to {_LONGEST_PAUSE} s")
        frames = max(round(seconds * self.rate), 1)
        return self._noted(name, seconds, frames, f"{frames} frame{'s' * (frames > 1)}")

    def span(self, name: str, start: float, end: float | None, *, outwards: bool = False) -> slice:
        name += f" {start:g}-{'' if end is None else format(end, 'g')}"
        if end is not None and end < start:
            raise EditError(f"{name}: the span is reversed; give the earlier time first")
        down, up = (math.floor, math.ceil) if outwards else (round, round)
        span = slice(self.edge(name, start, down), self.frames if end is None else self.edge(name, end, up))
        if span.start == span.stop:
            raise EditError(f"{name}: both ends round to {self.time(span.start)}; cover a frame, of {self.time(1)}")
        return span

    def _noted(self, name: str, seconds: float, frames: int, count: str) -> int:
        if abs(frames / self.rate - seconds) > _SHOWN:
            self.notes.append(f"{name}: rounded {seconds:g} s to {self.time(frames)} ({count})")
        return frames
