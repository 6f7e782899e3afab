"""Edits of gain and pitch in the tokens, and realigning after cuts in decoded audio."""

import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import parselmouth
import soundfile

from lilac_codec import Codec, Gain, Pitch, edit_tokens, read_audio, realign
from lilac_codec.evaluation.codecs import parse_entries
from lilac_codec.evaluation.signals import fit, resample, through_16_bits
from lilac_codec.layout import SAMPLE_RATE as RATE

from .part import Clip, Figures, Part, Row, score, share
from .plots import plot

GAIN_DB, PITCH_CENTS = -6, 200
ROUNDS = (0, 1, 2, 5, 10)  # those that are scored
SAVED = {  # the rate at which the editor cuts, and ffmpeg's options and suffix for saving that
    "WAV, 48 kHz": (48000, "", "wav"),
    "MP3, 128 kb/s": (44100, "-b:a 128k", "mp3"),
    "MP3, 64 kb/s": (24000, "-b:a 64k", "mp3"),
    "MP3, 32 kb/s": (24000, "-b:a 32k", "mp3"),
    "3 dB quieter": (24000, "-af volume=-3dB", "wav"),
}

Coded = tuple[np.ndarray, list[tuple[float, float]]]  # the decode, and each seam's place and the samples that it added


def cents(before: np.ndarray, after: np.ndarray) -> float:
    """The median change of Praat's pitch, where both are voiced."""
    old, new = (
        parselmouth.Sound(x.astype(float), RATE).to_pitch().selected_array["frequency"] for x in (before, after)
    )
    voiced = (old > 0) & (new > 0)
    return float(np.median(1200 * np.log2(new[voiced] / old[voiced])))


class Prosody(Part):
    name, method = "prosody", (GAIN_DB, PITCH_CENTS)

    def rows(self) -> list[Row]:
        return self.lowest_and_highest()

    def measure_row(self, row: Row) -> Figures:
        codec, levels, pitches = self.setting.codec.at(row.bitrate), [], []
        for clip in self.setting.test[::2]:
            tokens = codec.encode(*clip)
            edited = [edit_tokens(codec, tokens, [edit]).tokens for edit in (Gain(GAIN_DB), Pitch(PITCH_CENTS))]
            plain, quieter, higher = (codec.decode(each).numpy() for each in (tokens, *edited))
            levels.append(20 * np.log10(quieter.std() / plain.std()))
            pitches.append(cents(plain, higher))
        changes = {f"`--gain {GAIN_DB}`, in dB": levels, f"`--pitch {PITCH_CENTS}`, in cents": pitches}
        return {label: [float(each(values)) for each in (np.mean, np.min, np.max)] for label, values in changes.items()}

    def markdown(self) -> str:
        def spread(values: list[float]) -> str:
            return "{:.{digits}f} ({:.{digits}f} to {:.{digits}f})".format(*values, digits=int(abs(values[0]) < 100))

        return self.by_column("Edit", [f"`--gain {GAIN_DB}`, in dB", f"`--pitch {PITCH_CENTS}`, in cents"], spread)


def recordings(joined: np.ndarray, seconds: int, most: int) -> list[np.ndarray]:
    size = seconds * RATE
    return [joined[start : start + size] for start in range(0, len(joined) - size + 1, size)][:most]


def plainly(codec: Codec, audio: np.ndarray) -> Coded:
    return through_16_bits(codec.decode(codec.encode(audio)).numpy()), []


def realigned(codec: Codec, audio: np.ndarray) -> Coded:
    audio, report = realign(codec, audio)
    return plainly(codec, audio)[0], [(span.start * RATE - 3 * codec.frame_size, span.added) for span in report.spans]


def other_codec(name: str) -> Callable[[np.ndarray], Coded]:
    other = parse_entries([], [name])[0].load("cpu", {})

    def code(audio: np.ndarray) -> Coded:
        decoded = other.decode(other.encode(resample(audio, RATE, other.sample_rate)))
        return fit(resample(decoded, other.sample_rate, RATE), len(audio)), []

    return code


