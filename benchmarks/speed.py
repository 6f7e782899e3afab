"""Speed and memory of both models beside other codecs, as Markdown. Run it on an otherwise idle machine."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

NAMES = {
    "encodec": "EnCodec",  # first: the others are given as ratios to it
    "compact": "compact",
    "published": "published",
    "mimi": "Mimi",
    "dac": "DAC",
    "snac": "SNAC",
    "codec2-700c": "Codec 2 700C",
}
PUBLISHED_GFLOP = 164  # to encode and decode a second of audio
USABLE_MB = 0.8 * os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 1e6

Cost = dict[str, float]


def probe(folder: str, name: str, *arguments: object) -> Any:
    print(name, *arguments, file=sys.stderr, end=": ", flush=True)
    command = [sys.executable, str(Path(__file__).with_name("probes.py")), name, folder, *map(str, arguments)]
    result = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()[-1]
    print(result, file=sys.stderr)
    return json.loads(result)


def total(cost: Cost) -> float:
    return cost["encode"] + cost["decode"]


def growth(folder: str, name: str, lengths: list[float]) -> list[Cost | None]:
    """A cost for each length; None where the shorter ones foretell that memory would run out."""
    costs: list[Any] = []
    for index, seconds in enumerate(lengths):
        if index > 1 and costs[-1]:
            slope = (costs[-1]["memory"] - costs[-2]["memory"]) / (lengths[index - 1] - lengths[index - 2])
            fits = costs[-1]["memory"] + slope * (seconds - lengths[index - 1]) < USABLE_MB
        else:
            fits = index <= 1
        costs.append(probe(folder, "coding", name, seconds) if fits else None)
    return costs


def side_by_side(folder: str, lengths: list[float]) -> None:
    costs = {name: growth(folder, name, lengths) for name in NAMES}
    unit = costs["encodec"][0]
    assert unit
    print(f"| Codec | {' | '.join(f'{seconds:g} s: encode, decode, memory' for seconds in lengths)} |")
    print("|---" * (len(lengths) + 1) + "|")
    for name, row in costs.items():
        cells = [
            ", ".join(f"{ratio:.3g}×" for ratio in _ratios(cost, unit)) if cost else "would not fit in memory"
            for cost in row
        ]
        print(f"| {NAMES[name]} | {' | '.join(cells)} |")
    print(
        f"\n1× is EnCodec on {lengths[0]:g} s: encoding at {1 / unit['encode']:.1f} and decoding at "
        f"{1 / unit['decode']:.1f} times real time, in {unit['memory']:.0f} MB.\n"
    )


def _ratios(cost: Cost, unit: Cost) -> tuple[float, ...]:
    return unit["encode"] / cost["encode"], unit["decode"] / cost["decode"], cost["memory"] / unit["memory"]


def single_figures(folder: str) -> None:
    compact, encodec = (probe(folder, "coding", name, 30) for name in ("compact", "encodec"))
    # A shared machine's rate wanders, so it is taken on both sides of the run that is compared with it.
    rate = probe(folder, "matrix_rate")
    published = probe(folder, "coding", "published", 5, 9)
    rate = (rate + probe(folder, "matrix_rate")) / 2
    help_time, info_time = probe(folder, "start_up")
    rows = {
        "float32 matrix rate": f"{rate:.0f} GFLOP/s",
        "compact, encode plus decode, 30 s": f"{total(encodec) / total(compact):.1f}× EnCodec",
        "compact, 1,000 clips of 5 s, whole command": f"{probe(folder, 'corpus'):.0%} of its speed on one long clip",
        "compact, streaming in 107 ms chunks, one core": f"{probe(folder, 'streaming'):.3f} of real time",
        "published, 5 s": f"{PUBLISHED_GFLOP / total(published) / rate:.0%} of the matrix rate, "
        f"in {published['memory']:.0f} MB",
        "`lilac --help`, `lilac info`": f"{help_time:.2f} s, {info_time:.2f} s",
        "compact, training, `joint` stage": f"{probe(folder, 'training', 'joint'):.0f} s of audio a second",
        "the same with every example decoded": (
            f"{probe(folder, 'training', 'joint', 'stages.joint.options.rendered=1'):.0f} s of audio a second"
        ),
    }
    print("| What | Measured |\n|---|---|")
    for what, figure in rows.items():
        print(f"| {what} | {figure} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, nargs="*", default=[6, 60, 600], help="clip lengths, shortest first")
    lengths = parser.parse_args().seconds
    with tempfile.TemporaryDirectory() as folder:
        probe(folder, "weights")
        if lengths:
            side_by_side(folder, lengths)
        single_figures(folder)


if __name__ == "__main__":
    main()
