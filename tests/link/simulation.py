"""A link on a simulated clock, with a stand-in for the codec: each frame carries its name, and decodes to it."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

from lilac_codec import PacketReceiver, PacketSender
from lilac_codec.layout import Layout
from lilac_codec.models.compact.meaning import CompactMeaning

PERIOD = 2560 / 24000
CONCEALED, SILENCE = -1, 0  # the names of frames that no sender made
SPEECH, QUIET = 9, 2  # level tokens
_DIGITS = 16 ** np.arange(5)


class Names:
    name, frame_rate = "names", 1 / PERIOD
    layouts = tuple(Layout(coordinates=count) for count in (20, 28, 40, 80))
    bitrates = tuple(layout.bitrate for layout in layouts)
    runtime, silence = SimpleNamespace(meaning=CompactMeaning()), np.zeros((20, 1), np.int64)

    def __init__(self):
        self.counts = []  # of the tokens in each frame that was decoded

    def at(self, bitrate):
        return SimpleNamespace(layout=self.layouts[self.bitrates.index(bitrate)], analysis_id=bytes(8))

    def stream_decoder(self, mixed):
        return SimpleNamespace(push=self._decode, flush=lambda: np.zeros(0))

    def _decode(self, tokens, lost):
        self.counts += [len(tokens)] * len(lost)
        return np.where(lost, CONCEALED, _DIGITS @ tokens[3:8])


def named(levels, first=1, count=20):
    """Frames at those levels, or so many of speech with no pause, named in order from `first`."""
    levels = [SPEECH] * levels if isinstance(levels, int) else levels
    tokens = np.zeros((count, len(levels)), np.int64)
    tokens[0], tokens[3:8] = levels, (first + np.arange(len(levels))) // _DIGITS[:, None] % 16
    return tokens


def talk(frames):
    """Levels: 2.1 s of speech and a pause of 0.6 s, over and over."""
    return np.resize([SPEECH] * 20 + [QUIET] * 6, frames)


def sent(tokens, times=None, *, start=0.0, end=False, codec=None, **options):
    """Each packet with the time at which it leaves. By default the frames come at the pace of speech."""
    sender = PacketSender(codec or Names(), **options)
    times = start + PERIOD * np.arange(tokens.shape[1]) if times is None else times
    packets = [(at, packet) for n, at in enumerate(times) for packet in sender.push(tokens[:, [n]])]
    return packets + [(times[-1], packet) for packet in (sender.flush() if end else [])]


def jittered(packets, seconds, seed=0):
    random = np.random.default_rng(seed)
    return [(at + random.uniform(0, seconds), packet) for at, packet in packets]


@dataclass
class Call:
    names: np.ndarray  # of the frames that were played
    times: np.ndarray  # at which a player that is given each pull begins each of them
    receiver: PacketReceiver

    @property
    def counts(self):
        return self.receiver.counts

    @property
    def heard(self):
        return self.names[self.names > 0].tolist()

    def delays(self, first=1):
        """For frames that were sent at the pace of speech from time 0: when each was sent, and how long it took."""
        ours = self.names >= first
        left = (self.names[ours] - first) * PERIOD
        return left, self.times[ours] - left


def received(arrivals, *, every=0.02, after=0.7, codec=None, **options):
    """Pulls `every` so many seconds, until `after` the last arrival, and then flushes."""
    receiver, names, times = PacketReceiver(codec or Names(), **options), [], [-np.inf]
    arrivals = sorted(arrivals, key=lambda arrival: arrival[0])
    pulls = [(at, None) for at in np.arange(arrivals[0][0], arrivals[-1][0] + after, every)]
    for now, packet in sorted(arrivals + pulls, key=lambda event: event[0]):
        if packet is not None:
            receiver.push(packet, now)
            continue
        for name in receiver.pull(now):
            names.append(name)
            times.append(max(now, times[-1] + PERIOD * (len(names) > 2)))  # the first frame gives no sound
        assert len(names) * PERIOD <= now - arrivals[0][0] + 2 * PERIOD  # the decoder holds back one frame
    rest = receiver.flush()
    return Call(np.array([*names, *rest], int), np.array([*times[1:], *[np.inf] * len(rest)]), receiver)
