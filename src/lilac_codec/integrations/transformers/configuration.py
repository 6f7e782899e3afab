"""What `config.json` holds."""

from __future__ import annotations

import dataclasses
from typing import Any

import torch
from transformers import PretrainedConfig

from lilac_codec.codec import Codec
from lilac_codec.errors import ModelError
from lilac_codec.layout import SAMPLE_RATE, Layout
from lilac_codec.models.base import Model
from lilac_codec.models.precision import torch_defaults
from lilac_codec.models.registry import KINDS


class LilacConfig(PretrainedConfig):
    """Describes a model of either kind. The properties are named as in `MimiConfig` and `EncodecConfig`.

    Args:
        kind: "compact" or "published".
        settings: The fields of that kind's own configuration. Those left out have their defaults.
        analysis_id: `codec.analysis_id` in hexadecimal. A model refuses to run with any other analysis.
        whole: As for `lilac_codec.load`.
    """

    model_type = "lilac"
    sampling_rate = SAMPLE_RATE
    audio_channels = 1

    def __init__(
        self,
        kind: str = "compact",
        settings: dict[str, Any] | None = None,
        analysis_id: str | None = None,
        whole: bool = False,
        **kwargs: Any,
    ) -> None:
        self.kind, self.settings, self.analysis_id, self.whole = kind, dict(settings or {}), analysis_id, whole
        super().__init__(**kwargs)

    def describe(self, codec: Codec) -> LilacConfig:
        """Make this the configuration of `codec`, and return it."""
        self.kind, self.settings = codec.model.kind, dataclasses.asdict(codec.model.config)
        self.analysis_id, self.whole = codec.analysis_id.hex(), codec.whole
        return self

    def build(self) -> Model:
        """A network of this shape with random weights, in float32 on the CPU."""
        with torch.inference_mode(False), torch_defaults(torch.device("cpu")):
            return self._network_type(self._network_config).eval()  # type: ignore[call-arg]

    @property
    def layout(self) -> Layout:
        """As `codec.layout`."""
        return getattr(self._network_type, "layout", None) or self._network_config.layout

    @property
    def frame_size(self) -> int:
        return self.layout.frame_size

    @property
    def frame_rate(self) -> float:
        return self.layout.frame_rate

    @property
    def num_quantizers(self) -> int:
        return self.layout.coordinates

    @property
    def codebook_size(self) -> int:
        return self.layout.levels

    hop_length, num_codebooks = frame_size, num_quantizers

    @property
    def _network_type(self) -> type[Model]:
        if not isinstance(self.kind, str) or self.kind not in KINDS:
            raise ModelError(f"unknown kind of model {self.kind!r:.60}; give one of {list(KINDS)}, or upgrade")
        return KINDS[self.kind].model_type

    @property
    def _network_config(self) -> Any:
        try:
            return self._network_type.config_type(**self.settings)
        except (TypeError, ValueError) as error:
            raise ModelError(f"unusable settings ({error!s:.100}); a newer lilac-codec may read them") from error
