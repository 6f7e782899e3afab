"""The compact analysis and its fill, as one model."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor

from lilac_codec.models.base import Model
from lilac_codec.models.compact.analysis import CompactAnalysis
from lilac_codec.models.compact.analysis.constants import BLOCK, LAYOUT
from lilac_codec.models.compact.config import CompactConfig
from lilac_codec.models.compact.decoder.extra_synthesis import ExtraSynthesis
from lilac_codec.models.compact.decoder.fill import Fill, LiveFill, LongFill
from lilac_codec.models.compact.decoder.space import CompactSpace
from lilac_codec.models.compact.decoder.steering import Steering
from lilac_codec.models.compact.decoder.synthesis import Synthesis
from lilac_codec.models.compact.extra.transform import ExtraAnalysis
from lilac_codec.models.compact.higher import CompactHigherRates
from lilac_codec.models.state import StreamState


class CompactModel(Model):
    kind = "compact"
    config_type = CompactConfig
    layout = LAYOUT
    encoder_lookahead = BLOCK // 2

    analysis: CompactAnalysis
    fill: Fill
    _exact = True

    def __init__(self, config: CompactConfig | None = None) -> None:
        super().__init__()
        self.config = config or CompactConfig()
        self.analysis = CompactAnalysis(self.config)
        self.fill = LiveFill(self.config) if self.config.lookahead == 1 else LongFill(self.config)
        self.decoder_lookahead = (self.config.lookahead + 1) * LAYOUT.frame_size  # a frame's end overlaps the next
        self.extra = ExtraAnalysis(self.config.extra_width, self.analysis.dither) if self.config.extra_width else None
        self.steering = Steering(self.config) if self.extra else None

    def unrounded(self, audio: Tensor, state: StreamState) -> Tensor:
        return self.analysis.coordinates(self.analysis.spectrum(audio, state), state)[0]

    @property
    def synthesis(self) -> Synthesis:
        return Synthesis(self.analysis)

    @property
    def higher(self) -> CompactHigherRates | None:
        if self.extra is None or self.steering is None:
            return None
        synthesis = ExtraSynthesis(self.analysis, self.extra, self.steering, self._exact)
        return CompactHigherRates(self.analysis, self.extra, self.fill, self.steering, synthesis)

    @contextmanager
    def without_exact_step(self) -> Iterator[None]:
        """For measuring what the guarantee costs: meanwhile, decoding leaves the extra values where they fall."""
        self._exact = False
        try:
            yield
        finally:
            del self._exact

    def search_space(self) -> CompactSpace:
        return CompactSpace(self.analysis, self.fill)
