"""Speed at 750 b/s on many real clips, beside other codecs, as Markdown. Run it on an otherwise idle machine."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from sizes import PACKAGE, ROOT, installed_megabytes

OURS = {"onnx": "compact, ONNX Runtime", None: "compact, `load()` as it comes"}
OTHERS = {
    "encodec": "EnCodec",
    "mimi": "Mimi",
    "codec2-700c": "Codec 2 700C",
    "snac": "SNAC",
    "dac": "DAC",
    "published": "published",
}
PROJECTS = {"onnx": ROOT / "lite", None: ROOT}  # the smallest distribution that has each runtime
REFERENCE_SPEECH = ROOT.parent / "shared" / "speech" / "test"

Figures = dict[str | None, dict[str, Any]]


def measure(others: list[str], **setting: Any) -> Figures:
    # Libraries choose their own threads, and modules have bytecode, as they do after an ordinary install.
    env = {key: value for key, value in os.environ.items() if not key.endswith(("_NUM_THREADS", "DONTWRITEBYTECODE"))}
    if setting["one_thread"]:
        env |= dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")

    def probe(name: str, argument: object) -> Any:
        print(name, argument, file=sys.stderr)
        command = [sys.executable, Path(__file__).with_name("probes.py"), json.dumps([setting, name, argument])]
        return json.loads(subprocess.check_output(command, text=True, env=env).splitlines()[-1])

    probe("weights", ["encodec", *others])
    on_cpu = setting["device"] == "cpu"
    # A shared machine's speed wanders, so EnCodec runs between the two that are compared with it.
    figures: Figures = {"onnx": probe("compact", "onnx")} if on_cpu else {}
    figures |= {"encodec": probe("other", "encodec"), None: probe("compact", None)}
    figures |= {name: probe("other", name) for name in others}
    for runtime, project in PROJECTS.items() if on_cpu else ():
        figures[runtime] |= {"start": probe("start_up", runtime or "torch"), "install": installed_megabytes(project)}
    return figures


def mean_and_slowest_tenth(costs: Any) -> np.ndarray:
    return np.array([np.mean(costs), np.mean(np.sort(costs)[-max(len(costs) // 10, 1) :])])


def encodec_seconds(figures: Figures, length: str) -> float:
    """The median, since its first clip of a length is slow."""
    return float(np.median(np.sum(figures["encodec"][length], 1)))


def ratios(figures: Figures) -> str:
    ours, lines = {runtime: figures[runtime] for runtime in OURS if runtime in figures}, []
    for length in ("30", "5"):
        unit = encodec_seconds(figures, length)
        speeds = [unit / mean_and_slowest_tenth(np.sum(found[length], 1)) for found in ours.values()]
        lines.append((f"Clips of {length} s: times as fast as EnCodec ↑", speeds))
    for key, label in (
        ("list", "A list of 1 s clips: cost against one long clip ↓"),
        ("zeros", "All zeros: cost against speech ↓"),
    ):
        lines.append((label, [mean_and_slowest_tenth(found[key]) for found in ours.values()]))
    cells = [[label, *("{:.1f} ({:.1f})".format(*pair) for pair in pairs)] for label, pairs in lines]
    return table(["Encoding plus decoding: mean (slowest tenth)", *map(OURS.get, ours)], cells)


def codecs(figures: Figures) -> str:
    """Each codec on the longest clips that it took."""
    lines = []
    for name, title in (OURS | OTHERS).items():
        if not (found := figures.get(name)):
            continue
        length = "30" if "30" in found else "5"
        seconds = (np.mean if name in OURS else np.median)(found[length], 0)
        line = [title, f"{length} s", *map(times, int(length) / seconds)]
        line.append("" if name == "codec2-700c" else f"{found['memory']:,.0f} MB")  # it runs in programs of its own
        lines.append(line + ([f"{found['start']:.2f} s", f"{found['install']:,.0f} MB"] if "start" in found else []))
        if "batch" in found:
            clips = len(found["5"])
            lines.append([title, f"a batch of {clips} × 5 s", *map(times, 5 * clips / np.median(found["batch"], 0))])
    return table(["Times real time", "Clips", "Encode", "Decode", "Memory", "Cold start", "Install"], lines)


def times(ratio: float) -> str:
    return f"{ratio:,.0f}×" if ratio >= 100 else f"{ratio:#.3g}×"


def table(header: list[Any], lines: list[list[str]]) -> str:
    padded = [line + [""] * (len(header) - len(line)) for line in (header, ["---"] * len(header), *lines)]
    return "\n".join(f"| {' | '.join(line)} |" for line in padded)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    speech = REFERENCE_SPEECH if REFERENCE_SPEECH.is_dir() else PACKAGE / "sample.flac"
    others = list(OTHERS)[1:]
    parser.add_argument("--speech", type=Path, default=speech, help="a folder of recordings, or one")
    parser.add_argument("--others", nargs="*", choices=others, default=others, help="the codecs beside EnCodec")
    parser.add_argument("--device", default="cpu", help="or cuda, where only PyTorch runs")
    parser.add_argument(
        "--one-thread", action="store_true", help="and processor time, which a busy machine alters less"
    )
    options = parser.parse_args()
    if not options.speech.exists():
        parser.error(f"{options.speech} does not exist")
    if options.one_thread and options.device != "cpu":
        parser.error("--one-thread measures processor time, so it is for the CPU")
    print(f"Speech: {options.speech}", file=sys.stderr)
    with tempfile.TemporaryDirectory() as folder:
        figures = measure(**vars(options) | {"folder": folder, "speech": str(options.speech)})
    print(ratios(figures), codecs(figures), sep="\n\n")


if __name__ == "__main__":
    main()
