"""The paper's way of training the published network."""

from lilac_codec.training.paper.task import PaperOptions, PaperTask

__all__ = ["PaperOptions", "PaperTask"]
