"""The comment that decoded audio carries, so that encoding it again gives the same file. It holds no tokens."""

from __future__ import annotations

import re
from dataclasses import dataclass

from lilac_codec.layout import Layout

_SAMPLES = re.compile(r"\blilac_samples=([0-9]{1,13})\b")
_WHOLE = "lilac_whole=1"
_NOTE = re.compile(rf"{_SAMPLES.pattern}|\b{_WHOLE}\b")


@dataclass(frozen=True)
class Note:
    samples: int | None = None  # the true length at 24 kHz
    whole: bool = False

    @classmethod
    def parse(cls, comment: str) -> Note:
        found = _SAMPLES.search(comment)
        return cls(int(found[1]) if found else None, _WHOLE in comment.split())

    def __str__(self) -> str:
        return " ".join([f"lilac_samples={self.samples}"] * (self.samples is not None) + [_WHOLE] * self.whole)

    def added_to(self, tags: dict[str, str]) -> dict[str, str]:
        """It follows the recording's own comment, on a line of its own."""
        comment = f"{self.taken_from(tags).get('comment', '')}\n{self}".strip()
        return {name: value for name, value in (tags | {"comment": comment}).items() if value}

    @staticmethod
    def taken_from(tags: dict[str, str]) -> dict[str, str]:
        comment = _NOTE.sub("", tags.get("comment", "")).strip()
        return {name: value for name, value in (tags | {"comment": comment}).items() if value}

    def true_length(self, samples: int, layout: Layout) -> int:
        """The noted length if audio of `samples` is just its frames, which an edited file is not; else `samples`."""
        if self.samples is not None and layout.frames(self.samples) * layout.frame_size == samples:
            return self.samples
        return samples
