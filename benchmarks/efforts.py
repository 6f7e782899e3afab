"""The time of each effort, and the peak memory of searching and of decoding, as Markdown.

usage: OMP_NUM_THREADS=1 python benchmarks/efforts.py SPEECH, a folder of recordings, which are joined and repeated
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile
import soxr
from probes import RUNTIMES
from processes import LILAC, cost_of

import lilac_codec

RATE, TIMED_SECONDS, EFFORTS = 24000, 30, 4


def peak(*arguments: str | Path) -> str:
    return f"{cost_of(*LILAC, *arguments, '--force', '--quiet').megabytes:.0f} MB"


def memory(speech: np.ndarray, folder: Path) -> None:
    audio, tokens = folder / "speech.wav", folder / "speech.lilac"

    def write(seconds: int) -> None:
        with soundfile.SoundFile(audio, "w", RATE, 1) as file:
            for start in range(0, seconds * RATE, len(speech)):
                file.write(speech[: seconds * RATE - start])

    print("| Command | Seconds of speech | Peak memory |\n|---|---|---|")
    for seconds in (30, 120):
        write(seconds)
        print(f"| `encode --effort 1` | {seconds} | {peak('encode', '--effort', '1', audio, tokens)} |", flush=True)
    for seconds in (120, 1200):
        write(seconds)
        peak("encode", audio, tokens)
        for runtime in RUNTIMES:
            used = peak("decode", "--runtime", runtime, tokens, audio)
            print(f"| `decode --runtime {runtime}` | {seconds} | {used} |", flush=True)


def times(speech: np.ndarray) -> None:
    codec, audio = lilac_codec.load(), np.resize(speech, TIMED_SECONDS * RATE)
    codec.encode(audio[:RATE], effort=1)
    print("\n| Effort | Processor seconds for a second of audio |\n|---|---|")
    for effort in range(EFFORTS):
        start = time.process_time()
        codec.encode(audio, effort=effort)
        print(f"| {effort} | {(time.process_time() - start) / TIMED_SECONDS:.2g} |", flush=True)


def main(recordings: str) -> None:
    clips = [soxr.resample(*lilac_codec.read_audio(path), RATE) for path in lilac_codec.find_audio(recordings)]
    speech = np.concatenate(clips)
    with tempfile.TemporaryDirectory() as folder:
        memory(speech, Path(folder))
    times(speech)


if __name__ == "__main__":
    main(*sys.argv[1:])
