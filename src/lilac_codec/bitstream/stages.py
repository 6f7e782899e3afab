"""Which of the predictor's tables serve which tokens. Files depend on a released table, so it may never change."""

from __future__ import annotations

import json
from functools import cache
from pathlib import Path
from typing import Any

from lilac_codec.layout import Layout

TABLES = Path(__file__).with_name("tables")


@cache
def stored_stages() -> dict[str, dict[str, Any]]:
    """Each file of tables, by its name."""
    return {path.stem: json.loads(path.read_bytes()) for path in TABLES.glob("*.json")}


def stages_for(analysis_id: bytes, layout: Layout) -> tuple[str, ...]:
    """The names of those that predict a frame, in order; none if these tokens have no predictor."""
    for name, stored in stored_stages().items():
        if stored["analysis"] == analysis_id.hex() and layout in [Layout(2560, each, 16) for each in stored["counts"]]:
            return (*stored["after"], name)
    return ()
