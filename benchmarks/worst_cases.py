"""What the hardest tokens cost to decode, against plain speech, as Markdown. Run it on an otherwise idle machine."""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from probes import RUNTIMES, once, speech

import lilac_codec
from lilac_codec import Codec

FRAMES, HARD_FRAMES = 94, 10  # of speech and generated tokens; of the rest


def generated(tokens: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A poor language model: each coordinate follows its own last token as it does somewhere in `tokens`."""
    rows = []
    for row in np.asarray(tokens):
        drawn = [row[0]]
        while len(drawn) < FRAMES:
            drawn.append(rng.choice(np.roll(row, -1)[row == drawn[-1]]))
        rows.append(drawn)
    return np.array(rows)


def cases(codec: Codec) -> Iterator[tuple[str, np.ndarray]]:
    rng, audio = np.random.default_rng(0), speech(FRAMES / codec.frame_rate)
    seconds, loud = np.arange(HARD_FRAMES * codec.frame_size) / codec.sample_rate, audio / np.abs(audio).max()
    yield "speech, 50 dB down", codec.encode(audio * 10 ** (-50 / 20))
    yield "speech, overdriven by 12 dB", codec.encode(np.clip(4 * loud, -1, 1))
    for hz, gain in ((60, 1), (1000, 1), (11000, 1), (331, 0.005)):
        yield f"a tone of {hz} Hz at {gain:g}", codec.encode(gain * np.sin(2 * np.pi * hz * seconds))
    for token in (0, 7, 15):
        yield f"all tokens {token}", np.full((20, HARD_FRAMES), token)
    yield "random tokens", rng.integers(16, size=(20, HARD_FRAMES))
    yield "generated tokens", generated(codec.encode(audio), rng)


def pushes(codec: Codec, tokens: np.ndarray) -> np.ndarray:
    """Seconds for each frame of a live stream."""
    decoder, times = codec.stream_decoder(), [time.perf_counter()]
    for frame in tokens.T[..., None]:
        decoder.push(frame)
        times.append(time.perf_counter())
    return np.diff(times)


def frame_seconds(codec: Codec, tokens: np.ndarray) -> float:
    return once(lambda: codec.decode(tokens)) / tokens.shape[1]


def measured(codec: Codec, tokens: np.ndarray, plain: np.ndarray) -> str:
    # In turns, since a shared machine's speed drifts.
    cost = np.median([frame_seconds(codec, tokens) / frame_seconds(codec, plain) for _ in range(5)])
    live = 1000 * np.median([pushes(codec, tokens) for _ in range(3)], 0)  # so that a stall is no push's fault
    return f"{cost:.1f}× | {np.median(live):.1f}, {live.max():.0f}"


def kept(codec: Codec, tokens: np.ndarray) -> str:
    audio = np.asarray(codec.decode(tokens))
    rounded = (audio * 32768).round().clip(-32768, 32767).astype(np.int16)
    return ", ".join(f"{(np.asarray(codec.encode(each)) == tokens).all(0).mean():.0%}" for each in (audio, rounded))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="*", help="more cases, as .lilac or .npy files")
    parser.add_argument("--model", default="compact", help="or a folder that `lilac export` wrote")
    arguments = parser.parse_args()
    codecs = [lilac_codec.load(arguments.model, runtime=runtime) for runtime in RUNTIMES]
    tokens = codecs[0].encode(speech(FRAMES / codecs[0].frame_rate))
    plains = [np.median([frame_seconds(codec, tokens) for _ in range(9)]) for codec in codecs]
    given = [(path.name, lilac_codec.read_tokens(path)) for path in arguments.files]
    print(f"Speech takes {1000 * plains[0]:.2f} ms a frame on ONNX Runtime, and {1000 * plains[1]:.2f} on PyTorch.\n")
    live = "Live push in ms: median, slowest"
    print(f"| Input | ONNX Runtime, against speech | {live} | PyTorch | {live} | Frames kept: float, 16 bits |")
    print("|---" * 6 + "|")
    for name, case in [("speech", tokens), *cases(codecs[0]), *given]:
        costs = " | ".join(measured(codec, case, tokens) for codec in codecs)
        print(f"| {name} | {costs} | {kept(codecs[0], case)} |", flush=True)


if __name__ == "__main__":
    main()
