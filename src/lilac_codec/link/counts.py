"""A receiver's statistics."""

from dataclasses import dataclass


@dataclass
class LinkCounts:
    """What a `PacketReceiver` has seen. The frames of a gap are counted by kind once it has ended.

    Attributes:
        packets: All that it was given.
        invalid: Those that were damaged, no packets, or from another analysis.
        duplicate: Those whose frames it already had.
        late: Those whose frames had been concealed by then.
        frames: Frames played.
        concealed: Those of them that stood in for lost or late ones.
        foreign: Packets of a stream that it did not follow.
        inserted: Frames that it added while it waited for a packet, or to lengthen its delay.
        skipped: Frames that arrived and were left out, to shorten its delay.
    """

    packets: int = 0
    invalid: int = 0
    duplicate: int = 0
    late: int = 0
    frames: int = 0
    concealed: int = 0
    foreign: int = 0
    inserted: int = 0
    skipped: int = 0
