"""The compact analysis and its fill, as one model."""

from torch import Tensor

from lilac_codec.models.base import Model
from lilac_codec.models.compact.analysis import CompactAnalysis
from lilac_codec.models.compact.analysis.constants import BLOCK, LAYOUT
from lilac_codec.models.compact.config import CompactConfig
from lilac_codec.models.compact.decoder.fill import LOOKAHEAD_FRAMES, Fill
from lilac_codec.models.compact.decoder.space import CompactSpace
from lilac_codec.models.compact.decoder.synthesis import Synthesis
from lilac_codec.models.compact.meaning import CompactMeaning
from lilac_codec.models.state import StreamState


class CompactModel(Model):
    kind = "compact"
    config_type = CompactConfig
    layout = LAYOUT
    meaning = CompactMeaning()
    encoder_lookahead = BLOCK // 2
    decoder_lookahead = (LOOKAHEAD_FRAMES + 1) * LAYOUT.frame_size  # a frame's last samples overlap the next

    analysis: CompactAnalysis
    fill: Fill

    def __init__(self, config: CompactConfig | None = None) -> None:
        super().__init__()
        self.config = config or CompactConfig()
        self.analysis, self.fill = CompactAnalysis(self.config), Fill(self.config)

    def unrounded(self, audio: Tensor, state: StreamState) -> Tensor:
        return self.analysis.coordinates(self.analysis.spectrum(audio, state), state)[0]

    @property
    def synthesis(self) -> Synthesis:
        return Synthesis(self.analysis)

    def search_space(self) -> CompactSpace:
        return CompactSpace(self)
