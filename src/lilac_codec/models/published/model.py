"""The published analysis and fill as one model."""

from __future__ import annotations

import copy
import hashlib
import struct

from torch import Tensor

from lilac_codec.layout import SAMPLE_RATE
from lilac_codec.models.base import ANALYSIS_ID_BYTES, Inverse, Model
from lilac_codec.models.published.analysis import PublishedAnalysis
from lilac_codec.models.published.config import PublishedConfig
from lilac_codec.models.published.fill import PublishedFill
from lilac_codec.models.published.free_decoder import FreeDecoder
from lilac_codec.models.state import StreamState

# Stored tokens of longer clips depend on this, so it can never change.
SEGMENT_SECONDS = 60


class PublishedModel(Model):
    kind = "published"
    config_type = PublishedConfig

    config: PublishedConfig
    analysis: PublishedAnalysis

    def __init__(self, config: PublishedConfig | None = None) -> None:
        super().__init__()
        self.config = config = config or PublishedConfig()
        self.layout = config.layout
        self.segment_frames = self.layout.frames(SEGMENT_SECONDS * SAMPLE_RATE)
        self.analysis = PublishedAnalysis(config)
        self.fill = FreeDecoder(config) if config.free_decoder else PublishedFill(config)
        # It starts as the true inverse, so that any drift is what training made of its freedom.
        self.untied_analysis = copy.deepcopy(self.analysis) if config.untied else None

    def unrounded(self, audio: Tensor, state: StreamState) -> Tensor:
        """On the scale of the tokens' values, which spherical coordinates are not."""
        return self.analysis(audio, state) * self.config.radius

    @property
    def synthesis(self) -> Inverse:
        if isinstance(self.fill, FreeDecoder):
            return self.fill
        return self.analysis if self.untied_analysis is None else self.untied_analysis

    def analysis_id(self) -> bytes:
        """Also covers the settings that change what tokens mean and that no weight's shape gives away."""
        settings = struct.pack("<IId", self.config.coordinates, self.config.levels, self.config.stem_log_scale_bound)
        settings += b"spherical" if self.config.spherical else b""
        return hashlib.sha256(super().analysis_id() + settings).digest()[:ANALYSIS_ID_BYTES]
