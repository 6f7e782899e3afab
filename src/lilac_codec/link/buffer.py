"""The jitter buffer of one stream: it decides which frame is played at each tick of a steady clock.

When the next frame is missing, a stand-in is played and the frame is still awaited, as in WebRTC's NetEQ. If a later
one comes, the stand-in has concealed a loss. If the frame itself comes, it is played, and the delay has grown.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from lilac_codec.bitstream.packets import CYCLE, Mark, Packet
from lilac_codec.link.counts import LinkCounts
from lilac_codec.link.delay import Delay
from lilac_codec.link.pauses import Pauses
from lilac_codec.link.sender import UPDATE_FRAMES

if TYPE_CHECKING:
    from lilac_codec.codec import Codec

Frame = np.ndarray | None  # tokens, `[coordinates]`, or None for one to conceal

MOST_QUEUED = 1 << 15  # frames: an hour
_REACH = 64  # frames, beyond the jitter, by which a packet may be out of place and still be of this stream
# Stand-ins before playing stops. A pause that the sender announced outlasts the loss of one of its packets.
_LONGEST_GAP, _LONGEST_PAUSE = 30, 2 * UPDATE_FRAMES + 10
# Spare delay waits so many seconds for a pause. Then ever louder frames are left out, so that the quietest go first.
_PATIENCE, _DB_A_SECOND = 3.0, 20.0
_RECENT = 0.5  # seconds
_TOLERANCE = 1e-3  # seconds


class JitterBuffer:
    def __init__(self, codec: Codec, counts: LinkCounts, jitter: float, start: int | None, clock: float) -> None:
        self.clock, self.stream = clock, -1  # when the next tick is, and whose packets these are
        self._counts, self._jitter, self._period = counts, jitter, 1 / codec.frame_rate
        self._delay, self._pauses = Delay(jitter, self._period), Pauses(codec.runtime.meaning)
        self._reach = _REACH + jitter / self._period
        self._waiting: dict[int, np.ndarray] = {}  # by frame number
        self._missed: set[int] = set()  # recent frames that were given up
        self._backgrounds: set[int] = set()  # waiting frames that a pause follows
        self._next, self._newest, self._end = start, start or 0, math.inf
        self._last: Frame = None
        self._stand_ins = 0  # played since `_last`
        self._paused = False
        self._ahead = True  # the sender may have begun this talk spurt with a lead, on purpose
        self._overdue = 0.0  # seconds for which there has been delay to spare

    @property
    def heard(self) -> float:
        """When the last packet came that brought something new."""
        return self._delay.heard

    @property
    def ended(self) -> bool:
        return self._next is not None and self._next >= self._end

    @property
    def dry(self) -> bool:
        """Whether the sender has fallen silent, for whatever reason."""
        return not self._waiting and (self._paused or self._stand_ins > 0)

    @property
    def idle(self) -> bool:
        """Whether the clock stands still until another packet comes."""
        given_up = self._last is None or self._stand_ins >= (_LONGEST_PAUSE if self._paused else _LONGEST_GAP)
        return self.ended or (given_up and not self._waiting)

    def takes(self, packet: Packet, now: float) -> bool:
        """Whether a packet is of this stream. After half a cycle of sequence numbers, there is no telling."""
        number, passed = packet.number(self._newest), (now - self.heard) / self._period
        playing = min(self._next or 0, self._newest)
        latest = min(
            self._newest + max(passed, self._delay.spacing / self._period) + self._reach, playing + MOST_QUEUED
        )
        return packet.stream == self.stream and passed < CYCLE / 2 and playing - self._reach <= number <= latest

    def add(self, packet: Packet, now: float) -> None:
        was_idle, number = self.idle, packet.number(self._newest)
        frames = dict(enumerate([*packet.repeated.T, *packet.tokens.T], number - packet.repeated.shape[1]))
        last, self.stream = max(frames), packet.stream
        passed = -1 if self._next is None else self._next - 1
        new = {n for n in frames if n > passed and n not in self._waiting}
        late = self._missed.intersection(frames)
        self._missed -= late
        # A repeat, at the lowest rate, does not displace the frame itself.
        self._waiting |= {n: f for n, f in frames.items() if n > passed and len(f) > len(self._waiting.get(n, ()))}
        if not new:
            self._counts.late += bool(late)
            self._counts.duplicate += not late
        if packet.mark == Mark.END:
            self._end = last + 1
        if packet.mark == Mark.PAUSE and last > passed:
            self._backgrounds.add(last)
        is_first = self.heard == -math.inf
        if last in new or last in late or last > self._newest or is_first:
            self._newest = last if is_first else max(self._newest, last)
            resumed = self._delay.resumed
            self._delay.learn(packet, last, now)
            if self._delay.resumed > resumed or packet.mark == Mark.START:
                self._ahead, self._overdue = packet.mark == Mark.START, 0.0
        if new and was_idle:
            first = min(new) if self._next is None or self._last is not None else self._next
            self.clock = max(self.clock, now, first * self._period + self._delay.target)
            self._stand_ins = max(self._stand_ins, first - (first if self._next is None else self._next))

    def tick(self) -> Frame:
        """The frame to play at `clock`, which moves on."""
        now, self.clock = self.clock, self.clock + self._period
        self._catch_up(now)
        if self._waiting:
            number = self._first()
            delay = now - number * self._period + _TOLERANCE
            if self._is_due(number, delay, now):
                if delay < self._delay.least and self._in_pause(number):
                    self._counts.inserted += 1
                    return self._last
                return self._take(number)
        return self._stand_in()

    def rest(self) -> list[Frame]:
        """All that has arrived, whatever the time."""
        frames: list[Frame] = []
        while self._waiting:
            number = self._first()
            frames += [self._stand_in() for _ in range(self._gap(number) - self._stand_ins)]
            frames.append(self._take(number))
        self._counts.inserted += self._stand_ins
        self._stand_ins = 0
        return frames

    def _first(self) -> int:
        return self._next if self._next in self._waiting and self._next is not None else min(self._waiting)

    def _gap(self, number: int) -> int:
        return 0 if self._next is None else number - self._next

    def _is_due(self, number: int, delay: float, now: float) -> bool:
        waited = self._stand_ins - self._gap(number)
        if waited < 0 or not self._stand_ins:
            return waited == 0
        # Playing has been interrupted anyway, so this is the time to make the delay long enough.
        enough = self._delay.target if waited else self._delay.least
        return delay >= enough and now + _TOLERANCE >= self._delay.resumed + self._jitter

    def _in_pause(self, number: int, allowance: float = 0.0) -> bool:
        """Whether a waiting frame and the one before it are quiet. With an allowance, in dB, it alone counts."""
        return self._pauses.loudness(self._waiting[number]) <= allowance and bool(self._pauses.length or allowance)

    def _catch_up(self, now: float) -> None:
        """Give back whole frames of delay that a live sender does not need."""
        recent = now - self.heard < _RECENT + self._delay.spacing
        if not (self._waiting and self._next is not None and recent and self._delay.live):
            return
        position = self._next + min(self._stand_ins, self._gap(self._first()))
        spare = math.floor((now - self._delay.target) / self._period - position)
        if spare < 1:
            self._ahead, self._overdue = False, 0.0
        elif spare > 1 and not self._ahead:
            self._overdue += self._period
        for _ in range(spare):
            number = self._first()
            if self._stand_ins < self._gap(number):
                self._next += 1
            elif len(self._waiting) > 1 and self._in_pause(number, max(self._overdue - _PATIENCE, 0) * _DB_A_SECOND):
                self._take(number)
                self._counts.skipped += 1
            else:
                break

    def _stand_in(self) -> Frame:
        self._stand_ins += 1
        return self._last if self._paused else None

    def _take(self, number: int) -> np.ndarray:
        gap = self._gap(number)
        if gap or self._last is None:
            since = number - (gap if self._last is not None else _REACH)
            self._missed = {n for n in (*self._missed, *range(since, number)) if n >= number - self._reach}
        self._counts.concealed += 0 if self._paused else min(gap, self._stand_ins)
        self._counts.inserted += max(self._stand_ins - gap, 0)
        self._last, self._next, self._stand_ins = self._waiting.pop(number), number + 1, 0
        self._paused = number in self._backgrounds
        self._backgrounds.discard(number)
        self._pauses.hear(self._last)
        return self._last
