"""The loop over PyAV: one part in any format that FFmpeg knows, from its packets to sound."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import av
import numpy as np

from lilac_codec.audio.decoders import decoder_for
from lilac_codec.audio.events import Cut, Gap, Part, Sound, Start
from lilac_codec.audio.source import Source
from lilac_codec.audio.timestamps import Packet, exact_time, keep_time
from lilac_codec.audio.window import Window
from lilac_codec.errors import NoSoundError, UnreadableError
from lilac_codec.files.signatures import HEADER_KINDS

# A playlist is text that makes FFmpeg open other files and addresses; no protocol has this name.
_OPTIONS = {"protocol_whitelist": "none"}
HASTY = {**_OPTIONS, "probesize": "2048", "analyzeduration": "100000"}
# Tags that are not UTF-8 must not stop the reading. PyAV 19 sees to that itself, and refuses the argument.
_LENIENT: Any = {"metadata_errors": "surrogateescape"} if hasattr(av.container.Container, "metadata_errors") else {}

# By the kinds of `files.signatures`, and by FFmpeg's names for formats.
_FRAMES = {"mp3", "aac", "amr"}  # nothing but a tag or another file ends them
_DESCRIBED = _FRAMES | {"flac", "ogg", "matroska", "au", "sphere"}  # their start tells all
_BROADCAST = {"mpegts", "mpeg"}  # their clocks may start anew at any value
LIVE = _DESCRIBED | _BROADCAST | {"flv", "gsm", "ac3", "eac3", "loas"}  # they need no look at their end
_TIMED = _BROADCAST | {"mov", "matroska", "asf", "flv", "ogg", "nut", "wv", "flac"}  # the others only count packets
_EXACT = {"flac", "au", "nistsphere", "wv"}  # they state their length to the sample
_STATED = _EXACT | {"mp3", "mov", "matroska", "asf", "flv", "nut", "avi", "wav", "ape", "tta", "tak", "mxf", "rm"}
_SEEKABLE = _EXACT | {"mp3", "aac", "mov", "ogg"}  # their timestamps count samples

_MP3_START = re.compile(rb"(?s)\xff...\0{9,34}(Xing|Info)")  # the frame that states an MP3 file's length
_OGG_AUDIO = re.compile(rb"(?s)OggS\0.(?!\0{8}|\xff{8}).{8}")  # a page that tells a time, as no header's does
_OGG_END = re.compile(rb"OggS\0[\x04-\x07]")
_SEGMENT = re.compile(rb"(?s)\x18\x53\x80\x67\x01(\0.{6})")  # the size of all that a Matroska file holds
_OGG_PAGE_BYTES = 1 << 16
_CUT_SECONDS = 0.25  # headers count an encoder's delay and padding, which are shorter than this
_LATE_SECONDS = 0.05  # a first packet may begin so late with nothing lost before it
_SETTLING_SECONDS = 1.0  # a lossy decoder runs for this long before an excerpt
_STEADY_PACKETS = 10  # after a seek, so many show that rounded timestamps can be trusted
_BROADCAST_GAP_SECONDS = 60
_SLACK_BYTES = 1 << 13  # where a packet is said to end may be this far from where its wrapping does
_INDEX_SHARE = 0.02  # of a file, that may follow its packets
_BATCH_SAMPLES = 1 << 14  # a file's packets go on in blocks of about this size, which is faster


def probe(source: Source, start: int) -> str | None:
    """FFmpeg's name for the format."""
    try:
        with Window(source, start, (), sized=False) as window, open_container(window, _OPTIONS) as container:
            return container.format.name
    except UnreadableError:
        return None


def read_container(source: Source, start: int, kind: str | None, track: int | None, skip: float) -> Part:
    """The audio `track`, or the default one. Reading may begin up to `skip` seconds in."""
    skip *= source.is_file and skip > _SETTLING_SECONDS
    # Told a file's size, FFmpeg passes a guess off as the stated length.
    needs_size = kind in {"ogg", "aac"} or (skip > 0 and kind != "mp3")
    ends = tuple(each for each in HEADER_KINDS if each in {kind, "wav"})
    ends += ("id3", "id3v1", "apetag") * (kind in _FRAMES)
    own = {"ogg": 1 << 8, "wavpack": 1 << 10}.get(kind or "", 12 if kind else _SLACK_BYTES)
    window = Window(source, start, ends, sized=kind not in LIVE or (source.is_file and needs_size), own=own)
    window.rewinds = kind == "mp3"  # or FFmpeg ignores the count of frames, and so keeps the encoder's padding
    with window, open_container(window, HASTY if kind in _DESCRIBED else _OPTIONS) as container:
        end = yield from _Reader(source, start, window, container, track).read(skip, is_live=kind in LIVE)
    return (yield from read_container(source, start, kind, track, 0)) if end < 0 else end


