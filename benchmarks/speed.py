"""Speed, memory, start-up and size beside other codecs, as one Markdown table. Run it on an otherwise idle machine."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

from sizes import ROOT, installed_megabytes

# In the order of measuring: a shared machine's rate wanders, so EnCodec runs between the two that matter most.
NAMES = {
    "onnx": "compact, ONNX Runtime",
    "encodec": "EnCodec",
    "torch": "compact, PyTorch",
    "mimi": "Mimi",
    "codec2-700c": "Codec 2 700C",
    "snac": "SNAC",
    "dac": "DAC",
    "published": "published",
}
SLOW = ("snac", "dac", "published")  # these take the shortest clip only
PROJECTS = {"onnx": ROOT / "lite", "torch": ROOT}  # the smallest distribution that has each runtime
COLUMNS = ("Codec", "Clip", "Encode", "Decode", "Both, against EnCodec", "Memory")
RUNTIME_COLUMNS = ("Live", "Slowest frame", "Cold start", "Install")
# To encode and decode a second of audio, by torch's FlopCounterMode: with gradients, as the authors do, and without.
PUBLISHED_GFLOP, FOLDED_GFLOP = 164, 129
RESULTS, MARK = ROOT / "docs" / "results.md", "<!-- make bench -->"

Cost = dict[str, float]


def run_probe(folder: str, name: str, *arguments: object, one_thread: bool = False) -> Any:
    print(name, *arguments, file=sys.stderr, end=": ", flush=True)
    # Libraries choose their own threads, and modules have bytecode, as they do after an ordinary install.
    env = {key: value for key, value in os.environ.items() if key not in ("OMP_NUM_THREADS", "PYTHONDONTWRITEBYTECODE")}
    env |= {"OMP_NUM_THREADS": "1"} if one_thread else {}
    command = [sys.executable, str(Path(__file__).with_name("probes.py")), name, folder, json.dumps(arguments)]
    start = time.perf_counter()
    result = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, env=env).stdout.splitlines()[-1]
    print(result, f"({time.perf_counter() - start:.0f} s)", file=sys.stderr)
    return json.loads(result)


def measure(folder: str, lengths: list[float], budget: float, clips: int) -> dict[str, Any]:
    probe, short = partial(run_probe, folder), lengths[0]
    probe("weights")
    coding = {
        name: probe("coding", name, [short] if name in SLOW else lengths, budget)
        for name in NAMES
        if name != "published"
    }
    coding["published"] = [probe("published", short, budget)]
    return {
        "coding": coding,
        "published": [probe("published", short, budget, one_thread=True), *coding["published"]],
        "live": {runtime: probe("live", runtime, lengths[-1], one_thread=True) for runtime in PROJECTS},
        "start": probe("start_up", short, budget),
        "corpus": (clips, short, probe("corpus", clips, short)),
        "install": {runtime: installed_megabytes(project) for runtime, project in PROJECTS.items()},
    }


def total(cost: Cost) -> float:
    return cost["encode"] + cost["decode"]


def times(ratio: float) -> str:
    return f"{ratio:,.0f}×" if ratio >= 100 else f"{ratio:#.3g}×"


def table(figures: dict[str, Any]) -> list[str]:
    """The longest clip comes first, and the fastest codec on each."""
    units = {cost["seconds"]: total(cost) for cost in figures["coding"]["encodec"]}
    costs = [(name, cost) for name, row in figures["coding"].items() for cost in row]
    rows = []
    for name, cost in sorted(costs, key=lambda entry: (-entry[1]["seconds"], total(entry[1]))):
        seconds = cost["seconds"]
        row = [NAMES[name], f"{seconds:g} s", times(1 / cost["encode"]), times(1 / cost["decode"])]
        # Codec 2 runs in programs of its own.
        row += [times(units[seconds] / total(cost)), "" if name == "codec2-700c" else f"{cost['memory']:,.0f} MB"]
        if name in PROJECTS and seconds == max(units):
            live = figures["live"][name]
            row += [f"{live['share']:.3f}", f"{1000 * live['slowest']:.0f} ms"]
            row += [f"{figures['start'][name]:.2f} s", f"{figures['install'][name]:,.0f} MB"]
        rows.append(row)
    rows.append(["`import torch` alone", *[""] * 7, f"{figures['start']['import torch']:.2f} s"])
    header = [*COLUMNS, *RUNTIME_COLUMNS]
    rows = [header, ["---"] + ["--:"] * (len(header) - 1), *rows]
    return [f"| {' | '.join(row + [''] * (len(header) - len(row)))} |" for row in rows]


def notes(figures: dict[str, Any]) -> list[str]:
    start, (clips, seconds, folder_time) = figures["start"], figures["corpus"]
    lines = [
        f"- With {cost['threads']} thread{'s' * (cost['threads'] > 1)} the matrix rate is {cost['rate']:.0f} GFLOP/s. "
        f"`published` runs at {PUBLISHED_GFLOP / total(cost) / cost['rate']:.0%} of it by the authors' arithmetic, "
        f"and {FOLDED_GFLOP / total(cost) / cost['rate']:.0%} by what is left after folding."
        for cost in figures["published"]
    ]
    return [
        *lines,
        f"- `lilac encode` takes a folder of {clips:,} clips of {seconds:g} s in {folder_time:.1f} s.",
        f"- `lilac --help` takes {start['help']:.2f} s, and `lilac info` {start['info']:.2f} s.",
    ]


def training(folder: str) -> None:
    for what, overrides in (("as in the recipe", ()), ("every example decoded", ("stages.joint.options.rendered=1",))):
        print(f"`joint` stage, {what}: {run_probe(folder, 'training', 'joint', *overrides):.0f} s of audio a second")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    slow = ", ".join(NAMES[name] for name in SLOW)
    parser.add_argument("--seconds", type=float, nargs="+", default=[5, 30], help=f"clips; {slow} take the shortest")
    parser.add_argument("--budget", type=float, default=1.5, help="seconds for which a measurement is repeated")
    parser.add_argument("--clips", type=int, default=1000, help="in the folder that is encoded")
    parser.add_argument("--docs", action="store_true", help=f"also put the result between the marks in {RESULTS.name}")
    parser.add_argument("--training", action="store_true", help="time the compact model's training instead")
    options = parser.parse_args()
    if min(*options.seconds, options.budget, options.clips) <= 0:
        parser.error("--seconds, --budget and --clips must be positive")
    with tempfile.TemporaryDirectory() as folder:
        if options.training:
            return training(folder)
        figures = measure(folder, sorted(set(options.seconds)), options.budget, options.clips)
    markdown = "\n".join([*table(figures), "", *notes(figures)])
    print(markdown)
    if options.docs:
        before, _, after = RESULTS.read_text("utf-8").split(MARK)
        RESULTS.write_text(f"{before}{MARK}\n\n{markdown}\n\n{MARK}{after}", "utf-8")


if __name__ == "__main__":
    main()
