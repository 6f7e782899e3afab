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
        settings: The fields of that kind's own configuration. One left out means what it does in a model file.
        analysis_id: `codec.analysis_id` of the lowest bitrate, in hexadecimal. A model refuses to run with any other.
        whole: As for `lilac_codec.load`.
        num_quantizers: Tokens a frame, where `encode` is not told. By default those of the lowest bitrate.
        higher_analysis_id: As `analysis_id`, for the higher bitrates.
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
        num_quantizers: int | None = None,
        higher_analysis_id: str | None = None,
        **kwargs: Any,
    ) -> None:
        self.kind, self.settings, self.analysis_id, self.whole = kind, dict(settings or {}), analysis_id, whole
        self.num_quantizers = self._lowest_layout.coordinates if num_quantizers is None else num_quantizers
        self.higher_analysis_id = higher_analysis_id
        super().__init__(**kwargs)

    def describe(self, codec: Codec) -> LilacConfig:
        """Make this the configuration of `codec`, and return it."""
        self.kind, self.settings = codec.model.kind, dataclasses.asdict(codec.model.config)
        self.whole, self.num_quantizers = codec.whole, codec.layout.coordinates
        self.analysis_id, self.higher_analysis_id = analysis_ids(codec)
        return self

    def build(self) -> Model:
        """A network of this shape with random weights, in float32 on the CPU."""
        with torch.inference_mode(False), torch_defaults(torch.device("cpu")):
            return self._network_type(self._network_config).eval()  # type: ignore[call-arg]

    @property
    def layout(self) -> Layout:
        """As `codec.layout`."""
        return dataclasses.replace(self._lowest_layout, coordinates=self.num_quantizers)

    @property
    def frame_size(self) -> int:
        return self.layout.frame_size

    @property
    def frame_rate(self) -> float:
        return self.layout.frame_rate

    @property
    def num_codebooks(self) -> int:
        return self.num_quantizers

    @property
    def codebook_size(self) -> int:
        return self.layout.levels

    hop_length = frame_size

    @property
    def _lowest_layout(self) -> Layout:
        return getattr(self._network_type, "layout", None) or self._network_config.layout

    @property
    def _network_type(self) -> type[Model]:
        if not isinstance(self.kind, str) or self.kind not in KINDS:
            raise ModelError(f"unknown kind of model {self.kind!r:.60}; give one of {list(KINDS)}, or upgrade")
        return KINDS[self.kind].model_type

    @property
    def _network_config(self) -> Any:
        config_type = self._network_type.config_type
        try:
            return config_type(**getattr(config_type, "former_defaults", {}) | self.settings)
        except (TypeError, ValueError) as error:
            raise ModelError(f"unusable settings ({error!s:.100}); a newer lilac-codec may read them") from error


def analysis_ids(codec: Codec) -> tuple[str, str | None]:
    """Of the lowest bitrate, and of the higher ones if there are any."""
    lowest, *higher = codec.bitrates
    return codec.at(lowest).analysis_id.hex(), codec.at(higher[-1]).analysis_id.hex() if higher else None
