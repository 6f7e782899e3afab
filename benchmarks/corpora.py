"""What a dataset costs.

    python benchmarks/corpora.py memory [CLIPS...]    peak memory, on folders of one-frame clips (10,000 and 100,000)
    python benchmarks/corpora.py speed SPEECH [HOURS]    plain against Ray, on the recordings in SPEECH, repeated

Each measurement is a new process of `lilac encode`.
"""

import json
import os
import sys
import tempfile
from pathlib import Path

import soundfile
from processes import LILAC, cost_of

import lilac_codec

SAMPLE = Path(lilac_codec.__file__).with_name("sample.flac")


def encode(source: Path, out: Path, *options: object) -> dict[str, float]:
    """The summary, with the process's wall and processor seconds and its peak MB."""
    cost = cost_of(*LILAC, "encode", source, out, "--format", "parquet", "--json", "--quiet", *options)
    return {**json.loads(cost.output), "wall": cost.seconds, "cpu": cost.processor_seconds, "peak": cost.megabytes}


def memory(folder: Path, counts: list[int]) -> None:
    audio, rate = lilac_codec.read_audio(SAMPLE, start=1, duration=0.1)
    print("| Clips | Peak memory | Processor time | A second run, with nothing to code |\n|---|---|---|---|")
    for count in counts:
        (clips := folder / f"{count}").mkdir()
        for index in range(count):
            if index % 1000 == 0:  # links spare the disk
                soundfile.write(original := clips / f"{index}.wav", audio, rate)
            else:
                os.link(original, clips / f"{index}.wav")
        first, second = (encode(clips, folder / f"{count}-out", "--jobs", 1) for _ in range(2))
        assert first["coded"] == second["already_done"] == count
        again = f"{second['peak']:.0f} MB, {second['cpu']:.1f} s"
        print(f"| {count:,} | {first['peak']:.0f} MB | {first['cpu']:.0f} s | {again} |", flush=True)


def speed(folder: Path, speech: str, hours: float) -> None:
    paths = [path.absolute() for path in lilac_codec.find_audio(speech)]
    repeats = round(3600 * hours / sum(soundfile.info(path).duration for path in paths))
    (manifest := folder / "all.txt").write_text("".join(f"{path}\n" for path in paths * repeats), "utf-8")
    (few := folder / "few.txt").write_text(f"{paths[0]}\n" * 2, "utf-8")
    rows = len(paths) * repeats
    print(f"{rows:,} clips\n\n| Run | Two clips | All | Times real time, without the start |\n|---|---|---|---|")
    for index, options in enumerate([("--jobs", 1), ("--jobs", 2), ("--jobs", 2, "--ray", "local")]):
        start = encode(few, folder / f"few-{index}", *options, "--rows-per-shard", 1)
        whole = encode(manifest, folder / f"all-{index}", *options, "--rows-per-shard", -(-rows // 8))
        if not index:
            cost = 3600 * (whole["cpu"] - start["cpu"]) / (whole["audio_seconds"] - start["audio_seconds"])
        rate = (whole["audio_seconds"] - start["audio_seconds"]) / (whole["wall"] - start["wall"])
        print(
            f"| `{' '.join(map(str, options))}` | {start['wall']:.1f} s | {whole['wall']:.1f} s | {rate:.0f} |",
            flush=True,
        )
    shards = [[path.read_bytes() for path in sorted(folder.glob(f"all-{index}/*.parquet"))] for index in range(3)]
    assert shards[0] == shards[1] == shards[2]
    print(f"\n{whole['audio_seconds'] / 3600:.2f} hours; the same shards each time")
    print(f"With one job, an hour takes {cost:.1f} s of processor time")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        match sys.argv[1:]:
            case ["memory", *counts]:
                memory(Path(scratch), list(map(int, counts)) or [10_000, 100_000])
            case ["speed", speech, *hours]:
                speed(Path(scratch), speech, float(hours[0]) if hours else 1)
            case _:
                sys.exit(__doc__)