class RealignedCuts(Part):
    """Each round cuts 50 to 300 ms at a random sample. PESQ hears what lies 0.4 s or more from all the cuts."""

    name, method = "realigned-cuts", ROUNDS

    def rows(self) -> list[Row]:
        lowest = self.setting.bitrates[0]
        ours = [Row("compact, realigned", lowest, "realigned"), Row("compact, plain", lowest)]
        return [*ours, Row("Opus, 6 kb/s", None, "opus-6")]

    def measure_row(self, row: Row) -> Figures:
        ours = partial(realigned if row.choice else plainly, self.setting.codec)
        code = ours if row.bitrate else other_codec(row.choice)
        rng, last, margin = np.random.default_rng(0), ROUNDS[-1], 2 * RATE // 5
        scores: dict[int, list[float]] = {count: [] for count in ROUNDS}
        for original in recordings(self.setting.joined, 50, 2):
            cuts = rng.integers(len(original) - RATE, size=last)
            lengths = rng.integers(RATE // 20, 3 * RATE // 10, last)
            starts, stops = np.r_[0, np.sort(cuts + lengths) + margin], np.r_[np.sort(cuts) - margin, len(original)]
            pieces = [(start, stop) for start, stop in zip(starts, stops, strict=True) if stop - start > 2 * RATE]
            audio, marks = code(original)[0], np.r_[cuts, [start for start, _ in pieces]]  # where those now lie
            for count in range(last + 1):
                if count:
                    at, length = marks[count - 1], lengths[count - 1]
                    marks = np.where(marks > at, np.maximum(marks - length, at), marks)
                    audio, seams = code(np.delete(audio, slice(at, at + length)))
                    marks = marks + sum(round(added) * (marks > place) for place, added in seams)
                if count in ROUNDS:
                    for mark, (start, stop) in zip(marks[last:].clip(0), pieces, strict=True):
                        scores[count].append(score("pesq", (original[start:stop], RATE), audio[mark:][: stop - start]))
        return {"pesq": [float(np.mean(each)) for each in scores.values()]}

    def markdown(self) -> str:
        return self.by_row(["PESQ after round", *map(str, ROUNDS)], lambda found: [f"{x:.2f}" for x in found["pesq"]])

    def plots(self) -> dict[str, bytes]:
        curves = {row.name: (ROUNDS, found["pesq"]) for row, found in self.current().items()}
        panels = {"PESQ of the untouched speech": curves}
        return {"realign.png": plot(panels, "Rounds of decode, cut and encode", ROUNDS, log=False)} if curves else {}


class RealignedFiles(Part):
    """The share of the output's frames that are original frames, after two cuts in each of two decodes of 40 s."""

    name, method = "realigned-files", SAVED

    def rows(self) -> list[Row]:
        return self.lowest_and_highest()

    def measure_row(self, row: Row) -> Figures:
        codec, rng = self.setting.codec.at(row.bitrate), np.random.default_rng(0)
        shares: dict[str, list[float]] = {name: [] for name in SAVED}
        for recording in recordings(self.setting.joined, 40, 2):
            tokens = codec.encode(recording).numpy()
            audio = codec.decode(tokens).numpy()
            for name, (rate, options, suffix) in SAVED.items():
                saved = self._saved(self._cut_twice(resample(audio, RATE, rate), rate, rng), rate, options, suffix)
                found = codec.encode(realign(codec, *saved)[0]).numpy()
                shares[name].append((found.T[:, None] == tokens.T).all(-1).any(-1).mean())
        return {name: float(np.mean(values)) for name, values in shares.items()}

    def markdown(self) -> str:
        return self.by_row(["Frames regained from", *SAVED], lambda found: [share(found[name]) for name in SAVED])

    @staticmethod
    def _cut_twice(audio: np.ndarray, rate: int, rng: np.random.Generator) -> np.ndarray:
        starts, lengths = (rng.uniform([3, 22], [18, 36]) * rate).astype(int), rng.integers(rate // 20, rate // 2, 2)
        return np.delete(audio, np.r_[starts[0] : starts[0] + lengths[0], starts[1] : starts[1] + lengths[1]])

    @staticmethod
    def _saved(audio: np.ndarray, rate: int, options: str, suffix: str) -> Clip:
        with tempfile.TemporaryDirectory() as folder:
            edited, saved = Path(folder, "edited.wav"), Path(folder, f"saved.{suffix}")
            soundfile.write(edited, audio, rate, "PCM_16")
            subprocess.run(["ffmpeg", "-nostdin", "-v", "error", "-i", edited, *options.split(), saved], check=True)
            return read_audio(saved)
