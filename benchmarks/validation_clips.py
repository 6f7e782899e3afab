"""A manifest of the 96 clips on which fills are compared: 12 of 3 to 9 s from each held-out speaker of dev-clean.

usage: python benchmarks/validation_clips.py LibriSpeech/dev-clean > valid96.tsv
"""

import random
import sys
from pathlib import Path

import soundfile

SPEAKERS = ("1272", "1988", "2277", "2902", "3576", "5536", "6313", "7850")


def main(folder: Path) -> None:
    rng = random.Random(1)
    print("path\ttranscript")
    for speaker in SPEAKERS:
        lines = (line for path in folder.glob(f"{speaker}/*/*.txt") for line in path.read_text("utf-8").splitlines())
        said = dict(line.split(" ", 1) for line in lines)
        clips = [path for path in sorted(folder.glob(f"{speaker}/*/*.flac")) if 3 < soundfile.info(path).duration < 9]
        for path in rng.sample(clips, 12):
            print(f"{path}\t{said[path.stem]}")


if __name__ == "__main__":
    if len(sys.argv) != 2 or not Path(sys.argv[1], SPEAKERS[0]).is_dir():
        sys.exit(__doc__)
    main(Path(sys.argv[1]).absolute())
