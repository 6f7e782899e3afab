import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lilac_codec import PacketReceiver, PacketSender, StreamError, TokenError, lower_packet
from lilac_codec.bitstream.packets import Mark, Packet, PacketFormat
from lilac_codec.layout import Layout

from .simulation import PERIOD, QUIET, Names, named, received, sent, talk


def test_the_documented_vector():
    tokens = np.arange(20)[:, None] % 16
    packet = Packet(stream=5, sequence=258, tokens=tokens, repeated=tokens[:, :0], mark=Mark.END)
    page = (Path(__file__).parents[2] / "docs/format.md").read_text("utf-8")
    documented = bytes.fromhex(re.search(r"A packet of one frame.*?`(.+?)`\.", page, re.S)[1])
    assert PacketFormat([(Layout(), bytes.fromhex("0123456789abcdef"))]).write(packet) == documented


@given(st.integers(1, 30), st.sampled_from([2, 5, 16, 1000]), st.integers(0, 2**20), st.sampled_from(Mark), st.data())
def test_a_packet_of_any_layout_comes_back_in_five_bytes_more(count, levels, number, mark, data):
    frames, repeat, stream = (data.draw(st.integers(*ends)) for ends in [(1, 9), (0, 15), (0, 1023)])
    packets = PacketFormat([(Layout(2560, rows, levels), bytes([rows] * 8)) for rows in (count, 2 * count)])
    random = np.random.default_rng(number)
    tokens, repeated = (random.integers(levels, size=shape) for shape in [(2 * count, frames), (count, repeat)])
    written = packets.write(Packet(stream, number, tokens, repeated[:, :number], repeat, mark))
    sizes = [-(-rows * (levels - 1).bit_length() // 8) for rows in (count, 2 * count)]
    assert len(written) == 5 + min(repeat, number) * sizes[0] + frames * sizes[1]
    parsed = packets.read(written)
    assert (parsed.stream, parsed.number(number + 400), parsed.repeat, parsed.mark) == (stream, number, repeat, mark)
    assert (parsed.tokens.tolist(), parsed.repeated.tolist()) == (tokens.tolist(), repeated[:, :number].tolist())


def test_damaged_datagrams_and_another_models_are_counted_and_dropped(codec):
    packet, receiver = sent(named(1), codec=codec, stream=1)[0][1], PacketReceiver(codec)
    flipped = [bytes([*packet[:at], packet[at] ^ 1 << bit, *packet[at + 1 :]]) for at in range(15) for bit in range(8)]
    for bad in [
        b"",
        packet[:5],
        packet[:-1],
        packet + packet[5:],
        bytes(65000),
        sent(named(1), stream=1)[0][1],
        *flipped,
    ]:
        receiver.push(bad)
        assert lower_packet(codec, bad, 750) == bad
    assert receiver.counts.invalid == receiver.counts.packets == 6 + 120
    assert not len(receiver.pull())
    assert not len(receiver.flush())


def test_a_sender_and_a_relay_change_the_rate_from_one_packet_to_the_next():
    codec, counts = Names(), [80, 40, 28, 20, 40, 80]
    sender = PacketSender(codec, stream=1)
    packets = [packet for n, count in enumerate(counts) for packet in sender.push(named(1, n + 1, count))]
    assert [len(packet) for packet in packets] == [5 + count // 2 for count in counts]
    whole = [packet for _, packet in sent(named(6, count=80), stream=1)]
    assert [lower_packet(codec, *pair) for pair in zip(whole, 37.5 * np.array(counts), strict=True)] == packets
    assert lower_packet(codec, packets[3], 3000) == packets[3]
    assert received([(n * PERIOD, each) for n, each in enumerate(packets)], codec=codec, after=0).heard == [
        *range(1, 7)
    ]
    assert codec.counts == counts


def test_a_packet_takes_the_lowest_rate_among_its_frames():
    sender = PacketSender(Names(), frames=2)
    assert [len(packet) for count in (80, 28) for packet in sender.push(named(1, count=count))] == [5 + 2 * 14]


def test_repeats_go_at_the_lowest_rate_and_never_displace_the_frame_itself():
    codec, packets = Names(), sent(named(10, count=40), end=True, repeat=2)
    assert {len(packet) for _, packet in packets[2:]} == {5 + 20 + 2 * 10}
    arrivals = [(at + 0.15 * (n == 6), packet) for n, (at, packet) in enumerate(packets) if n != 3]
    assert received(arrivals, codec=codec).names.tolist() == [*range(1, 11)]
    assert codec.counts == [40, 40, 40, 20, 40, 40, 40, 40, 40, 40]


@pytest.mark.parametrize(("frames", "repeat", "count"), [(1, 0, 20), (1, 1, 20), (4, 0, 20), (1, 0, 80), (3, 2, 40)])
def test_with_dtx_a_pause_costs_under_a_tenth_and_keeps_its_length(frames, repeat, count):
    tokens = named([*talk(72), *[QUIET] * 150, *talk(20)], count=count)
    packets, steady = (sent(tokens, end=True, frames=frames, repeat=repeat, dtx=dtx) for dtx in (True, False))
    cost, full = (sum(len(each) for at, each in some if 72 <= at / PERIOD < 222) for some in (packets, steady))
    assert cost < full / 10
    call = received(packets, after=1)
    assert set(call.heard) >= {*range(53, 75), *range(222, 243)}  # with the frames on either side
    assert 242 <= len(call.names) <= 243  # the frame before a word comes with the word, and so one frame late
    assert call.names.min() > 0


def test_bad_settings_and_a_flushed_sender_are_refused(codec):
    for frames, repeat in [(0, 0), (1, -1), (120, 9), (1, 16), (1.5, 0)]:
        with pytest.raises(StreamError, match="a packet cannot hold"):
            PacketSender(codec, frames, repeat)
    with pytest.raises(StreamError, match="stream is 1024"):
        PacketSender(codec, stream=1024)
    sender = PacketSender(codec)
    with pytest.raises(TokenError, match="shape"):
        sender.push(named(1, count=21))
    assert sender.flush() == []
    for call in (lambda: sender.push(named(1)), sender.pause, sender.flush):
        with pytest.raises(StreamError, match="flushed"):
            call()
