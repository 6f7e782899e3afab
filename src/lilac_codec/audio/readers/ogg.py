"""Opus and Vorbis in Ogg. libsndfile decodes them, but stops at the first irregular page, so it gets only tidy ones."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext
from itertools import chain, islice
from typing import Any, NamedTuple

from lilac_codec.audio.readers.base import Comment, Cut, Event, Gap, Part, Sound, Start, UnreadableError
from lilac_codec.audio.readers.pages import CONTINUED, FIRST, LAST, MAX_BYTES, Page, page_at, sound_pages
from lilac_codec.audio.readers.sndfile import open_sndfile, sounds
from lilac_codec.audio.readers.span import Span, next_header
from lilac_codec.audio.readers.tape import Tape, tape_of
from lilac_codec.audio.readers.timestamps import is_gap
from lilac_codec.audio.readers.view import View

_HEADER_PACKETS = {b"OpusHea": 2, b"\x01vorbis": 3}
_OPUS_RATE = 48000  # of its granules
_OPUS_FRAME = [480, 960, 1920, 2880] * 3 + [480, 960] * 2 + [120, 240, 480, 960] * 4  # RFC 6716, table 2
_LOST_SAMPLES = 480  # fewer are rounding, in page numbers that skip
_STEP = 2048  # values that a live pipe is waited for
_ROUNDING = 0.002  # seconds
_LOST_END_SECONDS = 0.25  # granules may be off by less
_MAX_HEADER_PAGES = 1024  # they may hold a picture
_LOST_FIRST_PAGES = 8  # if more are missing after the headers, this is a broadcast that was joined late


def read_ogg(tape: Tape, start: int) -> Part:
    """One link of a chain."""
    if not (first := page_at(tape, start)):
        raise UnreadableError
    link = _Link(tape, first)
    if opening := link.open():
        yield from link.read(opening)
        last = link.last
    else:  # other codecs, films, and what libsndfile refuses
        from lilac_codec.audio.readers.ffmpeg import read_container

        position = first.end
        while (page := page_at(tape, position)) and page.flags & FIRST:
            position = page.end
        span = Span(tape, position, "ogg")
        end = yield from read_container(span, start, live=True)
        last = _last_page(tape, start, end) or first
    if last.flags & LAST:
        return last.end
    yield Cut()
    return next_header(tape, last.end) or tape.size()


class _Opening(NamedTuple):
    rate: int
    channels: int
    comment: str
    begins: float  # the second at which the sound of a run begins


class _Link:
    """It is decoded in runs of pages with nothing missing. A run's first granule says how long the gap before it is."""

    def __init__(self, tape: Tape, first: Page) -> None:
        self._tape, self._first = tape, first
        self._is_opus = first.body.startswith(b"OpusHead")
        self._pre_skip = int.from_bytes(first.body[10:12], "little") * self._is_opus
        self._headers = [first]
        self.last = first  # of the pages so far
        self._pages = self._own_pages()
        self._waiting: deque[Page] = deque()  # looked at, and not yet decoded

    def open(self) -> _Opening | None:
        """None if libsndfile does not take it."""
        missing = _HEADER_PACKETS.get(self._first.body[:7], 0) - 1
        second = page_at(self._tape, self._first.end)
        if missing < 0 or len(self._first.body) < (19 if self._is_opus else 30) or not second or second.flags & FIRST:
            return None
        for page in islice(self._pages, _MAX_HEADER_PAGES):
            self._headers.append(page)
            if (missing := missing - page.packets) <= 0:
                break
        return self._try(None)

    def read(self, opening: _Opening) -> Iterator[Event]:
        header, page = self._headers[-1], self._waiting[0]
        is_late = not 0 < page.number - header.number - 1 <= _LOST_FIRST_PAGES and page.start == header.end
        now = opening.begins if is_late else 0.0
        yield Start(opening.rate, opening.channels, guessed=self._guess(opening.rate, now))
        yield Comment(opening.comment)
        following = opening if is_late else self._try(self._clock(is_first=False))
        while self._peek(0):
            if not following:
                self._waiting.popleft()
            else:
                if following is not opening and (now or following.begins):
                    yield Gap(max(following.begins - now, 0))
                    now = max(following.begins, now)
                for sound in self._sounds(self._run(self._clock(is_first=following is opening))):
                    now += sound.seconds
                    self._tape.forget(self.last.start)
                    yield sound
            following = self._try(self._clock(is_first=False))
        missing = self._seconds(self.last.granule, opening.rate) - now
        if self.last.flags & LAST and missing > _LOST_END_SECONDS:
            yield Cut(missing)

    def _own_pages(self) -> Iterator[Page]:
        """Up to the next link. An end mark counts only if no page follows it."""
        marked, position = None, self._first.end
        for page in sound_pages(self._tape, position):
            if page.flags & FIRST or next_header(self._tape, position, page.start) is not None:
                break
            position = page.end
            if page.serial != self._first.serial:
                continue
            if marked:
                yield marked._replace(flags=marked.flags & ~LAST)
            self.last, marked = page, page if page.flags & LAST else None
            if not marked:
                yield page
        if marked:
            yield marked

    def _peek(self, index: int) -> Page | None:
        self._waiting.extend(islice(self._pages, max(index + 1 - len(self._waiting), 0)))
        return self._waiting[index] if index < len(self._waiting) else None

    def _try(self, clock: _Clock | None) -> _Opening | None:
        """Decode the next pages, up to the first that tells the time. They stay to be read."""
        pages: list[Page] = []
        while len(pages) < 8 and (page := self._peek(len(pages))):
            granule = (clock.advance(page, skips=False) or 0) if clock else page.granule
            pages.append(page._replace(number=len(self._headers) + len(pages), granule=granule))
            if sum(each.packets for each in pages) > pages[0].flags & CONTINUED:
                with self._opened(iter(pages)) as (view, file):
                    if not file:
                        return None
                    seconds = sum(sound.seconds for sound in sounds(view, file, 1 << 14))
                    begins = max(self._seconds(page.granule, file.samplerate) - seconds, 0)
                    return _Opening(file.samplerate, file.channels, file.comment, begins * (begins > _ROUNDING))
        return None

    @contextmanager
    def _opened(self, pages: Iterator[Page]) -> Iterator[tuple[View, Any]]:
        feed = tape_of(map(Page.to_bytes, chain(self._headers, pages)), self._tape.name)
        with closing(feed), _Unended(feed, self._first.serial) as view, open_sndfile(view) or nullcontext() as file:
            yield view, file

    def _sounds(self, pages: Iterator[Page]) -> Iterator[Sound]:
        with self._opened(chain([next(pages)], pages)) as (view, file):
            yield from sounds(view, file, _STEP) if file else ()

    def _clock(self, *, is_first: bool) -> _Clock:
        return _OpusClock(self._pre_skip, is_first) if self._is_opus else _VorbisClock(self._first.body)

    def _run(self, clock: _Clock) -> Iterator[Page]:
        """The next pages up to where something is missing, numbered afresh. Opus's granules are made exact."""
        number, previous = len(self._headers), None
        while page := self._peek(0):
            granule = clock.advance(page, skips=previous is not None and page.number != previous + 1)
            if granule is None:
                return
            yield self._waiting.popleft()._replace(number=number, granule=granule)
            number, previous = number + 1, page.number

    def _seconds(self, granule: int, rate: int) -> float:
        return (granule - self._pre_skip) / (_OPUS_RATE if self._is_opus else rate)

    def _guess(self, rate: int, origin: float) -> float | None:
        last = _last_page(self._tape, self._first.start, self._tape.size()) if self._tape.is_file else None
        return self._seconds(last.granule, rate) - origin if last and last.serial == self._first.serial else None


