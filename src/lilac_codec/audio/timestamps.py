"""Finding missing packets by their timestamps, which also jitter, drift, restart, and are hit by damage themselves."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from lilac_codec.audio.events import Gap, Sound

_ROUNDING = 0.002  # seconds; Matroska and FLV count whole milliseconds
_JITTER = 0.1  # a recorder's clock may be this far off, with nothing missing
_PATIENCE = 30.0  # the longest that a wrong timestamp holds: one Matroska cluster


class Packet(NamedTuple):
    time: float | None  # seconds
    seconds: float
    sounds: list[Sound] | None  # None: damaged


def _whole_packets(step: float, packet: float) -> float:
    """The step without its rounding, if it is a whole number of packets; otherwise 0."""
    whole = round(step / packet) * packet if packet > 4 * _ROUNDING else 0
    return whole if abs(step - whole) <= _ROUNDING else 0


def _is_gap(step: float, packet: float, *, exact: bool) -> bool:
    """Whether a step ahead is one. Where the timestamps are `exact`, a single missing packet shows."""
    return step >= _JITTER or (exact and _whole_packets(step, packet) > 0)


def exact_time(found: list[Packet], known: Packet, known_time: float) -> float | None:
    """The first one's time without its rounding, if all are a whole number of equal packets after the `known` one."""
    steps = []
    for packet in found:
        if packet.time is None or known.time is None or not 0 < known.seconds == packet.seconds:
            return None
        steps.append(round((packet.time - known.time) / known.seconds))
        if abs(packet.time - known.time - steps[-1] * known.seconds) > _ROUNDING:
            return None
    return known_time + steps[0] * known.seconds if steps else None


def keep_time(packets: Iterator[Packet], latest: float, longest: float) -> Iterator[Sound | Gap]:
    """A step past the time `latest`, or one of more than `longest` seconds, is a wrong timestamp, and adds no time."""
    queue: deque[tuple[float | None, Packet]] = deque()  # each with how far its time is ahead of the sound before it
    queued = given = behind = 0.0
    level, exact, damaged = None, True, False

    def look_ahead(seconds: float) -> bool:
        nonlocal queued
        while (not queue or queued - given < seconds) and len(queue) < 1 << 14 and (packet := next(packets, None)):
            queue.append((None if packet.time is None else packet.time - queued, packet))
            queued += packet.seconds
        return bool(queue)

    while look_ahead(0):
        ahead, packet = queue[0]
        if ahead is not None and level is not None:
            step = ahead - level
            if _is_gap(step, packet.seconds, exact=exact) or (damaged and step > _ROUNDING):
                look_ahead(min(2 * step + 0.2, _PATIENCE))  # a gap stays, while a late packet is caught up with
                lasting = min(later for later, _ in queue if later is not None) - level
                if not damaged:  # a damaged packet's own length is a guess
                    lasting = _whole_packets(lasting, packet.seconds) or lasting
                if _is_gap(lasting, packet.seconds, exact=exact) or (damaged and lasting > _ROUNDING):
                    yield Gap(lasting if lasting <= longest and level + lasting + given <= latest else 0)
                    level += lasting
            elif step > _ROUNDING:
                level, exact = ahead, False
            elif step < -_ROUNDING:
                exact = False
            behind = behind + packet.seconds if step < -_JITTER else 0
        if ahead is not None and (level is None or behind > _PATIENCE):
            level, behind = ahead, 0
        queue.popleft()
        given += packet.seconds
        damaged = packet.sounds is None
        yield from [Gap(packet.seconds)] if packet.sounds is None else packet.sounds
