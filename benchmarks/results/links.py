"""A live link beside Opus and Codec 2: the delay from mouth to ear, and quality against packet loss."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from lilac_codec import Codec, PacketReceiver, PacketSender
from lilac_codec.evaluation.codecs.classic import Codec2, Opus, Packets
from lilac_codec.evaluation.signals import resample
from lilac_codec.layout import SAMPLE_RATE

from .part import Figures, Part, Row, mean_scores
from .quality import PEERS
from .timing import on_one_thread

SHARES = (0, 0.05, 0.2)
JITTER, SECONDS, CHUNK_SECONDS = 0.06, 4, 0.001


def emptied(payload: bytes, last: bytes) -> bytes:
    """Opus conceals a frame of no bytes (RFC 6716, section 3.2.1). Two bits of the first byte count the frames."""
    return bytes([payload[0] & 0xFC])


def held(payload: bytes, last: bytes) -> bytes:
    """Codec 2 has no concealment, so it gets its last frame again."""
    return last


# How each is made, the seconds in its packet, and what stands in for a lost one.
CLASSIC: dict[str, tuple[Callable[[], Opus | Codec2], float, Callable[[bytes, bytes], bytes]]] = {
    "opus-6": (lambda: Opus(6), 0.02, emptied),
    "codec2-700c": (lambda: Codec2("700c"), 0.04, held),
}
PEER_ROWS = [Row(PEERS[name], None, name) for name in CLASSIC]


def our_row(bitrate: int, note: str = "", **choice: int) -> Row:
    return Row(f"compact, {bitrate:,} b/s{note}", bitrate, tuple(choice.items()))


def least_delay(audio: np.ndarray, rate: int, play: Callable[[np.ndarray, float], Any]) -> tuple[float, float]:
    """The seconds with which a player never runs dry, and the processor time of a frame's calls. `play` gives audio."""
    size, played, delay, spent = round(CHUNK_SECONDS * rate), 0, 0.0, []
    for stop in range(size, len(audio), size):
        began = time.process_time()
        samples = len(play(audio[stop - size : stop], stop / rate))
        if samples:
            spent.append(time.process_time() - began)
            delay, played = max(delay, stop / rate - played / SAMPLE_RATE), played + samples
    return delay, float(np.median(spent))


class Delay(Part):
    name, method = "delay", (JITTER, SECONDS, CHUNK_SECONDS)

    def rows(self) -> list[Row]:
        lowest, highest = self.setting.bitrates[0], self.setting.bitrates[-1]
        return [
            our_row(lowest),
            our_row(lowest, ", from 8 kHz", rate=8000),
            our_row(lowest, ", `repeat=1`", repeat=1),
            our_row(highest),
            *PEER_ROWS,
        ]

    def measure_row(self, row: Row) -> Figures:
        speech = np.resize(self.setting.joined, SECONDS * SAMPLE_RATE)
        if not row.bitrate:
            make, seconds, _ = CLASSIC[row.choice]
            peer = make()
            alone = seconds + peer.encode(resample(speech, SAMPLE_RATE, peer.sample_rate)).delay / peer.sample_rate
            return {"alone": alone, "linked": alone + JITTER}
        codec, options = on_one_thread("onnx").at(row.bitrate), dict(row.choice)
        rate = options.get("rate", SAMPLE_RATE)
        audio, encoder, decoder = (
            resample(speech, SAMPLE_RATE, rate),
            codec.stream_encoder(rate),
            codec.stream_decoder(),
        )
        alone, computing = least_delay(audio, rate, lambda chunk, _: decoder.push(encoder.push(chunk)))
        encoder = codec.stream_encoder(rate)
        sender, receiver = PacketSender(codec, repeat=options.get("repeat", 0)), PacketReceiver(codec, JITTER)

        def over_the_link(chunk: np.ndarray, now: float) -> np.ndarray:
            for packet in sender.push(encoder.push(chunk)):
                receiver.push(packet, now)
            return receiver.pull(now)

        return {"alone": alone, "linked": least_delay(audio, rate, over_the_link)[0], "computing": computing}

    def markdown(self) -> str:
        def cells(found: Figures) -> list[str]:
            return [f"{1000 * found[key]:.0f} ms" if key in found else "–" for key in ("alone", "linked", "computing")]

        return self.by_row(["Delay", "The codec's own", "From mouth to ear", "Computing adds"], cells)


def heard_live(codec: Codec, packets: list[bytes], lost: np.ndarray, repeat: int) -> np.ndarray:
    # With a second's buffer, losing the first packets does not make the receiver move the speech in time.
    receiver = PacketReceiver(codec, jitter=1, start=0)
    for frame in np.flatnonzero(~lost):
        receiver.push(packets[frame], frame / codec.frame_rate)
    # Pulls matter only at lost frames, where a live decoder must go on before it has the next one.
    audio = [receiver.pull(1 + (frame + repeat + 0.5) / codec.frame_rate) for frame in np.flatnonzero(lost)]
    return np.concatenate([*audio, receiver.flush()])


def heard_by_peer(name: str, packets: Packets, lost: np.ndarray) -> np.ndarray:
    make, _, stand_in = CLASSIC[name]
    peer, payloads = make(), packets.payloads[:1]  # the first always arrives, so that there is one to hold
    for payload, is_lost in zip(packets.payloads[1:], lost[1:], strict=True):
        payloads.append(stand_in(payload, payloads[-1]) if is_lost else payload)
    return resample(peer.decode(replace(packets, payloads=payloads)), peer.sample_rate, SAMPLE_RATE)


class PacketLoss(Part):
    name, method = "packet-loss", SHARES

    def rows(self) -> list[Row]:
        lowest, highest = self.setting.bitrates[0], self.setting.bitrates[-1]
        return [our_row(lowest), our_row(lowest, ", `repeat=1`", repeat=1), our_row(highest), *PEER_ROWS]

    def measure_row(self, row: Row) -> Figures:
        clips = self.setting.test
        if row.bitrate:
            codec, repeat = self.setting.codec.at(row.bitrate), dict(row.choice).get("repeat", 0)
            sent = [PacketSender(codec, repeat=repeat).push(codec.encode(*clip)) for clip in clips]
            return self._by_share(list(map(len, sent)), lambda clip, lost: heard_live(codec, sent[clip], lost, repeat))
        peer = CLASSIC[row.choice][0]()
        coded = [peer.encode(resample(*clip, peer.sample_rate)) for clip in clips]
        counts = [len(each.payloads) for each in coded]
        return self._by_share(counts, lambda clip, lost: heard_by_peer(row.choice, coded[clip], lost))

    def _by_share(self, counts: list[int], hear: Callable[[int, np.ndarray], np.ndarray]) -> Figures:
        """Exactly each share of all the clips' packets is lost, at random places."""
        *edges, packets = np.cumsum(counts)
        order, figures = np.random.default_rng(0).permutation(packets), {}
        for share in SHARES:
            lost = np.split(order < round(share * packets), edges)
            figures[f"{share:.0%}"] = mean_scores(self.setting.test, [hear(*each) for each in enumerate(lost)])
        return figures

    def markdown(self) -> str:
        header = ["PESQ / STOI", *(f"{share:.0%} lost" for share in SHARES)]
        return self.by_row(header, lambda found: list(map("{0[pesq]:.2f} / {0[stoi]:.3f}".format, found.values())))
