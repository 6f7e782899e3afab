"""The parts that `lilac eval` and `lilac drift` measure. Their reports stay in build/results, where they resume."""

import io
import json
import subprocess
import sys
from collections.abc import Iterator
from typing import ClassVar

from lilac_codec import write_tokens
from lilac_codec.evaluation.experiment import SCORED_CYCLES
from lilac_codec.layout import SAMPLE_RATE

from .part import MISSING, SCRATCH, Figures, Part, Row, share, table
from .plots import plot

PEERS = {
    "mimi-6": "Mimi, 6 codebooks",
    "mimi-8": "Mimi, 8 codebooks",
    "mimi-16": "Mimi, 16 codebooks",
    "mimi-32": "Mimi, 32 codebooks",
    "codec2-700c": "Codec 2, 700C",
    "codec2-1200": "Codec 2, 1200",
    "opus-6": "Opus, 6 kb/s",
}
NOMINAL_BITRATES = {f"mimi-{count}": 137.5 * count for count in (6, 8, 16, 32)}  # Opus has none
NOMINAL_BITRATES |= {"codec2-700c": 700, "codec2-1200": 1200}
COLUMNS = {  # by metric: the heading and the format
    "pesq": ("PESQ ↑", "{:.2f}"),
    "stoi": ("STOI ↑", "{:.3f}"),
    "wer": ("Word errors ↓", "{:.1%}"),
    "resemblyzer_similarity": ("Speaker similarity ↑", "{:.3f}"),
    "distill_mos": ("Distill-MOS ↑", "{:.2f}"),
}


def headings(*metrics: str) -> list[str]:
    return [COLUMNS[metric][0] for metric in metrics]


def cells(means: Figures, *metrics: str) -> list[str]:
    return [COLUMNS[metric][1].format(means[metric]) if metric in means else "–" for metric in metrics]


class Evaluated(Part):
    """`method` is the command and its options. A row's `choice` is another codec, or a variant of ours."""

    method: ClassVar[str]
    peers: ClassVar[tuple[str, ...]] = ()

    def rows(self) -> list[Row]:
        ours = [Row(f"compact, {bitrate:,} b/s", bitrate) for bitrate in self.setting.bitrates]
        return ours + [Row(PEERS[codec], None, codec) for codec in self.peers]

    def measure(self, rows: list[Row]) -> Iterator[tuple[Row, Figures]]:
        """In one run, since loading the scorers takes long."""
        specs = {row: row.choice for row in rows if not row.bitrate}
        specs |= {row: "-".join(filter(None, ("compact", str(row.bitrate), row.choice))) for row in rows if row.bitrate}
        command, *options = self.method.split()
        options += ["--model", "none", "--codec", ",".join(specs.values()), "--jobs", str(self.setting.jobs)]
        options += ["--examples", "0", "--force", "--out", str(SCRATCH / self.name)]
        lilac = [sys.executable, "-m", "lilac_codec.cli", command, str(self.setting.speech / "test")]
        subprocess.run([*lilac, *options], check=True, stdout=sys.stderr)
        results = json.loads((SCRATCH / self.name / "results.json").read_text("utf-8"))
        for row, spec in specs.items():
            found = results["codecs"][spec]
            if results["unavailable"] or results["unreadable"] or found["failed"] or found["left_out"].keys() & COLUMNS:
                sys.exit(f"{self.name}: {row.name} lacks some scores; mend what is named above, and run this again")
            yield row, self.figures(found, results["original"]["mean"])

    def figures(self, found: Figures, originals: Figures) -> Figures:
        return found["mean"]


class Stored(Part):
    """Bits a second of a whole token file, which the tables of `quality` show."""

    name = "stored"

    def measure_row(self, row: Row) -> Figures:
        codec, audio, file = self.setting.codec.at(row.bitrate), self.setting.joined, io.BytesIO()
        write_tokens(codec, codec.encode(audio), file)
        return {"stored": 8 * len(file.getvalue()) * SAMPLE_RATE / len(audio)}

    def markdown(self) -> str:
        return self.by_row(["Nominal", "Stored"], lambda found: [f"{found['stored']:,.0f} b/s"])


