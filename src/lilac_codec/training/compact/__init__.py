"""Training the compact model."""

from lilac_codec.training.compact.task import CompactTask

__all__ = ["CompactTask"]
