"""Single measurements. `speed.py` runs each in a new process, so that peak memory is the measurement's own.

Only those that need torch import it.
"""

import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import soxr
from processes import LILAC, peak_megabytes

import lilac_codec

RATE = 24000
CLIPS = {5: 40, 30: 20}  # how many of each length, in seconds
OTHERS_CLIPS = {
    "encodec": {5: 5, 30: 3},
    "mimi": {5: 3, 30: 1},
    "codec2-700c": {5: 3, 30: 3},
}  # the rest take one of 5 s
PAIRS = 10  # of a list and its long clip, or of zeros and speech


@dataclass
class Probes:
    folder: str  # for scratch files
    speech: str
    device: str
    one_thread: bool

    def weights(self, names: list[str]) -> None:
        import contenders

        contenders.write_random_weights(Path(self.folder), names)

    def compact(self, runtime: str | None) -> dict[str, Any]:
        """Without a `runtime`, this is `load()` as it comes."""
        codec = lilac_codec.load(device=self.device, runtime=runtime)
        if self.one_thread:
            codec.runtime.threads = 1
        figures = self._coding(codec, CLIPS)
        figures["list"], figures["zeros"] = [], []
        for clip in self._clips(10, PAIRS):
            figures["list"].append(sum(self._both(codec, np.split(clip, 10))) / sum(self._both(codec, clip)))
        for clip in self._clips(5, PAIRS):
            tokens = codec.encode(clip)
            encode, decode = self._both(codec, clip)
            figures["zeros"].append((encode + self._timed(codec.decode, tokens * 0)[1]) / (encode + decode))
        if self.device != "cpu":
            batch = np.stack(self._clips(5, CLIPS[5]))[:, None]
            figures["batch"] = [self._both(codec, batch) for _ in range(4)][1:]
        return figures

    def other(self, name: str) -> dict[str, Any]:
        """Their time does not depend on what is said, so a few clips do."""
        import contenders

        return self._coding(contenders.load(name, Path(self.folder), self.device), OTHERS_CLIPS.get(name, {5: 1}))

    def start_up(self, runtime: str) -> float:
        """The median seconds of a whole `lilac encode` on 5 s."""
        clip = Path(self.folder, "short.wav")
        soundfile.write(clip, self._clips(5, 1)[0], RATE)
        command = [*LILAC, "encode", "--force", "--runtime", runtime, clip, clip.with_suffix(".lilac")]
        run = partial(subprocess.run, check=True, capture_output=True)
        return float(np.median([self._timed(run, command)[1] for _ in range(3)]))

    def _coding(self, codec: Any, counts: dict[int, int]) -> dict[str, Any]:
        """By length, each clip's seconds to encode and to decode; and the peak memory in MB."""
        figures: dict[str, Any] = {}
        self._both(codec, soxr.resample(self._clips(1, 1)[0], RATE, codec.sample_rate))  # to warm up
        for seconds, count in counts.items():
            clips = (soxr.resample(clip, RATE, codec.sample_rate) for clip in self._clips(seconds, count))
            figures[str(seconds)] = [self._both(codec, clip) for clip in clips]
        return figures | {"memory": peak_megabytes()}

    @cached_property
    def _joined(self) -> np.ndarray:
        source = Path(self.speech)
        paths = lilac_codec.find_audio(source)[:100] if source.is_dir() else [source]
        return np.concatenate([soxr.resample(*lilac_codec.read_audio(path), RATE) for path in paths])

    def _clips(self, seconds: int, count: int) -> list[np.ndarray]:
        """From starts that are spread evenly over all the speech."""
        starts = np.arange(count) * len(self._joined) // count
        return [self._joined.take(np.arange(start, start + seconds * RATE), mode="wrap") for start in starts]

    def _both(self, codec: Any, audio: Any) -> tuple[float, float]:
        encoded, seconds = self._timed(codec.encode, audio)
        return seconds, self._timed(codec.decode, encoded)[1]

    def _timed(self, work: Callable[[Any], Any], given: Any) -> tuple[Any, float]:
        started = self._clock()
        return work(given), self._clock() - started

    def _clock(self) -> float:
        if self.device != "cpu":
            import torch

            torch.get_device_module(self.device).synchronize()
        if not self.one_thread:
            return time.perf_counter()
        children = resource.getrusage(resource.RUSAGE_CHILDREN)  # Codec 2 runs in programs of its own
        return time.process_time() + children.ru_utime + children.ru_stime


if __name__ == "__main__":
    setting, name, argument = json.loads(sys.argv[1])
    print(json.dumps(getattr(Probes(**setting), name)(argument)))
