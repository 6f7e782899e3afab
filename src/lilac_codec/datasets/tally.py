"""Counts that stay small whatever the corpus."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

_EXAMPLES = 100


@dataclass
class Tally:
    """How many there were, and the first few."""

    count: int = 0
    first: list[Any] = field(default_factory=list)

    def add(self, item: Any) -> None:
        self.extend(Tally(1, [item]))

    def extend(self, other: Tally) -> None:
        self.count += other.count
        self.first += other.first[: _EXAMPLES - len(self.first)]
