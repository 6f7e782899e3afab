"""How far the long-term spectrum of decoded full-band speech lies from the original's above 6 kHz, as Markdown."""

import argparse
from pathlib import Path

import numpy as np
from scipy import signal

import lilac_codec
from lilac_codec.evaluation.signals import resample, through_16_bits

WINDOW, LOWEST_HZ, HIGHEST_HZ = 256, 6000, 11000


def long_term_decibels(audio: np.ndarray) -> np.ndarray:
    return 10 * np.log10(signal.welch(audio, nperseg=WINDOW)[1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("speech", type=Path, nargs="+", help="folders of recordings")
    parser.add_argument("--model", default="compact")
    arguments = parser.parse_args()
    codec = lilac_codec.load(arguments.model)
    hz = np.fft.rfftfreq(WINDOW, 1 / codec.sample_rate)
    band = (hz >= LOWEST_HZ) & (hz <= HIGHEST_HZ)
    print("| Speech | Clips | Mean error | Worst bin |\n|---|---|---|---|")
    for folder in arguments.speech:
        errors = []
        for path in lilac_codec.find_audio(folder):
            audio = resample(*lilac_codec.read_audio(path), codec.sample_rate)
            decoded = through_16_bits(codec.decode(codec.encode(audio)).numpy()[: len(audio)])
            errors.append(long_term_decibels(decoded) - long_term_decibels(audio))
        error = np.mean(errors, 0)[band]
        worst = np.abs(error).argmax()
        figures = f"{error.mean():+.1f} dB | {error[worst]:+.1f} dB at {hz[band][worst] / 1000:.1f} kHz"
        print(f"| `{folder.name}` | {len(errors)} | {figures} |")


if __name__ == "__main__":
    main()
