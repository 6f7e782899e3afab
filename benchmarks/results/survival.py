"""What keeps the tokens: other tools after the decoder, and the decoder's own exact step."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import soundfile
import torch

from lilac_codec import read_audio
from lilac_codec.evaluation.signals import to_pcm16
from lilac_codec.layout import ABSENT
from lilac_codec.models.compact.extra.bins import to_centres
from lilac_codec.models.compact.extra.constants import BIT_COUNTS

from .part import Figures, Part, Row, score, share

TOOLS = {  # ffmpeg's options, and the suffix
    "A 16-bit WAV file": ("", "wav"),
    "48 kHz": ("-ar 48000", "wav"),
    "44.1 kHz": ("-ar 44100", "wav"),
    "16 kHz": ("-ar 16000", "wav"),
    "MP3, 128 kb/s at 44.1 kHz": ("-b:a 128k -ar 44100", "mp3"),
    "Opus, 24 kb/s": ("-b:a 24k", "opus"),
    "3 dB quieter": ("-af volume=-3dB", "wav"),
    "50 ms later": ("-af adelay=50", "wav"),
}


class Survival(Part):
    name, method = "survival", TOOLS

    def measure_row(self, row: Row) -> Figures:
        codec, same, total = self.setting.codec.at(row.bitrate), dict.fromkeys(TOOLS, 0), 0
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "decoded.wav")
            targets = {name: Path(folder, f"{index}.{TOOLS[name][1]}") for index, name in enumerate(TOOLS)}
            outputs = [word for name, target in targets.items() for word in (*TOOLS[name][0].split(), target)]
            for clip in self.setting.test:
                tokens = codec.encode(*clip)
                soundfile.write(source, to_pcm16(codec.decode(tokens).numpy()), codec.sample_rate)
                subprocess.run(["ffmpeg", "-nostdin", "-v", "error", "-y", "-i", source, *outputs], check=True)
                total += tokens.numel()
                for name, target in targets.items():
                    same[name] += int((codec.encode(*read_audio(target))[:, : tokens.shape[1]] == tokens).sum())
        return {name: count / total for name, count in same.items()}

    def markdown(self) -> str:
        return self.by_column("Tokens kept through", TOOLS, lambda kept: share(kept, 2))


class ExactStep(Part):
    name = "exact-step"

    def rows(self) -> list[Row]:
        return super().rows()[1:]

    def measure_row(self, row: Row) -> Figures:
        codec, base = self.setting.codec.at(row.bitrate), self.setting.codec.layouts[0].coordinates
        right, scores = [], []
        for clip in self.setting.test:
            tokens = codec.encode(*clip).numpy()
            exact = codec.decode(tokens).numpy()
            with codec.model.without_exact_step():
                inexact = codec.decode(tokens).numpy()
            sent, found = (_bins(each[base:]) for each in (tokens, codec.encode(inexact).numpy()))
            right.append((sent == found)[sent != 0])
            scores.append([score("pesq", clip, audio) for audio in (inexact, exact)])
        before, after = np.mean(scores, 0).tolist()
        return {"right": float(np.concatenate(right).mean()), "before": before, "after": after}

    def markdown(self) -> str:
        def line(found: Figures) -> list[str]:
            return [share(found["right"]), f"{found['before']:.2f}", f"{found['before'] - found['after']:.3f}"]

        return self.by_row(["Rate", "Extra values right before the step", "PESQ before it", "Its cost in PESQ"], line)


def _bins(extra: np.ndarray) -> np.ndarray:
    """A rate's extra tokens, `[tokens, frames]`, to the bins of all values; 0 for one that it does not send."""
    padded = np.pad(extra, ((0, BIT_COUNTS[-1] // 4 - len(extra)), (0, 0)), constant_values=ABSENT)
    return to_centres(torch.from_numpy(padded.T)).numpy()