class _VorbisClock:
    def __init__(self, header: bytes) -> None:
        self._longest = (1 << (header[28] >> 4)) // 2  # samples in a packet
        self._granule: int | None = None

    def advance(self, page: Page, skips: bool) -> int | None:
        """The page's granule, or None if packets are missing before it."""
        if skips or (self._granule is not None and page.granule - self._granule > (page.packets + 1) * self._longest):
            return None
        self._granule = page.granule if page.packets and page.granule >= 0 else self._granule
        return page.granule


class _OpusClock:
    """Counts the samples of a run's packets, and compares the granules with that count."""

    def __init__(self, pre_skip: int, is_first: bool) -> None:
        self._pre_skip, self._is_first = pre_skip, is_first
        self._total = 0
        self._origin: int | None = None
        self._ahead = 0
        self._begun: bytes | None = None  # the first bytes of a packet that goes on

    def advance(self, page: Page, skips: bool) -> int | None:
        """The page's exact granule, or None if packets are missing before it."""
        if skips and (self._begun or page.flags & CONTINUED):
            return None
        place, orphan = 0, page.flags & CONTINUED and self._begun is None
        for size in page.lacing:
            head = self._begun or page.body[place : place + min(size, 2)]
            place, self._begun = place + size, head if size == 255 else None
            if size < 255:
                self._total, orphan = self._total + (0 if orphan else _opus_samples(head)), False
        if not page.packets:
            return -1
        if self._origin is None:
            self._origin = max(page.granule - self._total, 0)
        ahead, before = page.granule - self._origin - self._total, self._ahead
        if (skips and ahead - before >= _LOST_SAMPLES) or is_gap(
            (ahead - max(before, 0)) / _OPUS_RATE, 0.02, exact=not before
        ):
            return None
        self._ahead = ahead
        origin = self._origin * self._is_first
        if page.flags & LAST:
            # libsndfile counts the pre-skip from granule 0, and takes what a later start leaves of it off the end.
            return origin + self._total + min(ahead - min(before, 0), 0) - min(origin, self._pre_skip)
        return origin + self._total


_Clock = _OpusClock | _VorbisClock


def _opus_samples(head: bytes) -> int:
    if not head:
        return 0
    frames = (1, 2, 2, head[-1] & 63)[head[0] & 3]
    return frames * _OPUS_FRAME[head[0] >> 3]


def _last_page(tape: Tape, start: int, end: int) -> Page | None:
    first = max(start, end - 2 * MAX_BYTES)
    tail = tape.read(first, end - first)
    place = len(tail)
    while (place := tail.rfind(b"OggS", 0, place)) >= 0:
        if page := page_at(tape, first + place):
            return page
    return None


class _Unended(View):
    """libsndfile looks for the last page before it decodes the first. It finds one here that is far away."""

    _SIZE = 1 << 50

    def __init__(self, feed: Tape, serial: int) -> None:
        super().__init__(Span(feed, 0), 0, sized=False)
        self._feed = feed
        self._tail = Page(LAST, 1 << 60, serial, 0, b"\1", b"\0").to_bytes()

    def _size(self) -> int:
        return self._SIZE

    def read(self, size: int) -> bytes:
        if (left := self._SIZE - self._position) > self._SIZE // 2:
            return super().read(size)
        # Even after an error or Ctrl-C, or libsndfile would search the whole pretended size for this page.
        data = self._tail.rjust(left, b"\0")[-left:][:size] if 0 < left <= 1 << 20 else b""
        self._position += len(data)
        return data

    def _bytes(self, position: int, size: int) -> bytes:
        self._feed.forget(position)
        return super()._bytes(position, size)
