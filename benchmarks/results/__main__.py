"""Measures the rows that the bundled weights have made stale, and rewrites the manual's tables and plots."""

import argparse
import os
import sys
from pathlib import Path

from filelock import FileLock

from .conditions import OtherSpeech
from .editing import Prosody, RealignedCuts, RealignedFiles
from .links import Delay, PacketLoss
from .pages import write_pages
from .part import ROOT, SCRATCH, Setting
from .quality import Ablations, Dnsmos, Drift, Effort, Quality, Stored
from .survival import ExactStep, Survival
from .timing import HardTokens, Speed, Time

PARTS = {
    kind.name: kind
    for kind in (
        *(Stored, Quality, ExactStep, Survival, Time, Drift, OtherSpeech, Speed, HardTokens),
        *(Dnsmos, Effort, Prosody, Delay, PacketLoss, RealignedCuts, RealignedFiles, Ablations),
    )
}


def listed(text: str) -> list[str]:
    return text.replace(",", " ").split()


def processor_seconds() -> float:
    """Of this process, and of those that it has waited for."""
    return sum(os.times()[:4])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.results", description=__doc__)
    parser.add_argument("--parts", type=listed, help=f"of {', '.join(PARTS)}; all by default, or none")
    parser.add_argument("--rates", type=listed, help="only these bitrates' rows; `others` is the other codecs'")
    parser.add_argument("--speech", type=Path, default=ROOT.parent / "shared/speech", help="the reference speech")
    parser.add_argument("--jobs", type=int, default=1, help="processes, in the parts that run lilac eval or drift")
    parser.add_argument("--again", action="store_true", help="also measure rows that are current, as after new code")
    options = parser.parse_args()
    if not (options.speech / "test").is_dir():
        parser.error(f"{options.speech} has no folder test/; give the reference speech with --speech")
    setting = Setting(options.speech, options.jobs)
    if unknown := set(options.parts or ()) - {*PARTS, "none"}:
        parser.error(f"there is no part {min(unknown)}; the parts are {', '.join(PARTS)}")
    rates = [*map(str, setting.bitrates), "others"]
    if unknown := set(options.rates or ()) - set(rates):
        parser.error(f"there is no rate {min(unknown)}; the rates are {', '.join(rates)}")

    parts = {name: kind(setting) for name, kind in PARTS.items()}
    SCRATCH.mkdir(parents=True, exist_ok=True)
    for part in (parts[name] for name in options.parts or PARTS if name != "none"):
        rows = part.rows() if options.again else part.stale_rows()
        if rows := [row for row in rows if str(row.bitrate or "others") in (options.rates or rates)]:
            started = processor_seconds()
            for row, figures in part.measure(rows):
                part.save(row, figures)
                spent = processor_seconds() - started
                print(f"{part.name}: measured {row.name} after {spent:.0f} processor seconds", file=sys.stderr)
        with FileLock(SCRATCH / "pages.lock"):  # different parts may run side by side
            write_pages(parts)
    if options.parts == ["none"]:
        write_pages(parts)
    for part in parts.values():
        if stale := part.stale_rows():
            print(f"{part.name}: not measured for {'; '.join(row.name for row in stale)}", file=sys.stderr)


if __name__ == "__main__":
    main()
