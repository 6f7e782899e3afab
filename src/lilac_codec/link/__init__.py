"""The two ends of a live link that may lose, repeat, delay and reorder packets. Sockets are the caller's."""

from lilac_codec.link.counts import LinkCounts
from lilac_codec.link.rates import lower_packet
from lilac_codec.link.receiver import PacketReceiver
from lilac_codec.link.sender import PacketSender

__all__ = ["LinkCounts", "PacketReceiver", "PacketSender", "lower_packet"]
