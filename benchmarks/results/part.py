"""A part is one table of the manual. Each of its rows is kept in `figures/`, under a digest of what it depends on."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

import lilac_codec
from lilac_codec.evaluation.identity import digest, file_digest, weights_digest
from lilac_codec.evaluation.scorers import SCORERS
from lilac_codec.evaluation.scorers.base import Reference, ScorerOptions
from lilac_codec.evaluation.signals import SCORING_RATE, fit, resample, through_16_bits
from lilac_codec.files.atomic import atomic_path
from lilac_codec.layout import SAMPLE_RATE

ROOT = Path(__file__).parents[2]
SCRATCH = ROOT / "build" / "results"
MISSING = "not measured"

Figures = dict[str, Any]
Clip = tuple[np.ndarray, int]  # samples, and their rate in Hz


class Row(NamedTuple):
    name: str
    bitrate: int | None = None  # of the bundled model; None is another codec, which no weights of ours affect
    choice: Any = None  # what else the part measures it with


class Setting:
    """The bundled model and the reference speech."""

    def __init__(self, speech: Path, jobs: int) -> None:
        self.speech, self.jobs, self.codec = speech, jobs, lilac_codec.load(runtime="torch")
        self.bitrates = [round(bitrate) for bitrate in self.codec.bitrates]
        self.test_files = lilac_codec.find_audio(speech / "test")
        self.test_digest = digest(list(map(file_digest, self.test_files)))
        self.weights_digest = weights_digest(self.codec.model)

    @cached_property
    def test(self) -> list[Clip]:
        return [lilac_codec.read_audio(path) for path in self.test_files]

    @cached_property
    def joined(self) -> np.ndarray:
        """The test clips as one recording at 24 kHz."""
        return np.concatenate([resample(*clip, SAMPLE_RATE) for clip in self.test])


class Part(ABC):
    name: ClassVar[str]
    method: ClassVar[object] = None  # the constants that its figures depend on

    def __init__(self, setting: Setting) -> None:
        self.setting, self._file = setting, Path(__file__).with_name("figures") / f"{self.name}.json"

    def rows(self) -> list[Row]:
        return [Row(f"{bitrate:,} b/s", bitrate) for bitrate in self.setting.bitrates]

    def lowest_and_highest(self) -> list[Row]:
        lowest, *_, highest = Part.rows(self)
        return [lowest, highest]

    def measure(self, rows: list[Row]) -> Iterator[tuple[Row, Figures]]:
        return ((row, self.measure_row(row)) for row in rows)

    def measure_row(self, row: Row) -> Figures:
        raise NotImplementedError

    @abstractmethod
    def markdown(self) -> str:
        """The table. A stale row shows no figures."""

    def plots(self) -> dict[str, bytes]:
        """PNG files for docs/images, by name."""
        return {}

    def current(self) -> dict[Row, Figures]:
        stored = self._stored()
        rows = [row for row in self.rows() if stored.get(row.name, {}).get("depends") == self._depends(row)]
        return {row: stored[row.name]["figures"] for row in rows}

    def stale_rows(self) -> list[Row]:
        current = self.current()
        return [row for row in self.rows() if row not in current]

    def save(self, row: Row, figures: Figures) -> None:
        rounded = json.loads(json.dumps(figures), parse_float=lambda text: float(f"{float(text):.7g}"))
        stored = self._stored() | {row.name: {"depends": self._depends(row), "figures": rounded}}
        lines = [f"{json.dumps(row.name)}: {json.dumps(stored[row.name])}" for row in self.rows() if row.name in stored]
        with atomic_path(self._file) as partial:
            partial.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")

    def by_row(self, header: Sequence[str], cells: Callable[[Figures], Sequence[str]]) -> str:
        """A table with a line for each row."""
        current = self.current()
        return table(
            header, [[row.name, *(cells(current[row]) if row in current else [MISSING])] for row in self.rows()]
        )

    def by_column(self, corner: str, labels: Iterable[str], cell: Callable[[Any], str]) -> str:
        """A table with a column for each row, and a line for each of the `labels` that key its figures."""
        current, rows = self.current(), self.rows()
        lines = [
            [label, *(cell(current[row][label]) if row in current else MISSING for row in rows)] for label in labels
        ]
        return table([corner, *(row.name for row in rows)], lines)

    def _stored(self) -> dict[str, Any]:
        return json.loads(self._file.read_text("utf-8")) if self._file.exists() else {}

    def _depends(self, row: Row) -> str:
        return digest(self.method, row, row.bitrate and self.setting.weights_digest, self.setting.test_digest)


def table(header: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    padded = [[*line, *[""] * (len(header) - len(line))] for line in (header, ["---"] * len(header), *lines)]
    return "\n".join(f"| {' | '.join(line)} |" for line in padded)


def share(value: float, decimals: int = 1) -> str:
    """In per cent, and never rounded up to all."""
    return "100%" if value == 1 else f"{min(value, 1 - 10 ** -(decimals + 2)):.{decimals}%}"


def score(metric: str, clip: Clip, decoded: np.ndarray) -> float:
    """As `lilac eval` scores 24 kHz audio against the clip that it came from: through 16 bits, at 16 kHz."""
    original = resample(*clip, SCORING_RATE)
    heard = fit(resample(through_16_bits(decoded), SAMPLE_RATE, SCORING_RATE), len(original))
    return SCORERS[metric](ScorerOptions()).observe_in_pieces(heard, Reference(original, None))


def mean_scores(clips: Sequence[Clip], decoded: Sequence[np.ndarray]) -> dict[str, float]:
    pairs = list(zip(clips, decoded, strict=True))
    return {metric: float(np.mean([score(metric, *pair) for pair in pairs])) for metric in ("pesq", "stoi")}
