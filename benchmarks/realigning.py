"""How well, how safely and how quickly realigning works, as Markdown.

usage: python benchmarks/realigning.py survival SPEECH [--release SRC]
       python benchmarks/realigning.py spans | alarms | time SPEECH
       python benchmarks/realigning.py rounds SPEECH [--plot PNG]
"""

import argparse
import os
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import soundfile
import soxr
from matplotlib.figure import Figure
from pesq import pesq
from processes import LILAC, cost_of
from scipy import signal

import lilac_codec
from lilac_codec import encode_file, find_audio, read_audio, realign, write_tokens
from lilac_codec.evaluation.codecs import parse_entries

RATE, FRAME = 24000, 2560
SAVED = {  # the rate at which the editor cuts, and how ffmpeg then saves that
    "24 kHz, 16 bits": (24000, "", "wav"),
    "44.1 kHz, 16 bits, stereo": (44100, "-af pan=stereo|c0=c0|c1=c0", "wav"),  # -ac 2 would take 3 dB off
    "48 kHz, 16 bits": (48000, "", "wav"),
    "3 dB quieter": (24000, "-af volume=-3dB", "wav"),
    "12 dB quieter": (24000, "-af volume=-12dB", "wav"),
    "3 dB louder": (24000, "-af volume=3dB", "wav"),
    "MP3, 128 kb/s at 44.1 kHz": (44100, "-b:a 128k", "mp3"),
    "MP3, 64 kb/s": (24000, "-b:a 64k", "mp3"),
    "MP3, 32 kb/s": (24000, "-b:a 32k", "mp3"),
}
codec = lilac_codec.load()


def recordings(clips: list[np.ndarray], seconds: int, most: int) -> list[np.ndarray]:
    joined, size = np.concatenate(clips), seconds * RATE
    return [joined[start : start + size] for start in range(0, len(joined) - size + 1, size)][:most]


def decoded(tokens: np.ndarray) -> np.ndarray:
    return (codec.decode(tokens).numpy() * 32768).round() / 32768


