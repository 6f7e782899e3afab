"""What became of a folder's files or a dataset's rows."""

from __future__ import annotations

import json
import os
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from lilac_codec.console import clock, say

LISTED_ROWS = 100  # so that a dataset's summary stays small, whatever the corpus
_KINDS = 8  # of files passed over, that are named
_EXAMPLES = 2
_COUNTS = ("coded", "warned", "already_done", "failed", "not_tried")


@dataclass
class Summary:
    """Of a run, or of a piece of it. The counts are whole, and each list holds its first `most` entries."""

    most: int | None = None
    coded: int = 0
    warned: int = 0
    already_done: int = 0
    failed: int = 0
    not_tried: int = 0
    seconds: float = 0.0  # of the audio that was coded
    elapsed: float = 0.0
    warnings: list[dict[str, Any]] = field(default_factory=list)
    errors: list[dict[str, Any]] = field(default_factory=list)
    passed_over: Counter[str] = field(default_factory=Counter)  # by kind
    others: list[tuple[str, str]] = field(default_factory=list)  # what was passed over: its kind and name
    hidden: list[str] = field(default_factory=list)  # folders that were not entered
    realigned: dict[str, dict] = field(default_factory=dict)  # by file

    def code(self, file: object, seconds: float, warnings: list[str]) -> None:
        self.coded, self.seconds, self.warned = self.coded + 1, self.seconds + seconds, self.warned + bool(warnings)
        self.warnings += [{"file": str(file), "message": message} for message in warnings]

    def fail(self, file: object, message: str) -> None:
        self.failed += 1
        self.errors.append({"file": file and str(file), "message": message})

    def pass_over(self, file: object, kind: str = "") -> None:
        kind = kind or os.path.splitext(str(file))[1].lower() or "without a suffix"  # noqa: PTH122 - may be no path
        self.passed_over[kind] += 1
        self.others += [(kind, str(file))] * (self.most is None or len(self.others) < self.most)

    def add(self, piece: Summary) -> None:
        """Count a piece in, and print its warnings and errors."""
        for name in (*_COUNTS, "seconds"):
            setattr(self, name, getattr(self, name) + getattr(piece, name))
        self.passed_over.update(piece.passed_over)
        for name in ("warnings", "errors", "others", "hidden"):
            ours = getattr(self, name)
            ours += getattr(piece, name)[: self.most and self.most - len(ours)]
        for word, entries in (("warning", piece.warnings), ("error", piece.errors)):
            for entry in entries:
                say(f"{word}: {entry['message']}")

    def tell(self, verb: str, *, quiet: bool, as_json: bool) -> None:
        if not quiet and (others := self.what_was_passed_over()):
            say(f"passed over: {others}")
        if as_json or not quiet or self.failed or self.warned:
            print(self._json() if as_json else self._line(verb))

    def what_was_passed_over(self) -> str:
        """As in `40 .txt (a.txt, b.txt, ...); 1 .pcm (c.pcm)`."""
        kinds = self.passed_over.most_common()
        parts = [_examples(n, kind, [name for its, name in self.others if its == kind]) for kind, n in kinds[:_KINDS]]
        parts += [f"{sum(count for _, count in kinds[_KINDS:]):,} others"] * (len(kinds) > _KINDS)
        if count := len(self.hidden):
            parts.append(_examples(count, "hidden folder" + "s" * (count > 1), self.hidden))
        return "; ".join(parts)

    def _line(self, verb: str) -> str:
        work = f" ({clock(self.seconds)} of audio in {clock(self.elapsed)})" * bool(self.coded)
        counts = [f"{self.coded} {verb}{work}", *[f"{self.warned} with warnings"] * bool(self.warned)]
        counts += [f"{sum(bool(each['spans']) for each in self.realigned.values())} realigned"] * bool(self.realigned)
        counts += [f"{self.already_done} already done", f"{self.passed_over.total()} passed over"]
        counts += [f"{self.failed} failed", *[f"{self.not_tried} not tried"] * bool(self.not_tried)]
        return ", ".join(counts)

    def _json(self) -> str:
        facts = {
            **{name: getattr(self, name) for name in _COUNTS},
            "passed_over": self.passed_over.total(),
            "audio_seconds": round(self.seconds, 3),
            "elapsed_seconds": round(self.elapsed, 3),
            "warnings": self.warnings,
            "errors": self.errors,
            "passed_over_files": sorted(name for _, name in self.others),
            "hidden_folders": sorted(self.hidden),
            **({"realigned": dict(sorted(self.realigned.items()))} if self.realigned else {}),
        }
        return json.dumps(facts, indent=2)


def _examples(count: int, kind: str, names: list[str]) -> str:
    shown = sorted(names)[:_EXAMPLES]
    return f"{count:,} {kind} ({', '.join(shown + ['...'] * (count > len(shown)))})"
