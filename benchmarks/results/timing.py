"""A shared machine's speed wanders, so whatever is compared is timed in turns."""

import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np

import lilac_codec
from lilac_codec import Codec
from lilac_codec.evaluation.signals import to_pcm16
from lilac_codec.layout import SAMPLE_RATE

from .part import MISSING, ROOT, Figures, Part, Row, share, table

RUNTIMES = {"onnx": "ONNX Runtime", "torch": "PyTorch"}
SECONDS, LIVE_SECONDS, HARD_FRAMES, TURNS = 30, 3, 20, 3


def on_one_thread(runtime: str) -> Codec:
    codec = lilac_codec.load(runtime=runtime)
    codec.runtime.threads = 1
    return codec


def in_turns(works: Mapping[str, Callable[[], object]]) -> dict[str, float]:
    """The median processor seconds of each, after a turn that warms up."""
    turns = np.zeros((1 + TURNS, len(works)))
    for turn in turns:
        for index, work in enumerate(works.values()):
            started = time.process_time()
            work()
            turn[index] = time.process_time() - started
    return dict(zip(works, np.median(turns[1:], 0).tolist(), strict=True))


def live(codec: Codec, audio: np.ndarray) -> None:
    encoder, decoder = codec.stream_encoder(), codec.stream_decoder()
    for start in range(0, len(audio), codec.frame_size):
        decoder.push(encoder.push(audio[start : start + codec.frame_size]))


class Time(Part):
    name, method = "time", (SECONDS, LIVE_SECONDS, TURNS)

    def rows(self) -> list[Row]:
        """Each holds all the rates, and so depends on all the weights."""
        return [Row(name, self.setting.bitrates[-1], runtime) for runtime, name in RUNTIMES.items()]

    def measure_row(self, row: Row) -> Figures:
        audio, works = np.resize(self.setting.joined, SECONDS * SAMPLE_RATE), {}
        for codec in map(on_one_thread(row.choice).at, self.setting.bitrates):
            works[f"encode {codec.bitrate:.0f}"] = partial(codec.encode, audio)
            works[f"decode {codec.bitrate:.0f}"] = partial(codec.decode, codec.encode(audio))
            works[f"live {codec.bitrate:.0f}"] = partial(live, codec, audio[: LIVE_SECONDS * SAMPLE_RATE])
        return in_turns(works)

    def markdown(self) -> str:
        current, rates, lines = self.current(), self.setting.bitrates, []
        for row in self.rows():
            if not (seconds := current.get(row)):
                lines.append([row.name, *[MISSING] * len(rates)])
                continue
            both = [seconds[f"encode {rate}"] + seconds[f"decode {rate}"] for rate in rates]
            speeds = [[f"{SECONDS / seconds[f'{way} {rate}']:,.0f}×" for way in ("encode", "decode")] for rate in rates]
            lines += [
                [f"{row.name}: encoding / decoding, times real time", *map(" / ".join, speeds)],
                [f"{row.name}: the time of both, against {rates[0]} b/s", *(f"{each / both[0]:.2f}" for each in both)],
                [
                    f"{row.name}: both live, share of a core",
                    *(share(seconds[f"live {x}"] / LIVE_SECONDS, 0) for x in rates),
                ],
            ]
        return table(["One thread", *(f"{rate:,} b/s" for rate in rates)], lines)


class Speed(Part):
    name, method = "speed", "by the clock"

    def rows(self) -> list[Row]:
        return super().rows()[:1]

    def measure_row(self, row: Row) -> Figures:
        command = [sys.executable, ROOT / "benchmarks/speed.py", "--speech", self.setting.speech / "test"]
        return {"tables": subprocess.check_output(command, encoding="utf-8").strip()}

    def markdown(self) -> str:
        return next((figures["tables"] for figures in self.current().values()), MISSING)


class HardTokens(Part):
    name, method = "hard-tokens", (HARD_FRAMES, TURNS)
    CASES = ("Speech, 50 dB down", "Speech, overdriven by 12 dB", "Random tokens", "All tokens 0")

    def rows(self) -> list[Row]:
        return self.lowest_and_highest()

    def cases(self, codec: Codec, audio: np.ndarray) -> Iterator[np.ndarray]:
        shape = (codec.layout.coordinates, HARD_FRAMES)
        yield codec.encode(audio * 10 ** (-50 / 20))
        yield codec.encode(np.clip(4 * audio / np.abs(audio).max(), -1, 1))
        yield np.random.default_rng(0).integers(codec.layout.levels, size=shape)
        yield np.zeros(shape, int)

    def measure_row(self, row: Row) -> Figures:
        codec = on_one_thread("onnx").at(row.bitrate)
        audio = np.resize(self.setting.joined, HARD_FRAMES * codec.frame_size)
        cases = dict(zip(self.CASES, self.cases(codec, audio), strict=True))
        seconds = in_turns({name: partial(codec.decode, x) for name, x in {"": codec.encode(audio), **cases}.items()})
        return {
            name: {
                "time": seconds[name] / seconds[""],
                "kept": float((codec.encode(to_pcm16(codec.decode(tokens))) == tokens).all(0).mean()),
            }
            for name, tokens in cases.items()
        }

    def markdown(self) -> str:
        corner = "Decoding time against speech / frames kept in 16 bits"
        return self.by_column(corner, self.CASES, lambda found: f"{found['time']:.1f}× / {share(found['kept'], 0)}")
