"""What each kind of model brings. Nothing here imports torch: the parts that need it are named, and found on demand."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING

from lilac_codec.models import hub
from lilac_codec.models.compact.meaning import CompactMeaning

if TYPE_CHECKING:
    from lilac_codec.models.base import Meaning, Model

WEIGHTS = "weights.safetensors"
PUBLISHED_REPOSITORY = "julianyi1/lilac"


@dataclass(frozen=True)
class Kind:
    model: str  # its class, which gives the layout and the rates
    graphs: str  # the module that says how it is exported
    home: Path | hub.Address  # the folder with its bundled weights and graphs, or where they are downloaded from
    meaning: Meaning | None = None  # what its tokens say, where that is known

    @property
    def model_type(self) -> type[Model]:
        found: type[Model] = resolve_name(self.model)
        return found


KINDS = {  # the first is the default
    "compact": Kind(
        "lilac_codec.models.compact:CompactModel",
        "lilac_codec.export.streaming",
        Path(__file__).with_name("compact"),
        CompactMeaning(),
    ),
    "published": Kind(
        "lilac_codec.models.published:PublishedModel", "lilac_codec.export.whole", hub.Address(PUBLISHED_REPOSITORY)
    ),
}