def open_container(window: Window, options: dict[str, str]) -> Any:
    try:
        return window.call(av.open, window, "r", container_options=options, **_LENIENT)
    except (av.FFmpegError, OSError, UnicodeError) as error:
        raise UnreadableError from error


class _Reader:
    def __init__(self, source: Source, start: int, window: Window, container: Any, track: int | None) -> None:
        self._source, self._start, self._window, self._container = source, start, window, container
        if not (tracks := container.streams.audio):
            raise NoSoundError("has no audio track; pass a recording with sound")
        default = next((index for index, each in enumerate(tracks) if each.disposition & each.disposition.default), 0)
        self._index = default if track is None or track >= len(tracks) else track  # the caller refuses a wrong one
        self._track, self._name = tracks[self._index], container.format.name.partition(",")[0]
        try:
            self._decode = decoder_for(self._track.codec_context, self._name)
        except (AttributeError, ValueError) as error:  # FFmpeg has no decoder for it
            raise UnreadableError from error
        self._head = source.read(start, 64)
        self._last = self._used = 0  # where the last packet begins and ends, in bytes
        self._latest = 0.0  # seconds, of the other tracks too, since a film may outlast its sound
        self._next_part: int | None = None

    def read(self, skip: float, *, is_live: bool) -> Part:
        """It returns -1, having told nothing, if seeking failed."""
        container, context, name = self._container, self._track.codec_context, self._name
        duration = max(container.duration or 0, 0) / av.time_base
        stated = duration if name in _STATED and duration > 0.01 and not (skip and name == "matroska") else 0
        packets, lost, taken = self._packets(), 0.0, 0.0
        while (first := next(packets, None)) and not first.sounds:
            lost += first.seconds
        if not first and (lost or self._window.tell() > _SLACK_BYTES):
            raise UnreadableError
        if name == "ogg" and (begins := (first and first.time) or 0) > _LATE_SECONDS:  # FFmpeg skips damaged pages
            lost = begins if _OGG_AUDIO.search(self._source.read(self._start, self._last)) else lost
        if name == "flac" and first and len(first.sounds or ()) > 1:  # frames before a damaged one come without a time
            first = first._replace(time=lost)
        # A header's rate and channels can be wrong, as in HE-AAC.
        rate = first.sounds[0].rate if first and first.sounds else context.sample_rate or 0
        channels = first.sounds[0].samples.shape[1] if first and first.sounds else context.channels or 0
        if skip and first and first.time is not None and (name in _SEEKABLE or name == "matroska"):
            origin, second = first.time - lost, next(packets, first)
            target = min(skip, duration if duration > 0.01 else skip) - (0.01 if name in _EXACT else _SETTLING_SECONDS)
            packets = self._packets(origin + max(target, 0))
            found = list(islice((packet for packet in packets if len(packet.sounds or ()) == 1), 1))
            if name == "matroska":
                found += islice(packets, _STEADY_PACKETS)
                time = None if context.name == "vorbis" else exact_time(found, second, first.time + first.seconds)
            else:
                time = found[0].time if found else None
            if time is None or not 0 <= (taken := time - origin) <= skip:
                return -1
            first, packets, lost = found[0], chain(found[1:], packets), 0.0
        guessed, tracks = duration if duration > 0.01 else None, len(container.streams.audio)
        yield Start(rate, channels, stated or None, guessed, round(taken * rate), self._index, tracks, is_live)

        latest = (container.start_time or 0) / av.time_base + stated + 1 if stated else math.inf
        packets = chain([Packet(None, lost, None)] * bool(lost), [first] if first else [], packets)
        events = keep_time(packets, latest, _BROADCAST_GAP_SECONDS if name in _BROADCAST else math.inf)
        gap = None  # told once sound follows it; at the end it is a cut
        for event in _batched(events) if self._source.is_file else events:
            if isinstance(event, Gap):
                gap = (gap or 0) + event.seconds
                continue
            if gap is not None:
                yield Gap(gap)
            taken, gap = taken + (gap or 0) + len(event.samples) / event.rate, None
            self._source.advance(self._start + self._used)
            yield event
        missing = stated - max(taken, self._latest)
        is_open = name == "ogg" and not _OGG_END.search(self._source.read(self._start + self._last, _OGG_PAGE_BYTES))
        if gap is not None or is_open or missing > (0.001 if name in _EXACT else _CUT_SECONDS):
            yield Cut(max(missing, 0))
            return self._next_part or self._source.find(self._start + max(self._used, 1), HEADER_KINDS)
        return self._next_part or self._end()

    def _end(self) -> int:
        """Where the bytes begin that belong to no packet, nor to an index or tags."""
        source, used = self._source, self._start + max(self._used, 1)
        if self._name in _FRAMES | {"flac"} and self._used:
            return used + (self._name == "aac" and used < self._window.end)  # its positions leave out what was skipped
        if self._name == "mov":  # FFmpeg stops without a word at a box that is broken
            end = self._start
            while re.fullmatch(rb"(?s)....[ -~]{4}.*", box := source.read(end, 16)) and end < self._window.end:
                size = int.from_bytes(box[8:] if box[:4] == b"\0\0\0\1" else box[:4], "big")
                end = min(end + size, self._window.end) if size else self._window.end
            return max(end, used)
        if self._name == "ogg" and (last := _OGG_END.search(source.read(self._start + self._last, _OGG_PAGE_BYTES))):
            page = last.string[last.start() :]  # its packets all give the page's start as their position
            used = self._start + self._last + last.start() + 27 + sum(page[26 : 27 + sum(page[26:27])])
        end = source.find(used, HEADER_KINDS)
        if self._name == "matroska" and (found := _SEGMENT.search(self._head)):
            return min(end, max(used, self._start + found.end() + int.from_bytes(found[1], "big")))
        is_index = end - used < _SLACK_BYTES + self._used * _INDEX_SHARE or not self._used
        return end if is_index or self._name == "mxf" else used

    def _packets(self, seek: float | None = None) -> Iterator[Packet]:
        """The track's packets, decoded; from a timestamp at or before `seek`, in seconds, if that is given."""
        name, unit, own = self._name, float(self._track.time_base), self._track.index
        is_timed, is_frames = name in _TIMED | _SEEKABLE, name in _FRAMES
        largest, sound_bytes, sound_seconds, broken = 0, 0, 0.0, None
        for packet in self._demux(None if seek is None else int(seek / unit)):
            size, position = packet.size, packet.pos
            position = self._used if position is None or not size else position
            is_other = (packet.stream_index if size else packet.stream.index) != own  # the last, empty ones all say 0
            if is_other or name == "matroska":  # its stated length counts from 0, wherever it starts
                self._latest = max(self._latest, float(((packet.pts or 0) + (packet.duration or 0)) * packet.time_base))
            if is_other:
                self._used = max(self._used, position + size)
                continue
            data = bytes(packet).lstrip(b"\0") if is_frames else b""
            if name == "mp3" and position and _MP3_START.match(data):
                self._next_part = self._start + position + size - len(data)
                return
            try:
                pts, sounds = self._decode(packet)
            except (av.FFmpegError, ValueError):
                time = packet.pts * unit if is_timed and packet.pts is not None else None
                damaged = Packet(time, min(max((packet.duration or 0) * unit, 0), 1), None)
                if is_frames and sound_bytes:
                    broken = damaged if data else broken
                else:
                    yield damaged
                continue
            # Bare frames tell no time, so what is damaged among them lasts as long as so many bytes do elsewhere.
            if is_frames and sound_bytes and data and (unused := position + size - len(data) - self._used) > 0:
                frame = (packet.duration or 0) * unit or sound_seconds
                yield Packet(None, round(unused * sound_seconds / sound_bytes / frame) * frame, None)
                broken = None
            # A parser adds whatever follows the last frame to that frame.
            is_swollen = name not in _TIMED - {"flac"} and 0 < 2 * largest < size - _SLACK_BYTES
            self._last, largest = position if size else self._last, max(largest, size)
            self._used = max(self._used, position + (1 if is_swollen else size))
            if sounds:
                seconds = sum(len(sound.samples) / sound.rate for sound in sounds)
                sound_bytes, sound_seconds = sound_bytes + size, sound_seconds + seconds
                yield Packet(pts * unit if is_timed and pts is not None else None, seconds, sounds)
        if broken:
            yield broken

    def _demux(self, seek: int | None) -> Iterator[Any]:
        """The packets of all tracks. After an error it goes on, for as long as that gets further."""
        try:
            if seek is not None:
                self._window.call(self._container.seek, seek, stream=self._track)
        except (av.FFmpegError, OSError):
            return
        stuck_at = -1
        while stuck_at < (stuck_at := max(stuck_at, self._window.tell())):
            packets = self._container.demux()
            try:
                while (packet := self._window.call(next, packets, None)) is not None:
                    yield packet
                return
            except (av.FFmpegError, OSError):
                continue
            except IndexError:  # PyAV's, at the end, if a track came that the header did not name
                return


def _batched(events: Iterator[Sound | Gap]) -> Iterator[Sound | Gap]:
    held: list[Sound] = []
    for event in chain(events, [None]):
        if held and not (
            isinstance(event, Sound)
            and len(held) * len(event.samples) < _BATCH_SAMPLES
            and (event.rate, event.samples.shape[1]) == (held[0].rate, held[0].samples.shape[1])
        ):
            yield Sound(np.concatenate([sound.samples for sound in held]), held[0].rate)
            held = []
        if isinstance(event, Sound):
            held.append(event)
        elif event:
            yield event
