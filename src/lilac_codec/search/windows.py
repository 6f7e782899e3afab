"""The search of a recording of any length, a window at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import torch
from torch import Tensor

from lilac_codec.models.base import Model
from lilac_codec.models.precision import torch_defaults
from lilac_codec.models.state import StreamState
from lilac_codec.quantizer import to_tokens, to_values
from lilac_codec.search.descent import descend
from lilac_codec.search.distance import Distance
from lilac_codec.search.efforts import RENDERS
from lilac_codec.search.locks import unlocked

# A window is heard after frames whose tokens are final, and is searched with some that the next window searches again.
# So no frame is chosen without its neighbours, and there is no seam.
_BEFORE_SECONDS, _AFTER_SECONDS = 1.2, 0.5
_PIECE_FRAMES = 64  # a local model analyses so many at a time


@dataclass
class _Clip:
    """What is still needed of a clip. All three begin at the same frame."""

    audio: Tensor  # [1, samples]
    positions: Tensor  # [1, frames, values], as far as the analysis has got
    chosen: Tensor  # whole positions, for the frames before the next window
    unread: int = 0  # the last samples, which the analysis has not had
    state: StreamState = field(default_factory=lambda: StreamState(final=False))


class Search:
    """Stands in for `Runtime.analyse` in one stream of one clip. How the audio is cut into chunks changes nothing.

    It searches the tokens of the lowest rate. Any others, up to `count`, then describe what those leave out.
    `progress` is told, many times a window, how many seconds have been searched.
    """

    def __init__(self, model: Model, effort: int, count: int, progress: Callable[[float], None] | None = None) -> None:
        self.model, self.layout, self.renders, self.count = model, model.layout, RENDERS[effort], count
        self.progress = progress or (lambda seconds: None)
        with _searching(model):
            self.space = model.search_space()
        self.before, self.window, self.after = (
            round(seconds * self.layout.frame_rate)
            for seconds in (_BEFORE_SECONDS, self.space.window_seconds, _AFTER_SECONDS)
        )
        self.done = 0  # frames
        self.clip: _Clip | None = None

    def __call__(self, audio: Tensor, state: StreamState) -> Tensor:
        """`[1, samples]` to the tokens that are ready, `[1, frames, coordinates]`."""
        with _searching(self.model):
            if self.model.segment_frames is not None:
                return self._segment(audio.clone())
            if self.clip is None:
                self.clip = _Clip(audio[:, :0], *audio.new_zeros(2, 1, 0, self.space.values))
            self._read(self.clip, audio, state.final)
            tokens = self.space.tokens(self._advance(self.clip, state.final))
            if self.count > self.layout.coordinates and (higher := self.model.higher):
                return higher.extend(audio, tokens, state)[..., : self.count]
            return tokens

    def _segment(self, audio: Tensor) -> Tensor:
        """A model that needs a whole clip decodes a window alone a little differently, so the whole is judged too."""
        positions = self.space.positions(self.model.unrounded(audio, StreamState()))
        chosen = self._advance(_Clip(audio, positions, positions[:, :0]), final=True)
        if positions.shape[1] > self.window + self.after:
            chosen = self._better(audio, chosen, self.space.nearest(positions))
        return self.space.tokens(chosen)

    def _read(self, clip: _Clip, audio: Tensor, final: bool) -> None:
        clip.audio, clip.unread = torch.cat([clip.audio, audio], 1), clip.unread + audio.shape[1]
        size = _PIECE_FRAMES * self.layout.frame_size
        while clip.unread >= size or (final and not clip.state.final):
            clip.state.final, start = clip.unread < size, clip.audio.shape[1] - clip.unread
            piece = clip.audio[:, start : start + size].clone()
            clip.unread -= piece.shape[1]
            positions = self.space.positions(self.model.unrounded(piece, clip.state))
            clip.positions = torch.cat([clip.positions, positions], 1)

    def _advance(self, clip: _Clip, final: bool) -> Tensor:
        """Search every window that is complete, and return the whole positions that are now final."""
        finished, size = [clip.chosen[:, :0]], self.layout.frame_size
        while True:
            start = clip.chosen.shape[1]
            waiting = clip.positions.shape[1] - start
            last = waiting <= self.window + self.after
            if last and not (final and waiting):
                return torch.cat(finished, 1)
            stop = start + (waiting if last else self.window)
            end = stop + self.after
            audio, positions = clip.audio[:, : end * size].clone(), clip.positions[:, :end].clone()
            chosen = self._window(audio, positions, clip.chosen, stop)
            finished.append(chosen[:, start:stop])
            self.done += stop - start
            self.progress(self.done / self.layout.frame_rate)
            first = max(stop - self.before, 0)
            clip.audio, clip.positions = clip.audio[:, first * size :], clip.positions[:, first:]
            clip.chosen = chosen[:, first:stop]

    def _window(self, audio: Tensor, positions: Tensor, before: Tensor, stop: int) -> Tensor:
        """Whole positions, of which those between the frames `before` and the frame `stop` were searched."""
        space, start = self.space, before.shape[1]
        plain = torch.cat([before, space.nearest(positions[:, start:])], 1)
        free = unlocked(self.model, space, audio, positions, start)
        if not free[:, :stop].any():
            return plain
        low, high = (torch.where(free, bound, plain) for bound in space.bounds(plain))

        def report(share: float) -> None:
            self.progress((self.done + share * (stop - start)) / self.layout.frame_rate)

        found = descend(space, Distance(audio), positions, low, high, self.renders, report)
        return self._better(audio, torch.cat([found[:, :stop], plain[:, stop:]], 1), plain)

    def _better(self, audio: Tensor, found: Tensor, plain: Tensor) -> Tensor:
        """`found` if its true decode is nearer to `audio`, and fits 16 bits no worse; otherwise `plain`."""
        if torch.equal(found, plain):
            return plain
        distance = Distance(audio)
        (error, lost), (plain_error, plain_lost) = (self._judge(distance, whole) for whole in (found, plain))
        return found if error < plain_error and lost <= plain_lost else plain

    def _judge(self, distance: Distance, whole: Tensor) -> tuple[float, int]:
        """The distance of the decode, and how many of its frames 16 bits would change."""
        model, tokens = self.model, self.space.tokens(whole)
        decoded = model.decoded(to_values(tokens, self.layout.levels), StreamState())
        stored = (decoded * 2**15).round().clamp(-(2**15), 2**15 - 1) / 2**15
        again = to_tokens(model.analysis(stored, StreamState()), self.layout.levels)
        return float(distance(distance.bands(decoded))), int((again != tokens).any(-1).sum())


@contextmanager
def _searching(model: Model) -> Iterator[None]:
    """On one thread: sums differ with the number of threads, and a search magnifies the last bit into other tokens."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.inference_mode(False), torch.no_grad(), torch_defaults(next(model.parameters()).device):
            yield
    finally:
        torch.set_num_threads(threads)
