"""How many faint tones and faint recordings lose a token in 16 bits, as Markdown. They have the least margin."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import lilac_codec
from lilac_codec import Codec

TONES, TONE_FRAMES, LEVELS_A_CLIP = 640, 8, 5


def tones(codec: Codec, rng: np.random.Generator) -> Iterator[np.ndarray]:
    seconds = np.arange(TONE_FRAMES * codec.frame_size) / codec.sample_rate
    for index in range(TONES):
        wave = np.sin(2 * np.pi * 2 ** rng.uniform(6, 11) * seconds)
        yield codec.encode((np.sign(wave) if index % 2 else wave) * 10 ** rng.uniform(-3, -1.5))


def recordings(codec: Codec, folder: Path, rng: np.random.Generator) -> Iterator[np.ndarray]:
    for path in lilac_codec.find_audio(folder):
        audio, rate = lilac_codec.read_audio(path)
        for down in rng.uniform(20, 55, LEVELS_A_CLIP):
            yield codec.encode(audio * 10 ** (-down / 20), rate)


def row(codec: Codec, name: str, clips: list[np.ndarray]) -> str:
    lost = np.zeros(2, int)
    for tokens in clips:
        steps = codec.decode(tokens) * 32768
        stored = np.stack([steps.round(), np.floor(steps)]).astype(np.int16)
        lost += (codec.encode(stored[:, None]) != tokens).any(1).sum(1)
    return f"| {name} | {len(clips)} | {sum(tokens.shape[1] for tokens in clips):,} | {lost[0]}, {lost[1]} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("speech", type=Path, help="a folder of recordings")
    parser.add_argument("--model", default="compact", help="or a folder that `lilac export` wrote")
    arguments = parser.parse_args()
    codec, rng = lilac_codec.load(arguments.model, runtime="onnx"), np.random.default_rng(0)
    print("| Input | Clips | Frames | Frames that lose a token: rounded, truncated |")
    print("|---" * 4 + "|")
    print(row(codec, "sines and square waves of 64 to 2,048 Hz, peaking at -60 to -30 dBFS", [*tones(codec, rng)]))
    print(row(codec, "speech, 20 to 55 dB down", [*recordings(codec, arguments.speech, rng)]))


if __name__ == "__main__":
    main()
