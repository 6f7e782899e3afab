"""Everything that defines the compact model's tokens. It is frozen: any change here can change what stored tokens mean.

Nothing here imports the decoder.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lilac_codec.models.compact.analysis.transform import CompactAnalysis

__all__ = ["CompactAnalysis"]


def __getattr__(name: str) -> Any:
    """The analysis is imported on first use, so that `constants` needs no torch."""
    if name != "CompactAnalysis":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module(f"{__name__}.transform").CompactAnalysis
