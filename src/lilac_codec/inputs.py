"""Checks on the samples and tokens that callers pass in. A tensor stays a tensor, and all else becomes NumPy."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from lilac_codec.arrays import Array, is_tensor, like, to_numpy
from lilac_codec.errors import AudioError, TokenError, warn_in_python
from lilac_codec.layout import Layout
from lilac_codec.limits import scale_warning

_FULL_SCALE = {"int16": 2.0**15, "int32": 2.0**31}
# Far beyond any recording, and low enough that squares and sums of samples stay finite in float32.
LOUDEST_SAMPLE = 1e10
_RATES = range(1000, 768_001)

Layouts = Layout | Sequence[Layout]  # one rate, or any of a model's


def _type_name(array: Array) -> str:
    """As "float32" or "int16", for either kind of array and any byte order."""
    return str(array.dtype).removeprefix("torch.") if is_tensor(array) else array.dtype.name


def _has_values(array: Array) -> bool:
    return 0 not in array.shape and not getattr(array, "is_meta", False)


def _first(faults: Array) -> list[int]:
    return [int(index) for index in np.unravel_index(to_numpy(faults).argmax(), faults.shape)]


def check_sample_rate(sample_rate: Any) -> int:
    if not isinstance(sample_rate, numbers.Real) or sample_rate not in _RATES:
        raise AudioError(
            f"the sample rate is {sample_rate!r}; pass a whole number of Hz from {_RATES[0]} to {_RATES[-1]}"
        )
    return int(float(sample_rate))


def as_samples(audio: Any, *, batched: bool = True, start: int = 0) -> Array:
    """Finite float32 `[samples]`, or `[batch, 1, samples]` if `batched`.

    `[1, samples]` is a batch of one. `start` counts a stream's earlier samples.
    """
    if not (is_tensor(audio) or isinstance(audio, np.ndarray)):
        raise AudioError(f"audio is a {type(audio).__name__}; pass the samples as a tensor or a NumPy array")
    kind = _type_name(audio)
    if not (kind.startswith(("float", "bfloat")) or kind in _FULL_SCALE):
        raise AudioError(f"audio has type {audio.dtype}; pass floats in [-1, 1], int16 or int32")
    with np.errstate(over="ignore"):  # what float32 cannot hold is refused below
        samples = audio.detach().float() if is_tensor(audio) else np.asarray(audio, np.float32)
    shape = list(samples.shape)
    if samples.ndim != 1 and not batched:
        raise AudioError(f"audio has shape {shape}; pass one channel as [samples]")
    if samples.ndim == 2 and shape[0] == 1:
        samples, shape = samples[None], [1, *shape]
    if samples.ndim == 2:
        raise AudioError(
            f"audio of shape {shape} could be channels or clips; "
            "pass one channel (or their mean) as [samples], or clips as [batch, 1, samples] or a list"
        )
    if samples.ndim != 1 and (samples.ndim != 3 or shape[1] != 1):
        raise AudioError(f"audio has shape {shape}; pass mono audio as [samples] or [batch, 1, samples]")
    if kind in _FULL_SCALE:
        samples = samples / _FULL_SCALE[kind]
    peak = float(abs(samples).max()) if _has_values(samples) else 0.0
    if not peak <= LOUDEST_SAMPLE:
        where = _first(~(abs(samples) <= LOUDEST_SAMPLE))
        value, clip = samples[tuple(where)].item(), f" of clip {where[0]}" if samples.ndim == 3 else ""
        raise AudioError(
            f"sample {start + where[-1]}{clip} is {'NaN' if value != value else format(value, 'g')}; "
            "pass finite samples in [-1, 1]"
        )
    if message := scale_warning(peak):
        warn_in_python(message)
    return samples


def is_clip_list(tokens: Any) -> bool:
    """Whether `tokens` is a list of clips, rather than an array or one clip's rows."""

    def depth(item: Any) -> int:
        if isinstance(item, list | tuple) or _is_array_of_rows(item):
            return 1 + (depth(item[0]) if len(item) else 0)
        return getattr(item, "ndim", 0)

    return isinstance(tokens, list | tuple) and (not tokens or depth(tokens) > 2)


def _is_array_of_rows(tokens: Any) -> bool:
    """As pandas reads a column of nested lists."""
    return isinstance(tokens, np.ndarray) and tokens.dtype == object and tokens.ndim == 1


def _from_rows(rows: Any) -> np.ndarray:
    try:
        array = np.array([row.tolist() if hasattr(row, "tolist") else row for row in rows])
    except ValueError:
        raise TokenError("the lists of tokens differ in length; pass one for each coordinate, all as long") from None
    return array if array.size else array.astype(np.int64)


