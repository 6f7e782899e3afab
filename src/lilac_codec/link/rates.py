"""A codec's bitrates in packets."""

from __future__ import annotations

from typing import TYPE_CHECKING

from lilac_codec.bitstream.packets import PacketFormat

if TYPE_CHECKING:
    from lilac_codec.codec import Codec


def packet_format(codec: Codec) -> PacketFormat:
    return PacketFormat([(each.layout, each.analysis_id) for each in map(codec.at, codec.bitrates)])


def lower_packet(codec: Codec, packet: bytes, bitrate: float) -> bytes:
    """Drop a packet's tokens beyond `bitrate`, as a relay would, with no decoding.

    A packet that is at or below that rate comes back as it is, and so does one that a receiver would refuse.

    Args:
        codec: A codec with the sender's analysis.
        packet: A datagram from a `PacketSender`.
        bitrate: One of `codec.bitrates`.

    Raises:
        ModelError: The codec's model has no such bitrate.
    """
    count, packets = codec.at(bitrate).layout.coordinates, packet_format(codec)
    parsed = packets.read(bytes(packet))
    return packets.write(parsed._replace(tokens=parsed.tokens[:count])) if parsed else packet
