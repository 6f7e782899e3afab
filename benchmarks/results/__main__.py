"""Measures the rows that the bundled weights have made stale, and rewrites the manual's tables and plots."""

import argparse
import sys
import time
from pathlib import Path

from filelock import FileLock

from .conditions import OtherSpeech
from .editing import Prosody, RealignedCuts, RealignedFiles
from .links import PacketLoss
from .pages import write_pages
from .part import ROOT, SCRATCH, Setting
from .quality import Ablations, Dnsmos, Drift, Effort, Quality, Stored
from .survival import ExactStep, Survival
from .timing import HardTokens, Speed, Time

PARTS = {
    kind.name: kind
    for kind in (
        *(Stored, Quality, ExactStep, Survival, Time, Drift, OtherSpeech, Speed, HardTokens),
        *(Dnsmos, Effort, Prosody, PacketLoss, RealignedCuts, RealignedFiles, Ablations),
    )
}


def listed(text: str) -> list[str]:
    return text.replace(",", " ").split()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.results", description=__doc__)
    parser.add_argument("--parts", type=listed, help=f"of {', '.join(PARTS)}; all by default, or none")
    parser.add_argument("--rates", type=listed, help="only these bitrates' rows, and no other codec's")
    parser.add_argument("--speech", type=Path, default=ROOT.parent / "shared/speech", help="the reference speech")
    parser.add_argument("--jobs", type=int, default=1, help="processes, in the parts that run lilac eval or drift")
    parser.add_argument("--again", action="store_true", help="also measure rows that are current, as after new code")
    options = parser.parse_args()
    if not (options.speech / "test").is_dir():
        parser.error(f"{options.speech} has no folder test/; give the reference speech with --speech")
    setting = Setting(options.speech, options.jobs)
    if unknown := set(options.parts or ()) - {*PARTS, "none"}:
        parser.error(f"there is no part {min(unknown)}; the parts are {', '.join(PARTS)}")
    if unknown := set(options.rates or ()) - set(map(str, setting.bitrates)):
        parser.error(f"there is no rate {min(unknown)}; the rates are {', '.join(map(str, setting.bitrates))}")

    parts = {name: kind(setting) for name, kind in PARTS.items()}
    SCRATCH.mkdir(parents=True, exist_ok=True)
    for part in (parts[name] for name in options.parts or PARTS if name != "none"):
        rows = part.rows() if options.again else part.stale_rows()
        if rows := [row for row in rows if not options.rates or str(row.bitrate) in options.rates]:
            started = time.monotonic()
            for row, figures in part.measure(rows):
                part.save(row, figures)
                print(f"{part.name}: measured {row.name} after {time.monotonic() - started:.0f} s", file=sys.stderr)
        with FileLock(SCRATCH / "pages.lock"):  # different parts may run side by side
            write_pages(parts)
    if options.parts == ["none"]:
        write_pages(parts)
    for part in parts.values():
        if stale := part.stale_rows():
            print(f"{part.name}: not measured for {'; '.join(row.name for row in stale)}", file=sys.stderr)


if __name__ == "__main__":
    main()