def _frames_in_use(lengths: Any, clips: int, frames: int) -> np.ndarray:
    """`[clips, 1, frames]`: false in the padding."""
    counts = lengths.tolist() if hasattr(lengths, "tolist") else lengths
    counts = counts if isinstance(counts, list | tuple) else [counts]
    if len(counts) != clips:
        raise TokenError(f"lengths has {len(counts)} values for {clips} clips; pass one count of frames for each clip")
    for clip, count in enumerate(count.tolist() if hasattr(count, "tolist") else count for count in counts):
        if type(count) is not int or not 0 <= count <= frames:
            raise TokenError(f"length {clip} is {count!r:.40}; pass a whole number of frames from 0 to {frames}")
    return np.arange(frames) < np.array([int(count) for count in counts], int).reshape(clips, 1, 1)


def as_tokens(tokens: Any, layout: Layouts, *, batched: bool = True) -> Array:
    """int64 `[coordinates, frames]`, or `[batch, coordinates, frames]` if `batched`."""
    return _in_range(_shaped_tokens(tokens, layout, batched), layout)


def as_padded_tokens(tokens: Any, lengths: Any, layout: Layouts) -> tuple[Array, list[int]]:
    """The same, with each clip's count of frames. The padding may hold any integers, and comes back as zeros."""
    padded = _shaped_tokens(tokens, layout, batched=True)
    in_use = _frames_in_use(lengths, len(padded) if padded.ndim == 3 else 1, padded.shape[-1])
    return _in_range((padded * like(in_use, padded)).reshape(padded.shape), layout), in_use.sum((1, 2)).tolist()


def as_lossy_tokens(tokens: Any, lost: Any, layout: Layouts, *, batched: bool = True) -> tuple[Array, np.ndarray]:
    """As `as_tokens`, with a mask for each clip's frames. Lost frames may hold any integers, and come back as zeros."""
    shaped = _shaped_tokens(tokens, layout, batched)
    wanted = [*shaped.shape[:-2], shaped.shape[-1]]
    try:
        mask = np.array(to_numpy(lost))
    except (ValueError, TypeError):
        raise TokenError(f"lost is no array of booleans; pass {wanted}, true where a frame is lost") from None
    if (mask.size and mask.dtype != bool) or list(mask.shape) not in (wanted, wanted[-1:]):
        found = f"{mask.dtype} {list(mask.shape)}"
        raise TokenError(f"lost is {found}; pass booleans of shape {wanted}, true where a frame is lost")
    mask = np.broadcast_to(mask, wanted).astype(bool)
    return _in_range(shaped * like(~mask[..., None, :], shaped), layout), mask


def _listed(layout: Layouts) -> Sequence[Layout]:
    return [layout] if isinstance(layout, Layout) else layout


def _shaped_tokens(tokens: Any, layout: Layouts, batched: bool) -> Array:
    if isinstance(tokens, list | tuple) or _is_array_of_rows(tokens):
        tokens = _from_rows(tokens)
    if not (is_tensor(tokens) or isinstance(tokens, np.ndarray)):
        raise TokenError(f"tokens are a {type(tokens).__name__}; pass integers as a tensor, a NumPy array or lists")
    if not _type_name(tokens).startswith(("int", "uint")):
        raise TokenError(f"tokens have type {tokens.dtype}; pass integers, as encode returns them")
    counts, shape = [each.coordinates for each in _listed(layout)], list(tokens.shape)
    if tokens.ndim not in ((2, 3) if batched else (2,)) or shape[-2] not in counts:
        wanted = f"[{counts[0]}, frames]" + (f" or [batch, {counts[0]}, frames]" if batched else "")
        hint = " (these look transposed)" if tokens.ndim > 1 and shape[-1] in counts else ""
        others = f", or {' or '.join(map(str, counts[1:]))} rows at a higher bitrate" if counts[1:] else ""
        raise TokenError(f"tokens have shape {shape}; pass {wanted}{hint}{others}")
    return tokens.long() if is_tensor(tokens) else np.asarray(tokens, np.int64)


def _in_range(checked: Array, layout: Layouts) -> Array:
    levels = _listed(layout)[0].levels
    outside = (checked < 0) | (checked >= levels)
    if _has_values(checked) and outside.any():
        where = _first(outside)
        raise TokenError(
            f"token {where} is {checked[tuple(where)].item()}, out of range; pass tokens from 0 to {levels - 1}"
        )
    return checked
