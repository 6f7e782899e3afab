"""Quality away from clean English audiobooks. Each decode is scored against its own input, noise and all."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import parselmouth
from parselmouth.praat import call, run
from scipy import signal

from lilac_codec import find_audio, read_audio
from lilac_codec.evaluation.signals import resample
from lilac_codec.training.recipe import load_recipe

from .part import Clip, Figures, Part, Row, mean_scores

CLIPS = 12  # of each kind
RATE = 16000  # of the test clips
_WHISPER_ORDER = 16  # of the linear prediction: the formants below 8 kHz, and no harmonics

Change = Callable[[np.ndarray, np.random.Generator], np.ndarray]


def median_pitch(clip: Clip) -> float:
    hz = parselmouth.Sound(clip[0].astype(float), clip[1]).to_pitch().selected_array["frequency"]
    return float(np.median(hz[hz > 0]))


def with_noise(audio: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    noise = signal.lfilter([1.0], [1.0, -0.9], rng.standard_normal(len(audio)))
    return audio + noise * audio.std() / noise.std() * 10 ** (-15 / 20)


def in_a_room(audio: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A tail that falls by 60 dB in half a second, and lies 6 dB under the direct sound."""
    tail = rng.standard_normal(RATE // 2) * np.logspace(0, -3, RATE // 2)
    response = np.concatenate([[1.0], np.zeros(RATE // 200), tail / np.linalg.norm(tail) / 2])
    return signal.fftconvolve(audio, response / np.linalg.norm(response))[: len(audio)]


def by_telephone(audio: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    band = signal.butter(6, (300, 3400), "bandpass", fs=RATE, output="sos")
    return resample(resample(signal.sosfilt(band, audio), RATE, 8000), 8000, RATE)


def _moved(audio: np.ndarray, formants: float, hertz: float) -> np.ndarray:
    """By Praat's overlap-add: the formants times a factor, and the median pitch at `hertz`."""
    run("random_initializeWithSeedUnsafelyButPredictably(0)")
    return call(parselmouth.Sound(audio.astype(float), RATE), "Change gender", 75, 600, formants, hertz, 1, 1).values[0]


def like_a_child(audio: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return _moved(audio, 1.2, 320)


def shouted(audio: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A raised pitch, a flatter spectrum and a peak near full scale. A real shout also changes the articulation."""
    raised = signal.lfilter([1, -0.8], [1], _moved(audio, 1.05, 1.7 * median_pitch((audio, RATE))))
    return 0.9 * raised / np.abs(raised).max()


def whispered(audio: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Noise through the speech's linear-prediction envelope, without the lowest band, and 10 dB down."""
    prediction = call(parselmouth.Sound(audio.astype(float), RATE), "To LPC (burg)", _WHISPER_ORDER, 0.025, 0.005, 50)
    noise = parselmouth.Sound(rng.standard_normal(len(audio)), RATE)
    breath = call([prediction, noise], "Filter", "yes").values[0]
    breath = signal.sosfilt(signal.butter(2, 400, "highpass", fs=RATE, output="sos"), breath)
    return breath * audio.std() / breath.std() * 10 ** (-10 / 20)


CHANGES: dict[str, Change] = {
    "Clean, for comparison": lambda audio, rng: audio,
    "20 dB quieter": lambda audio, rng: audio / 10,
    "Low-pass noise added, at 15 dB SNR": with_noise,
    "Reverberation of 0.5 s added": in_a_room,
    "Telephone band": by_telephone,
    "Simulated child: pitch at 320 Hz, formants raised by 20%": like_a_child,
    "Simulated shout: pitch raised by 70%, flatter spectrum": shouted,
    "Simulated whisper: the voice replaced by noise": whispered,
}
HIGHEST, FULL_BAND = "The highest voices of the test set", "LibriTTS at 24 kHz, six clips"
LANGUAGES = "Turkish, Vietnamese, Tamil and Finnish"


class OtherSpeech(Part):
    name, method = "other-speech", (CLIPS, *CHANGES)

    @cached_property
    def conditions(self) -> dict[str, list[Clip]]:
        rng, test, speech = np.random.default_rng(0), self.setting.test, self.setting.speech
        clean = [resample(*clip, RATE) for clip in _spread(test)]
        held_out = load_recipe("compact").data.exclude_paths
        unheard = sorted(path for pattern in held_out for path in (speech / "train").rglob(pattern))
        return {
            name: [(change(audio, rng).astype(np.float32), RATE) for audio in clean] for name, change in CHANGES.items()
        } | {
            HIGHEST: sorted(test, key=median_pitch)[-CLIPS:],
            FULL_BAND: list(map(read_audio, find_audio(speech / "test24k"))),
            LANGUAGES: list(map(read_audio, _spread(unheard))),
        }

    def measure_row(self, row: Row) -> Figures:
        codec = self.setting.codec.at(row.bitrate)
        return {
            name: mean_scores(clips, [codec.decode(codec.encode(*clip)).numpy() for clip in clips])
            for name, clips in self.conditions.items()
        }

    def markdown(self) -> str:
        labels = [*CHANGES, HIGHEST, FULL_BAND, LANGUAGES]
        return self.by_column("PESQ / STOI", labels, "{0[pesq]:.2f} / {0[stoi]:.2f}".format)


def _spread(items: list) -> list:
    return [items[index * len(items) // CLIPS] for index in range(CLIPS)]
