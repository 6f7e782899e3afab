"""The bundled model: signal processing built in, and small networks for what is left."""

from lilac_codec.models.compact.config import CompactConfig
from lilac_codec.models.compact.model import CompactModel

__all__ = ["CompactConfig", "CompactModel"]
