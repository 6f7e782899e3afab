"""Learns the delay that a stream needs from its packets' arrivals, much as WebRTC's NetEQ does.

A frame's transit is its time of arrival less its time in the stream, and its delay is the same for when it is played.
Both hold the unknown offset between the two clocks, so only their differences mean anything.
"""

from __future__ import annotations

import math
from collections import deque

from lilac_codec.bitstream.packets import Packet

_WINDOW = 20  # frames whose quickest transit is the baseline. They are few, so that it follows routes and clocks.
_MEMORY, _IN_TIME = 300, 0.98  # how many packets are remembered, and the share of them to wait for
_HEADROOM = 1.15
# A packet that is this many seconds later than allowed for follows a stall or a pause, which no delay is kept for.
_STALL = 0.5
_SETTLING = 0.25  # seconds in which what a stall held back arrives, in any order
_EVEN = 0.05  # seconds by which the transits of a live sender may differ without having been learned


class Delay:
    def __init__(self, jitter: float, period: float) -> None:
        self._jitter, self._period = jitter, period
        self.spacing = self._reach = 0.0  # the seconds that a packet's own frames last, and its reach into the past
        self._transits: deque[tuple[int, float]] = deque()  # with the frames' numbers
        self._lags: deque[float] = deque(maxlen=_MEMORY)  # behind the baseline
        self._remembered: deque[float] = deque(maxlen=_MEMORY)  # the same packets' transits
        self._baseline, self._spread = math.inf, 0.0
        self.heard = self.resumed = -math.inf  # when the last packet came, and when the last stall or pause ended

    @property
    def target(self) -> float:
        """The delay to choose, when there is a choice."""
        return self._baseline + self._reach + self._margin

    @property
    def least(self) -> float:
        """The delay below which it is worth adding a frame."""
        # The baseline wavers with the jitter, so with the spread it may exceed what any packet has needed.
        needed = min(self._baseline + self._spread, max(self._remembered, default=math.inf))
        return self._reach + max(self._baseline + self._jitter / 2, needed)

    @property
    def live(self) -> bool:
        """Whether frames come at the pace of speech. If they come faster or in bursts, a long queue is no fault."""
        numbers, transits = zip(*self._transits, strict=True)
        return numbers[-1] - numbers[0] >= _WINDOW and max(transits) - min(transits) <= _HEADROOM * self._spread + _EVEN

    @property
    def _margin(self) -> float:
        return max(self._jitter, _HEADROOM * self._spread)

    def learn(self, packet: Packet, number: int, now: float) -> None:
        """From a packet whose last frame has that number."""
        # A frame is waited for until the last packet that could carry it is due.
        self.spacing = max(self.spacing, packet.tokens.shape[1] * self._period)
        self._reach = self.spacing + (packet.repeat - 1) * self._period
        if now - self.heard > self.spacing + self._margin + _STALL:
            self.resumed = now
        self.heard, transit = now, now - number * self._period
        newest = not self._transits or number > self._transits[-1][0]
        if transit > self._baseline + self._margin + _STALL:
            if newest:
                self._transits.clear()
        elif now > self.resumed + _SETTLING:
            self._lags.append(max(transit - self._baseline, 0))
            self._remembered.append(transit)
            self._spread = sorted(self._lags)[int(_IN_TIME * (len(self._lags) - 1))]
        if newest:
            self._transits.append((number, transit))
            while len(self._transits) > 3 and self._transits[1][0] <= number - _WINDOW:
                self._transits.popleft()
            self._baseline = min(transit for _, transit in self._transits)
