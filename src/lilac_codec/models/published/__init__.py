"""The network of "LILAC: An Idempotent Neural Speech Codec" (Yi, Lee, Yeom and Yoon; arXiv 2608.05727).

Tensors are `[batch, time, channels]` throughout, so that 1×1 convolutions are plain matrix products.
"""

from lilac_codec.models.published.config import PublishedConfig
from lilac_codec.models.published.model import PublishedModel

__all__ = ["PublishedConfig", "PublishedModel"]
