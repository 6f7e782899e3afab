"""Whether ten times the audio costs ten times the time, and no more memory. It needs the ffmpeg command.

    python benchmarks/scaling.py [MINUTES]

Each measurement is a new process, which prints its processor time after start-up, and its peak memory.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from processes import peak_megabytes

import lilac_codec

SAMPLE = Path(lilac_codec.__file__).with_name("sample.flac")
FORMATS = {"wav": ["-ar", "44100", "-ac", "2"], "flac": [], "mp3": [], "opus": ["-compression_level", "0"], "m4a": []}


def measure(work: str, source: str) -> None:
    from lilac_codec.audio.recording import open_audio

    codec = None if work == "read" else lilac_codec.load()
    start = time.process_time()
    if codec:
        lilac_codec.encode_file(codec, source, Path(source).with_suffix(".lilac"))
    else:
        with open_audio(source) as recording:
            for _ in recording.blocks():
                pass
    print(f"{time.process_time() - start:.2f} s, {peak_megabytes():.0f} MB")


def run(work: str, path: Path, *, piped: bool) -> str:
    command = [sys.executable, __file__, work, "-" if piped else str(path)]
    if not piped:
        return subprocess.check_output(command, text=True).strip()
    with subprocess.Popen(["cat", str(path)], stdout=subprocess.PIPE) as feeder:
        return subprocess.check_output(command, text=True, stdin=feeder.stdout).strip()


def make(folder: Path, suffix: str, minutes: float) -> Path:
    """The bundled sample in this format, with its packets repeated to length."""
    once, path = folder / f"once.{suffix}", folder / f"{minutes:g}.{suffix}"
    ffmpeg = ["ffmpeg", "-nostdin", "-v", "error", "-y"]
    subprocess.run([*ffmpeg, "-i", SAMPLE, *FORMATS[suffix], once], check=True)
    copy = [] if suffix == "flac" else ["-c", "copy"]  # its frames are numbered
    subprocess.run([*ffmpeg, "-stream_loop", "-1", "-i", once, "-t", str(60 * minutes), *copy, path], check=True)
    return path


def main(minutes: float) -> None:
    print(f"| Work | {minutes:g} minutes | {10 * minutes:g} minutes |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for suffix in FORMATS:
            paths = [make(Path(folder), suffix, length) for length in (minutes, 10 * minutes)]
            for work, piped in [("read", True), *[("encode", False)] * (suffix == "wav")]:
                cells = " | ".join(run(work, path, piped=piped) for path in paths)
                print(f"| {work} `.{suffix}` from a {'pipe' if piped else 'file'} | {cells} |", flush=True)


if __name__ == "__main__":
    if len(sys.argv) == 3:
        measure(*sys.argv[1:])
    else:
        main(float(sys.argv[1]) if sys.argv[1:] else 3)
