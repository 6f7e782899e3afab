"""The bundled model: signal processing built in, and small networks for what is left."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lilac_codec.models.compact.config import CompactConfig

if TYPE_CHECKING:
    from lilac_codec.models.compact.model import CompactModel

__all__ = ["CompactConfig", "CompactModel"]


def __getattr__(name: str) -> Any:
    """The model is imported on first use, so that `meaning` needs no torch."""
    if name != "CompactModel":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module(f"{__name__}.model").CompactModel
