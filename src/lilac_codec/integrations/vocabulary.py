"""Tokens as a language model's ids, and back. All is NumPy; a caller's tensors come back as tensors."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Callable
from dataclasses import KW_ONLY, asdict, dataclass
from functools import wraps
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lilac_codec.arrays import is_tensor, like
from lilac_codec.errors import ModelError, TokenError
from lilac_codec.files.atomic import atomic_file
from lilac_codec.layout import Layout

if TYPE_CHECKING:
    from lilac_codec.codec import Codec

# Masks and embeddings have an entry for every id. This is still far more than a softmax is trained over.
MAX_CODEBOOK_SIZE = 2**20
MAX_OFFSET = 2**30  # so that ids fit the int32 in which they are often stored
FILE, VERSION = "lilac_vocabulary.json", 1


class _Ragged(TokenError):
    """Lists that do not make an array."""


def _also_ragged(axes: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Let a method of clips with so many axes take a batch of unequal ones, clip by clip."""

    def decorate(method: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(method)
        def call(self: Vocabulary, *args: Any, **kwargs: Any) -> Any:
            try:
                return method(self, *args, **kwargs)
            except _Ragged:
                (batch,) = *args, *kwargs.values()
                if _depth(batch) <= axes:
                    raise
            clips: list[Any] = []
            try:
                clips.extend(call(self, clip) for clip in batch)
            except TokenError as error:
                raise TokenError(f"clip {len(clips)} of the batch: {error}") from None
            return clips

        return call

    return decorate


@dataclass(frozen=True)
class Vocabulary:
    """Turns `[20, frames]` tokens into what language models take, and back. It needs neither a model nor torch.

    Neighbouring coordinates are grouped into codebooks, each of which gives one code a frame. In a flat sequence each
    codebook has ids of its own. Methods take any batch axes in front. A tensor gives a tensor on its device, and an
    array or a list gives a NumPy array. Clips of different lengths, as in a dataset's batch, give a list.

    Args:
        codebooks: How many codes a frame has; it must divide the coordinates. 10 gives codebooks of 256 and 5 of
            65,536. By default each coordinate is a codebook of 16.
        offset: The first id. Those below it are left for text and special tokens.
        layout: `codec.layout`, for other than 20 coordinates of 16 levels, as at the higher bitrates.
        analysis_id: `codec.analysis_id`, so that `check` refuses any other. `for_codec` sets it and the layout.
        start_id: The id that comes before speech, if there is one. It is below the offset.
        end_id: Likewise, the id that follows speech.

    Raises:
        TokenError: Here, for sizes that do not fit; in the methods, for input of the wrong shape, type or range.
    """

    codebooks: int = None  # type: ignore[assignment]  # until __post_init__
    offset: int = 0
    layout: Layout = Layout()  # noqa: RUF009 (it is frozen)
    _: KW_ONLY
    analysis_id: bytes | None = None
    start_id: int | None = None
    end_id: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.layout, Layout) or not 2 <= self.layout.levels <= MAX_CODEBOOK_SIZE:
            raise TokenError(f"layout is {self.layout!r:.80}; pass the `layout` of a codec")
        count, levels = self.layout.coordinates, self.layout.levels
        codebooks = count if self.codebooks is None else self.codebooks
        digits = range(int(math.log(MAX_CODEBOOK_SIZE + 0.5, levels)), 0, -1)
        choices = [count // each for each in digits if count > 0 and not count % each]
        if not _is_whole(codebooks) or codebooks not in choices:
            raise TokenError(
                f"codebooks is {codebooks!r:.40}; pass one of {choices}, which share {count} coordinates evenly "
                f"among codebooks of at most {MAX_CODEBOOK_SIZE:,}"
            )
        if not _is_whole(self.offset) or not 0 <= self.offset <= MAX_OFFSET:
            raise TokenError(f"offset is {self.offset!r:.40}; pass a whole number from 0 to {MAX_OFFSET:,}")
        if not isinstance(self.analysis_id, bytes | None):
            raise TokenError(f"analysis_id is {self.analysis_id!r:.40}; pass the `analysis_id` of a codec")
        marks = {name: mark for name in ("start_id", "end_id") if (mark := getattr(self, name)) is not None}
        for name, mark in marks.items():
            if not _is_whole(mark) or not 0 <= mark < self.offset or self.start_id == self.end_id:
                raise TokenError(f"{name} is {mark!r:.40}; pass an id of its own below the offset, {self.offset}")
        for name, number in {"codebooks": codebooks, "offset": self.offset, **marks}.items():
            object.__setattr__(self, name, int(number))

    @classmethod
    def for_codec(cls, codec: Codec, codebooks: Any = None, offset: int = 0, **marks: int) -> Vocabulary:
        """A vocabulary of this codec's bitrate and analysis. `start_id` and `end_id` may be given too."""
        return cls(codebooks, offset, codec.layout, analysis_id=codec.analysis_id, **marks)

    @classmethod
    def from_pretrained(cls, folder: str | os.PathLike[str]) -> Vocabulary:
        """Read what `save_pretrained` wrote, or raise `ModelError`. For a model on the hub, download it first."""
        path = Path(folder, FILE)
        try:
            saved = json.loads(path.read_bytes())
            if saved["version"] != VERSION:
                raise ModelError(f"{path}: has version {saved['version']!r:.20}, not {VERSION}; upgrade lilac-codec")
            analysis = saved["analysis_id"] and bytes.fromhex(saved["analysis_id"])
            ids = {name: saved[name] for name in ("codebooks", "offset", "start_id", "end_id")}
            return cls(layout=Layout(**saved["layout"]), analysis_id=analysis, **ids)
        except OSError as error:
            raise ModelError(f"{path}: {error.strerror}; give a folder that `save_pretrained` wrote to") from error
        except (ValueError, TypeError, KeyError, RecursionError) as error:
            raise ModelError(f"{path}: is damaged ({error!r:.200}); save the vocabulary again") from error

    def save_pretrained(self, folder: str | os.PathLike[str]) -> None:
        """Write `lilac_vocabulary.json` into a model's folder, replacing an earlier one."""
        saved = {"version": VERSION, **asdict(self), "analysis_id": self.analysis_id and self.analysis_id.hex()}
        with atomic_file(Path(folder, FILE)) as file:
            file.write(json.dumps(saved, indent=2).encode() + b"\n")

    def check(self, codec: Codec) -> None:
        """Raise `ModelError` unless the codec has this bitrate, and this analysis if one is named."""
        if codec.layout != self.layout:
            raise ModelError(
                f"{codec.name}: gives {codec.layout.coordinates} tokens a frame at {codec.bitrate:g} b/s, and the "
                f"vocabulary takes {self.layout.coordinates} at {self.bitrate:g} b/s; load its model with "
                f"`bitrate={self.bitrate:g}`"
            )
        if self.analysis_id and self.analysis_id != codec.analysis_id:
            raise ModelError(
                f"{codec.name}: has analysis {codec.analysis_id.hex()}, and the vocabulary is for "
                f"{self.analysis_id.hex()}; load the model that made the training tokens"
            )

    @property
    def bitrate(self) -> float:
        """Of its tokens, for `load(bitrate=...)`."""
        return self.layout.bitrate

    @property
    def codebook_size(self) -> int:
        """How many codes each codebook has."""
        return self.layout.levels ** (self.layout.coordinates // self.codebooks)

    @property
    def size(self) -> int:
        """One more than the last id, so the offset is included: the least `vocab_size` of a model."""
        return self.offset + self.codebooks * self.codebook_size

    @_also_ragged(2)
    def group(self, tokens: Any) -> Any:
        """Tokens as int64 codes `[codebooks, frames]`. A code's digits are its tokens, the first being the highest."""
        return _like(tokens, self._group(self._tokens(tokens)))

    @_also_ragged(2)
    def ungroup(self, codes: Any) -> Any:
        """The int64 tokens `[20, frames]` that `group` made these codes of."""
        return _like(codes, self._ungroup(_rows(codes, "code", self.codebooks, self.codebook_size)))

    @_also_ragged(2)
    def flatten(self, tokens: Any) -> Any:
        """Tokens as int64 ids `[frames × codebooks]`, frame after frame: `offset + codebook × codebook_size + code`."""
        codes = self._group(self._tokens(tokens)).swapaxes(-1, -2)
        ids = codes + self._first_id(np.arange(self.codebooks))
        return _like(tokens, ids.reshape(*ids.shape[:-2], ids.shape[-2] * self.codebooks))

    @_also_ragged(1)
    def unflatten(self, ids: Any) -> Any:
        """The int64 tokens `[20, frames]` of whole frames of ids. An error names the first id that is out of place."""
        flat = _integers(ids, "ids")
        if not flat.ndim:
            raise TokenError("ids are a single number; pass a sequence of them")
        length = flat.shape[-1]
        first = self._first_id(np.arange(length))
        if where := _first((flat < first) | (flat >= first + self.codebook_size)):
            raise TokenError(self._misplaced(int(flat[tuple(where)]), where))
        frames, spare = divmod(length, self.codebooks)
        if spare:
            raise TokenError(
                f"{length} ids are not whole frames of {self.codebooks}; "
                f"drop the last {spare}, or generate {self.codebooks - spare} more"
            )
        codes = (flat.astype(np.int64) - first).reshape(*flat.shape[:-1], frames, self.codebooks)
        return _like(ids, self._ungroup(codes.swapaxes(-1, -2)))

    def valid_ids(self, position: int) -> range:
        """The ids that may stand at `position`, which counts from 0 at the first id of any frame."""
        if (positions := _positions(position)).ndim:
            raise TokenError(f"position has shape {list(positions.shape)}; pass one number, or use `mask` for many")
        first = int(self._first_id(positions))
        return range(first, first + self.codebook_size)

    def mask(self, positions: Any, size: int | None = None) -> Any:
        """Booleans that are true at `valid_ids`: `[size]` for one position, and `[..., size]` for an array of them.

        `size` is the width of the model's logits, if that is more than the vocabulary's own.
        """
        size = self.size if size is None else size
        if not _is_whole(size) or size < self.size:
            raise TokenError(f"size is {size!r:.40}; the ids need a whole number of at least {self.size}")
        first, ids = self._first_id(_positions(positions))[..., None], np.arange(size)
        return _like(positions, (first <= ids) & (ids < first + self.codebook_size))

    @_also_ragged(2)
    def values(self, tokens: Any) -> Any:
        """The tokens as float32 `[20, frames]`, in even steps from -1 to 1."""
        return _like(tokens, self._values(self._tokens(tokens)))

    def embeddings(self) -> np.ndarray:
        """A float32 table `[size, 20]`. An id's row has its `values` in its own coordinates, and zeros in the rest.

        So the rows of a frame's ids add up to the frame's values. The rows below the offset are zero.
        """
        values = self._values(self._digits(np.arange(self.codebook_size)))
        table = np.zeros((self.size, self.layout.coordinates), np.float32)
        blocks = table[self.offset :].reshape(self.codebooks, self.codebook_size, self.codebooks, -1)
        for codebook in range(self.codebooks):
            blocks[codebook, :, codebook] = values
        return table

    @property
    def _place_values(self) -> np.ndarray:
        return self.layout.levels ** np.arange(self.layout.coordinates // self.codebooks, dtype=np.int64)[::-1]

    def _tokens(self, tokens: Any) -> np.ndarray:
        return _rows(tokens, "token", self.layout.coordinates, self.layout.levels)

    def _first_id(self, positions: np.ndarray) -> np.ndarray:
        return np.asarray(self.offset + positions.astype(np.int64) % self.codebooks * self.codebook_size)

    def _digits(self, codes: np.ndarray) -> np.ndarray:
        return codes[..., None] // self._place_values % self.layout.levels

    def _group(self, tokens: np.ndarray) -> np.ndarray:
        places = self._place_values
        return places @ tokens.reshape(*tokens.shape[:-2], self.codebooks, len(places), tokens.shape[-1])

    def _ungroup(self, codes: np.ndarray) -> np.ndarray:
        digits = self._digits(codes).swapaxes(-1, -2)
        return digits.reshape(*codes.shape[:-2], self.layout.coordinates, codes.shape[-1])

    def _values(self, tokens: np.ndarray) -> np.ndarray:
        """`quantizer.to_values` to the bit, without torch."""
        return tokens.astype(np.float32) / np.float32((self.layout.levels - 1) / 2) - np.float32(1)

    def _misplaced(self, value: int, where: list[int]) -> str:
        frame, codebook = divmod(where[-1], self.codebooks)
        valid = self.valid_ids(codebook)
        if self.offset <= value < self.size:
            found = f"belongs to codebook {(value - self.offset) // self.codebook_size}"
            remedy = "start at a frame's first id, and sample under `mask`"
        else:
            found, remedy = "is no speech id", "remove text, special ids and padding, and check the offset"
        return (
            f"id {where} is {value}, which {found}, where codebook {codebook} of frame {frame} takes "
            f"{valid[0]} to {valid[-1]}; {remedy}"
        )


def _is_whole(number: Any) -> bool:
    return isinstance(number, Integral) and not isinstance(number, bool)


def _like(given: Any, result: np.ndarray) -> Any:
    return like(np.ascontiguousarray(result), given)


def _first(faults: np.ndarray) -> list[int]:
    """Where the first true value is; empty if there is none."""
    return [int(index) for index in np.unravel_index(faults.argmax(), faults.shape)] if faults.any() else []


def _depth(given: Any) -> int:
    """How many axes nested lists have, going by the first of each."""
    if isinstance(given, str) or not hasattr(given, "__len__") or getattr(given, "ndim", 1) == 0:
        return 0
    return 1 + _depth(next(iter(given))) if len(given) else getattr(given, "ndim", 1)


def _stacked(given: Any) -> np.ndarray:
    given = given.as_py() if hasattr(given, "as_py") else given  # a cell of an Arrow table
    array = given.numpy(force=True) if is_tensor(given) else np.asarray(given)
    # pandas and Arrow give nested lists as arrays of arrays.
    return np.array([_stacked(each) for each in array]) if array.dtype == object and array.ndim else array


def _integers(given: Any, name: str) -> np.ndarray:
    try:
        array = _stacked(given)
    except ValueError:
        raise _Ragged(f"the lists of {name} differ in length; within a clip, all must be as long") from None
    except (TypeError, RuntimeError):  # a type that NumPy lacks, or no data
        array = np.array(None)
    if array.size and array.dtype.kind not in "iu":
        kind = getattr(given, "dtype", array.dtype if array.ndim else type(given).__name__)
        raise TokenError(f"{name} have type {kind}; pass integers as a tensor, a NumPy array or lists")
    return array if array.size else np.zeros(array.shape, np.int64)


def _positions(given: Any) -> np.ndarray:
    positions = _integers(given, "positions")
    if (positions < 0).any():
        raise TokenError(f"a position is {positions.min()}; count from 0 at the first speech id")
    return positions


def _rows(given: Any, name: str, rows: int, size: int) -> np.ndarray:
    """int64 `[..., rows, frames]`, all in `range(size)`."""
    array = _integers(given, f"{name}s")
    if array.shape[-2:-1] != (rows,):
        hint = " (these look transposed)" if array.ndim > 1 and array.shape[-1] == rows else ""
        wanted = f"[{rows}, frames] or [batch, {rows}, frames]"
        raise TokenError(f"{name}s have shape {list(array.shape)}; pass {wanted}{hint}")
    checked = array.astype(np.int64)  # what overflows turns negative
    if where := _first((checked < 0) | (checked >= size)):
        raise TokenError(f"{name} {where} is {array[tuple(where)]}, out of range; pass {name}s from 0 to {size - 1}")
    return checked