class Quality(Evaluated):
    name, peers = "quality", tuple(PEERS)
    method = "eval --metrics pesq,stoi,dwer,resemblyzer_similarity,distill_mos --asr wav2vec2"

    def figures(self, found: Figures, originals: Figures) -> Figures:
        margins = {metric: (found["interval"][metric][1] - found["interval"][metric][0]) / 2 for metric in COLUMNS}
        means = {metric: found["mean"][metric] for metric in ("bitrate", *COLUMNS)}
        return means | {"margins": margins, "originals": originals}

    def with_rates(self) -> dict[Row, Figures]:
        """The current figures, whose `bitrate` is the nominal one. Ours also have the `stored` one."""
        stored = {row.bitrate: figures for row, figures in Stored(self.setting).current().items()}
        return {
            row: figures
            | {"bitrate": row.bitrate or NOMINAL_BITRATES.get(row.choice) or round(figures["bitrate"], -2)}
            | stored.get(row.bitrate, {})
            for row, figures in self.current().items()
        }

    def lines(self, *metrics: str) -> list[list[str]]:
        """The header, the originals, and then each row."""
        current = self.with_rates()
        originals = next((figures["originals"] for figures in current.values()), {})
        lines = [["Codec", "b/s", "Stored b/s", *headings(*metrics)], ["The originals", "–", "–"]]
        lines[1] += cells(originals, *metrics)
        for row in self.rows():
            if found := current.get(row):
                rates = [f"{found[key]:,.0f}" if key in found else "–" for key in ("bitrate", "stored")]
                lines.append(["`compact`" if row.bitrate else row.name, *rates, *cells(found, *metrics)])
            else:
                lines.append([row.name, MISSING, "", *[""] * len(metrics)])
        return lines

    def markdown(self) -> str:
        header, *lines = self.lines(*COLUMNS)
        if ours := [figures["margins"] for row, figures in self.current().items() if row.bitrate]:
            widest = {metric: max(each[metric] for each in ours) for metric in COLUMNS}
            lines.append(["± of `compact`'s widest 95% interval", "", "", *cells(widest, *COLUMNS)])
        return table(header, lines)

    def plots(self) -> dict[str, bytes]:
        current = self.with_rates()
        ours = [figures for row, figures in current.items() if row.bitrate]
        families = {"compact": ours}
        for row, figures in current.items():
            if not row.bitrate:
                families.setdefault(row.name.partition(",")[0], []).append(figures)
        families["compact, as stored"] = [each | {"bitrate": each["stored"]} for each in ours if "stored" in each]
        panels = {
            title: {
                name: ([each["bitrate"] for each in points], [scale * each[metric] for each in points])
                for name, points in families.items()
            }
            for title, metric, scale in (("PESQ ↑", "pesq", 1), ("STOI ↑", "stoi", 1), ("Word errors, % ↓", "wer", 100))
        }
        return {"quality.png": plot(panels, "Bits a second", [750, 1500, 3000, 6000])} if current else {}


class Dnsmos(Evaluated):
    """Apart from `quality`, since it costs as much as all those metrics together."""

    name, method = "dnsmos", "eval --clips 20 --metrics dnsmos"

    def figures(self, found: Figures, originals: Figures) -> Figures:
        return {"decoded": found["mean"]["dnsmos"], "originals": originals["dnsmos"]}

    def markdown(self) -> str:
        return self.by_row(["DNSMOS ↑", "Decoded", "The originals"], lambda found: [f"{x:.2f}" for x in found.values()])


class Drift(Evaluated):
    name, peers = "drift", ("mimi-8", "codec2-700c", "opus-6")
    method = "drift --clips 2 --metrics pesq,stoi"  # Mimi's 100 cycles take minutes for each clip
    TITLES: ClassVar = {"same_as_first": "Tokens equal to the first encoding", "pesq": "PESQ ↑", "stoi": "STOI ↑"}

    def figures(self, found: Figures, originals: Figures) -> Figures:
        return {metric: [cycle["mean"][metric] for cycle in found["cycles"].values()] for metric in self.TITLES}

    def markdown(self) -> str:
        def ends(figures: Figures) -> list[str]:
            forms = {"same_as_first": share, "pesq": "{:.2f}".format, "stoi": "{:.3f}".format}
            return [f"{form(figures[metric][0])} → {form(figures[metric][-1])}" for metric, form in forms.items()]

        return self.by_row(["Cycle 1 → cycle 100", *self.TITLES.values()], ends)

    def plots(self) -> dict[str, bytes]:
        rates = self.setting.bitrates
        shown = {row: each for row, each in self.current().items() if row.bitrate in (None, rates[0], rates[-1])}
        panels = {
            title: {row.name: (SCORED_CYCLES, figures[metric]) for row, figures in shown.items()}
            for metric, title in self.TITLES.items()
        }
        return {"drift.png": plot(panels, "Cycle", SCORED_CYCLES)} if shown else {}


class Effort(Evaluated):
    name, method = "effort", "eval --clips 8 --metrics pesq,stoi"

    def rows(self) -> list[Row]:
        pairs = [(row.bitrate, effort) for row in self.lowest_and_highest() for effort in (0, 1)]
        return [Row(f"{rate:,} b/s, effort {n}", rate, f"effort-{n}" if n else None) for rate, n in pairs]

    def markdown(self) -> str:
        metrics = "pesq", "stoi"
        header = ["Encoder", *headings(*metrics), "Processor seconds for a second of audio"]
        return self.by_row(header, lambda means: [*cells(means, *metrics), f"{1 / means['encode_speed']:.2g}"])


class Ablations(Evaluated):
    name, method = "ablations", "drift --clips 8 --cycles 1 --metrics pesq,stoi,distill_mos"

    def rows(self) -> list[Row]:
        lowest = self.setting.bitrates[0]
        return [Row(f"`{name or 'compact'}`", lowest, name) for name in (None, "unquantised", "free", "oracle-50")]

    def markdown(self) -> str:
        def line(means: Figures) -> list[str]:
            return ["–" if means["same_as_first"] is None else share(means["same_as_first"]), *cells(means, *metrics)]

        metrics = "pesq", "stoi", "distill_mos"
        return self.by_row(["Variant", "Tokens kept", *headings(*metrics)], line)


def headline(quality: Quality, drift: Drift) -> str:
    """The README's table."""
    header, originals, *lines = quality.lines("pesq", "stoi", "wer", "distill_mos")
    kept = dict.fromkeys(drift.rows(), MISSING)
    kept |= {row: share(figures["same_as_first"][-1], 0) for row, figures in drift.current().items()}
    lines = [[*line, kept.get(row, "–")] for line, row in zip(lines, quality.rows(), strict=True)]
    return table([*header, "Tokens kept after 100 cycles"], [[*originals, "–"], *lines])