def cut_twice(audio: np.ndarray, rate: int, rng: np.random.Generator) -> np.ndarray:
    starts, lengths = (rng.uniform([3, 22], [18, 36]) * rate).astype(int), rng.integers(rate // 20, rate // 2, 2)
    return np.delete(audio, np.r_[starts[0] : starts[0] + lengths[0], starts[1] : starts[1] + lengths[1]])


def share_whole(tokens: np.ndarray, found: np.ndarray) -> float:
    return float((found.T[:, None] == tokens.T).all(-1).any(-1).mean())


def survival(clips: list[np.ndarray], folder: Path, options: argparse.Namespace) -> None:
    rng, edited, rows = np.random.default_rng(0), folder / "edited.wav", {}

    def measure(name: str, tokens: np.ndarray, audio: np.ndarray, rate: int, saving: str, suffix: str) -> None:
        soundfile.write(edited, cut_twice(soxr.resample(audio, RATE, rate), rate, rng), rate, "PCM_16")
        saved = folder / f"saved.{suffix}"
        subprocess.run(["ffmpeg", "-nostdin", "-v", "error", "-y", "-i", edited, *saving.split(), saved], check=True)
        samples, rate = read_audio(saved)
        plain, found = codec.encode(samples, rate).numpy(), codec.encode(realign(codec, samples, rate)[0]).numpy()
        shares = share_whole(tokens, plain), share_whole(tokens, found), share_whole(tokens[1:], found[1:])
        rows.setdefault(name, []).append(shares)

    for tokens in (codec.encode(audio).numpy() for audio in recordings(clips, 40, 4)):
        audio = decoded(tokens)
        for name, saving in SAVED.items():
            measure(name, tokens, audio, *saving)
        if options.release:
            write_tokens(codec, tokens, folder / "a.lilac")
            command = [*LILAC, "decode", folder / "a.lilac", folder / "a.wav", "--force", "--quiet"]
            subprocess.run(command, check=True, env={**os.environ, "PYTHONPATH": options.release})
            measure("Decoded by the first release", tokens, read_audio(folder / "a.wav")[0], 24000, "", "wav")
    print("| Saved as | Plain | Realigned | The worst | Level token aside |\n|---|---|---|---|---|")
    for name, shares in rows.items():
        (plain, found, but_level), worst = np.mean(shares, 0), np.min(shares, 0)[1]
        print(f"| {name} | {plain:.1%} | {found:.1%} | {worst:.1%} | {but_level:.1%} |")


def spans(clips: list[np.ndarray], folder: Path, options: argparse.Namespace) -> None:
    """Pieces of decoded audio, each from a random sample, joined end to end."""
    rng, audio = np.random.default_rng(0), decoded(codec.encode(recordings(clips, 100, 1)[0]).numpy())
    print("| Pieces of | Found to the sample |\n|---|---|")
    for seconds in (0.75, 1, 1.5, 3):
        size = int(seconds * RATE)
        starts = rng.integers(len(audio) - size, size=150)  # misses come in runs, so a few dozen say little
        report = realign(codec, np.concatenate([audio[start : start + size] for start in starts]))[1]
        found = {
            piece
            for span in report.spans
            for piece in [int((span.start + span.end) / 2 / seconds)]
            if abs((span.offset - piece * size + starts[piece] + FRAME / 2) % FRAME - FRAME / 2) < 0.5
        }
        print(f"| {seconds} s | {len(found)} of {len(starts)} |", flush=True)


def signals() -> Iterator[tuple[str, np.ndarray]]:
    rng, seconds = np.random.default_rng(0), np.arange(3 * RATE) / RATE
    yield from (("Silence, with and without an offset", 0 * seconds + offset) for offset in (0, 0.01))
    for level in (0.5, 0.02, 0.0005):
        for hz in (50, 93.75, 220, 440, 1000, 3750):
            for wave in (np.sin, signal.square, signal.sawtooth):
                yield "Sines, square and sawtooth waves, sweeps", level * wave(2 * np.pi * hz * seconds)
        yield "Sines, square and sawtooth waves, sweeps", level * signal.chirp(seconds, 50, 3, 8000, "log")
        for pole in (0, 0.9, 0.999, -0.9):
            noise = signal.lfilter([1], [1, -pole], rng.standard_normal(len(seconds)))
            yield "White and coloured noise", level * noise / np.abs(noise).max()


def alarms(clips: list[np.ndarray], folder: Path, options: argparse.Namespace) -> None:
    rows: dict[str, list[bool]] = {}
    for name, audio in [*(("Speech", clip) for clip in clips), *signals()]:
        given = ((audio * 32768).round() / 32768).astype(np.float32)
        result, report = realign(codec, given)
        rows.setdefault(name, []).append(bool(report.spans) or not np.array_equal(result, given))
    print("| Never decoded | False alarms |\n|---|---|")
    for name, raised in rows.items():
        print(f"| {name} | {sum(raised)} of {len(raised)} |")


def timing(clips: list[np.ndarray], folder: Path, options: argparse.Namespace) -> None:
    recording, path, out = recordings(clips, 40, 1)[0], folder / "in.wav", folder / "out.lilac"
    edited = cut_twice(decoded(codec.encode(recording).numpy()), RATE, np.random.default_rng(0))

    def command(*flags: str) -> tuple[float, float]:
        cost = cost_of(*LILAC, "encode", path, out, "--force", "--quiet", "--runtime", "torch", *flags)
        return cost.processor_seconds, cost.megabytes

    def call(realigning: bool) -> float:
        start = time.process_time()
        encode_file(codec, path, out, realign=realigning)
        return time.process_time() - start

    print("| Input | Plain | With `--realign` | Times as long | In a running program |\n|---|---|---|---|---|")
    inputs = {
        "two cuts in every 40 s": (edited, {"40 s": 1, "An hour": 90}),
        "never decoded": (recording, {"40 s": 1, "Ten minutes": 15}),
    }
    for name, (audio, lengths) in inputs.items():
        for length, copies in lengths.items():
            with soundfile.SoundFile(path, "w", RATE, 1, "PCM_16") as file:
                for _ in range(copies):
                    file.write(audio)
            costs = command(), command("--realign")
            cells = " | ".join(f"{seconds:.1f} s, {peak:.0f} MB" for seconds, peak in costs)
            inside = f"{min(map(call, [True] * 3)) / min(map(call, [False] * 3)):.1f}" if copies == 1 else ""
            print(f"| {length}, {name} | {cells} | {costs[1][0] / costs[0][0]:.1f} | {inside} |", flush=True)


Coded = tuple[np.ndarray, list[tuple[float, float]]]  # the decode, and each seam's place and the samples that it added


def realigned(audio: np.ndarray) -> Coded:
    audio, report = realign(codec, audio)
    return decoded(codec.encode(audio).numpy()), [(span.start * RATE - 3 * FRAME, span.added) for span in report.spans]


def classic(name: str) -> Callable[[np.ndarray], Coded]:
    other = parse_entries([], [name])[0].load("cpu", {})

    def code(audio: np.ndarray) -> Coded:
        result = other.decode(other.encode(soxr.resample(audio, RATE, other.sample_rate)))
        return np.pad(soxr.resample(result, other.sample_rate, RATE), (0, FRAME))[: len(audio)], []

    return code


def rounds(clips: list[np.ndarray], folder: Path, options: argparse.Namespace) -> None:
    """Each round cuts 50 to 300 ms at a random sample. PESQ hears what lies 0.4 s or more from all ten cuts."""
    coders = {
        "compact, realigned": realigned,
        "compact, plain": lambda audio: (decoded(codec.encode(audio).numpy()), []),
        "Codec 2 700C": classic("codec2-700c"),
        "Opus, 6 kb/s": classic("opus-6"),
    }
    rng, scored, margin = np.random.default_rng(0), (0, 1, 2, 5, 10), 2 * RATE // 5
    scores: dict[str, dict[int, list[float]]] = {name: {count: [] for count in scored} for name in coders}
    for original in recordings(clips, 50, 2):
        cuts, lengths = rng.integers(len(original) - RATE, size=10), rng.integers(RATE // 20, 3 * RATE // 10, 10)
        starts, stops = np.r_[0, np.sort(cuts + lengths) + margin], np.r_[np.sort(cuts) - margin, len(original)]
        pieces = [(start, stop) for start, stop in zip(starts, stops, strict=True) if stop - start > 2 * RATE]
        for name, code in coders.items():
            audio, marks = code(original)[0], np.r_[cuts, [start for start, _ in pieces]]  # where those now lie
            for count in range(11):
                if count:
                    at, length = marks[count - 1], lengths[count - 1]
                    marks = np.where(marks > at, np.maximum(marks - length, at), marks)
                    audio, seams = code(np.delete(audio, slice(at, at + length)))
                    marks = marks + sum(round(added) * (marks > place) for place, added in seams)
                for mark, (start, stop) in zip(marks[10:].clip(0), pieces, strict=True) if count in scored else ():
                    pair = [soxr.resample(x, RATE, 16000) for x in (original[start:stop], audio[mark:][: stop - start])]
                    scores[name][count].append(pesq(16000, *pair, "wb"))
    means = {name: [np.mean(each) for each in row.values()] for name, row in scores.items()}
    print(f"| PESQ of {len(scores['compact, plain'][0])} pieces after round | {' | '.join(map(str, scored))} |")
    print("|---" * (1 + len(scored)) + "|")
    for name, row in means.items():
        print(f"| {name} | {' | '.join(f'{mean:.2f}' for mean in row)} |")
    if options.plot:
        plot(scored, means, options.plot)


def plot(counts: tuple[int, ...], means: dict[str, list[float]], path: Path) -> None:
    figure = Figure(figsize=(7, 3.4), layout="constrained")
    axes = figure.add_subplot(xlabel="Rounds of decode, cut and encode", ylabel="PESQ of the untouched speech")
    styles = zip(("#0072b2", "#56b4e9", "#d55e00", "#009e73"), "o^sD", strict=True)
    for (name, row), (colour, marker) in zip(means.items(), styles, strict=True):
        axes.plot(counts, row, color=colour, marker=marker, markerfacecolor="none", label=name)
    axes.set_xticks(counts)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parts = {"survival": survival, "spans": spans, "alarms": alarms, "time": timing, "rounds": rounds}
    parser = argparse.ArgumentParser(usage=__doc__.partition("usage: ")[2])
    parser.add_argument("part", choices=parts)
    parser.add_argument("speech", type=Path, help="a folder of recordings")
    parser.add_argument("--release", help="the src folder of a checkout of the first release")
    parser.add_argument("--plot", type=Path, help="where to draw the rounds")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        speech = [soxr.resample(*read_audio(path), RATE) for path in find_audio(arguments.speech)]
        parts[arguments.part](speech, Path(scratch), arguments)
