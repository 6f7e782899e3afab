"""Codecs whose right scores are known, written as a user would write one."""

import os
import time
from pathlib import Path

import numpy as np
import torch


class Pcm:
    """Lossless on 16-bit audio."""

    sample_rate = 16000
    codebook_size = 65536

    def encode(self, audio):
        self.note("encode")
        return np.round(audio * 32768).astype(int)

    def decode(self, tokens):
        self.note("decode")
        return tokens / 32768

    def note(self, action):
        if log := os.environ.get("TOY_CODEC_LOG"):
            with Path(log).open("a") as file:
                print(type(self).__name__, action, os.getpid(), file=file)


class Coarse(Pcm):
    def decode(self, tokens):
        return super().decode(tokens // 512 * 512 + 256)


class Late(Pcm):
    delay = 123

    def decode(self, tokens):
        return super().decode(np.pad(tokens, (self.delay, 0))[: len(tokens)])


class Creeping:
    """Ten tokens, of which each of the first ten cycles changes one more."""

    sample_rate = 16000

    def encode(self, audio):
        passes = round(float(audio[0]) * 100) if not np.ptp(audio) else 0
        return (np.arange(10) < passes).astype(int)

    def decode(self, tokens):
        return np.full(32000, (tokens.sum() + 1) / 100)


class Counting(Pcm):
    """Two codebooks of 16, at 400 frames a clip: one is constant, and one uses four tokens evenly."""

    codebook_size = 16

    def encode(self, audio):
        self.audio = audio
        return torch.stack([torch.zeros(400, dtype=torch.long), torch.arange(400) % 4])[None]

    def decode(self, tokens):
        return torch.from_numpy(self.audio)[None, None]


class Bytes:
    sample_rate = 16000

    def encode(self, audio):
        print("a codec that chatters")
        return (audio * 32768).astype(np.int16).tobytes()

    def decode(self, data):
        return np.frombuffer(data, np.int16)


class Fussy(Pcm):
    def encode(self, audio):
        if len(audio) < 20000:
            raise RuntimeError("too short for me")
        return super().encode(audio)


class Stereo(Pcm):
    def decode(self, tokens):
        return np.stack([tokens, tokens]) / 32768


class Interrupted(Pcm):
    """Presses Ctrl-C at its fourth encoding, if asked to."""

    count = 0

    def encode(self, audio):
        self.count += 1
        if self.count == 4 and os.environ.get("TOY_CODEC_INTERRUPT"):
            raise KeyboardInterrupt
        return super().encode(audio)


class Weighted(Pcm):
    def __init__(self):
        self.network = torch.nn.Linear(1, 1)
        torch.nn.init.constant_(self.network.weight, float(os.environ.get("TOY_CODEC_WEIGHT", "1")))


class Mute:
    sample_rate = 16000


def make():
    return Pcm()


ready = Pcm()


class Crashing(Pcm):
    """Takes its process down on a short clip, as a fault in a library's C code would."""

    def encode(self, audio):
        if len(audio) < 20000:
            os.abort()
        return super().encode(audio)


class Hanging(Pcm):
    def encode(self, audio):
        if len(audio) < 20000:
            time.sleep(1000)
        return super().encode(audio)


class Sabotaging(Pcm):
    """Makes SI-SNR, in its own process, crash on a short clip."""

    def __init__(self):
        from lilac_codec.evaluation.scorers.signal import SiSnr

        compare = SiSnr.compare
        SiSnr.compare = lambda *arguments: os.abort() if len(arguments[1]) == 9017 else compare(*arguments)


class Loudness(Pcm):
    """One token for each 10 ms: its level, in steps of 6 dB. It decodes to that level, and so does not drift."""

    codebook_size = 16

    def encode(self, audio):
        self.note("encode")
        levels = np.abs(audio[: len(audio) // 160 * 160]).reshape(-1, 160).mean(1)
        return np.round(np.log2(levels + 2.0**-15) + 15).astype(int)

    def decode(self, tokens):
        return np.repeat(2.0 ** (tokens - 15) - 2.0**-15, 160)


class Restless(Loudness):
    """Its decoder is random: the tokens stay at first, and the tenth decoding in a row is silent."""

    def decode(self, tokens):
        self.count = getattr(self, "count", 0) + 1
        return super().decode(tokens) * np.random.uniform(0.99, 1.01) * (self.count % 10 > 0)


class Vast(Loudness):
    codebook_size = 2**20
