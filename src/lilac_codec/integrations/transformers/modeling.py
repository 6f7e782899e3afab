"""A `PreTrainedModel` that hands all its work to a `Codec`."""

from __future__ import annotations

import copy
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from transformers import modeling_utils
from transformers.utils import CONFIG_NAME, ModelOutput, cached_file

from lilac_codec.codec import Codec, load
from lilac_codec.errors import AudioError, ModelError, OutputError, TokenError
from lilac_codec.files.atomic import atomic_path
from lilac_codec.inputs import as_samples
from lilac_codec.integrations.transformers.configuration import LilacConfig, analysis_ids
from lilac_codec.models.base import Model
from lilac_codec.models.registry import KINDS
from lilac_codec.models.sources import MODEL_FILE
from lilac_codec.models.storage import assign_weights, save_model
from lilac_codec.streaming import StreamEncoder

# Processors accept an audio tokenizer only of this class, which the oldest versions lack.
_Base: Any = getattr(modeling_utils, "PreTrainedAudioTokenizerBase", modeling_utils.PreTrainedModel)
_DTYPE = "dtype" if hasattr(LilacConfig(), "dtype") else "torch_dtype"  # the library renamed it

_CONFIG_OPTIONS = ("num_quantizers", "return_dict", "whole")
_HUB_OPTIONS = ("cache_dir", "force_download", "local_files_only", "proxies", "revision", "subfolder", "token")
# Options that cannot change the result here. The Auto classes and `push_to_hub` pass some of them unasked.
_IDLE_OPTIONS = {
    "adapter_kwargs",
    "attn_implementation",
    "low_cpu_mem_usage",
    "max_shard_size",
    "name_or_path",
    "resume_download",
    "safe_serialization",
    "trust_remote_code",
    "use_safetensors",
    "weights_only",
}


@dataclass
class LilacEncoderOutput(ModelOutput):
    """`audio_codes` is int64 `[batch, num_quantizers, frames]`. `padding_cache` carries a stream to the next call."""

    audio_codes: Tensor | None = None
    padding_cache: list[StreamEncoder[Tensor]] | None = None
    # Mimi's other cache, under its new and old names, which its callers hand back. It stays None.
    encoder_cache: None = None
    encoder_past_key_values: None = None


@dataclass
class LilacDecoderOutput(ModelOutput):
    """`audio_values` is float32 `[batch, 1, frames × 2560]`. `padding_mask` is true in each clip's whole frames."""

    audio_values: Tensor | None = None
    padding_mask: Tensor | None = None


@dataclass
class LilacOutput(ModelOutput):
    """The outputs of `encode` and of `decode`."""

    audio_codes: Tensor | None = None
    audio_values: Tensor | None = None
    padding_mask: Tensor | None = None


class LilacModel(_Base):
    """The codec, called as `MimiModel` is. It gives no gradients, and stays in float32.

    `from_pretrained` and `from_codec` give a trained model; a configuration alone gives random weights.
    """

    config_class = LilacConfig
    base_model_prefix = "codec_network"
    main_input_name = "input_values"
    # For a larger model that holds this one, and is loaded by the library.
    _keep_in_fp32_modules_strict = ["codec_network"]  # noqa: RUF012
    _no_split_modules = ["LilacModel"]  # noqa: RUF012

    def __init__(self, config: LilacConfig, network: Model | None = None) -> None:
        super().__init__(config)
        self.codec_network = config.build() if network is None else network
        stored = self.codec_network.state_dict()
        self._tables = {name: table for name, table in self.codec_network.named_buffers() if name not in stored}
        self._checked: tuple[object, Codec] | None = None
        for module in self.modules():
            module._is_hf_initialized = True  # or a larger model's `post_init` would draw new weights for them
        self.post_init()

    @classmethod
    def from_codec(cls, codec: Codec) -> LilacModel:
        """Wrap what `lilac_codec.load` returned. The two share their weights."""
        if not isinstance(codec, Codec):
            raise ModelError(f"{codec!r:.60} is no codec; pass what `lilac_codec.load` returns")
        return cls(LilacConfig().describe(codec), codec.model).eval()

    @classmethod
    def from_pretrained(
        cls,
        pretrained_model_name_or_path: str | os.PathLike[str],
        *,
        config: LilacConfig | None = None,
        device_map: Any = None,
        output_loading_info: bool = False,
        limits: bool = True,
        **options: Any,
    ) -> Any:
        """Load "compact", "published", or a folder or hub repository that `save_pretrained` wrote.

        The codec's own reader takes the weights, so they are checked, and none is left random or unpickled.
        `device_map` names one device. `limits` is that of `lilac_codec.load`; the hub's options are the library's.
        """
        source, device = pretrained_model_name_or_path, _one_device(device_map)
        hub = {name: options.pop(name) for name in _HUB_OPTIONS if name in options}
        # The Auto classes may have moved the caller's dtype into the configuration.
        dtypes = {options.pop("dtype", None), options.pop("torch_dtype", None), getattr(config, _DTYPE, None)}
        for dtype in dtypes - {None, "auto", "float32", torch.float32}:
            _warn_of(dtype)
        if config is not None and not isinstance(config, LilacConfig):
            raise ModelError(f"config is a {type(config).__name__}; pass a LilacConfig, or none")
        changes: dict[str, Any] = {name: options.pop(name) for name in _CONFIG_OPTIONS if name in options}
        _refuse(options, "from_pretrained", "the codec loads whole, unquantised and on one device")
        weights = source if source in KINDS else _saved_file(source, MODEL_FILE, hub)
        if config is None:
            config = LilacConfig() if source in KINDS else _saved_config(source, hub)
        config = copy.deepcopy(config)
        config.update({**changes, "name_or_path": str(source), _DTYPE: torch.float32})
        codec = load(weights, device, whole=config.whole, limits=limits)
        _check_analysis(codec, config, "save the model again, or fetch both files of one revision")
        model = cls(config.describe(codec.of(config.num_quantizers)), codec.model).eval()
        report: dict[str, list[str]] = {f"{fault}_keys": [] for fault in ("missing", "unexpected", "mismatched")}
        return (model, {**report, "error_msgs": []}) if output_loading_info else model

    def save_pretrained(
        self, save_directory: str | os.PathLike[str], is_main_process: bool = True, **options: Any
    ) -> None:
        """Write `config.json` and `model.safetensors`. `lilac_codec.load` and `--model` open the folder too."""
        if not options.get("safe_serialization", True):
            raise ModelError("safe_serialization=False asks for a pickle, which the codec never writes; leave it out")
        _refuse(options, "save_pretrained", "to upload, call `push_to_hub`")
        if not is_main_process:
            return
        codec, folder = self.codec, Path(save_directory)
        config = copy.deepcopy(self.config).describe(codec)
        config.architectures = [type(self).__name__]
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise OutputError(f"{folder}: cannot make this folder ({error.strerror}); choose another") from error
        with atomic_path(folder / CONFIG_NAME) as partial:
            config.to_json_file(partial)
            save_model(codec.model, folder / MODEL_FILE)

    @property
    def codec(self) -> Codec:
        """The codec underneath, for streams, files and other sample rates. Its weights are checked when they change."""
        if self._checked is None or self._checked[0] != self._stamp():
            codec = self._check()
            self._checked = self._stamp(), codec
        return self._checked[1].of(self.config.num_quantizers)

    def encode(
        self,
        input_values: Tensor,
        padding_mask: Tensor | None = None,
        num_quantizers: int | None = None,
        return_dict: bool | None = None,
        *,
        use_streaming: bool | None = None,
        padding_cache: list[StreamEncoder[Tensor]] | None = None,
        encoder_cache: None = None,
        encoder_past_key_values: None = None,
    ) -> Any:
        """Each clip's tokens as it would have them alone, and the tokens of silence where it is padded.

        Args:
            input_values: `[batch, 1, samples]` at 24 kHz.
            padding_mask: `[batch, samples]` or `[batch, 1, samples]`: 1 in a clip, and 0 after or before it.
            num_quantizers: 20, 28, 40 or 80, for 750, 1,050, 1,500 or 3,000 b/s. By default the configuration's.
            return_dict: False gives a tuple in place of a `LilacEncoderOutput`.
            use_streaming: True takes one chunk of a stream, and gives the frames that are ready.
            padding_cache: What the stream's last call returned. Without `use_streaming`, this chunk ends the stream.
            encoder_cache, encoder_past_key_values: Mimi's; they are not needed.
        """
        codec = self.codec if num_quantizers is None else self.codec.of(num_quantizers)
        audio = torch.as_tensor(input_values) if hasattr(input_values, "shape") else None
        if audio is None or audio.ndim != 3 or audio.shape[1] != 1:
            found = f"is a {type(input_values).__name__}" if audio is None else f"has shape {list(audio.shape)}"
            raise AudioError(f'input_values {found}; pass [batch, 1, samples], as return_tensors="pt" gives')
        if (use_streaming or padding_cache) and len(audio):
            if padding_mask is not None and not _as_mask(padding_mask).all():
                raise AudioError("a stream cannot be padded; pass chunks of one length, and no padding_mask")
            return self._output(_stream(codec, audio, padding_cache, final=not use_streaming), return_dict)
        if padding_mask is None or not len(audio):
            return self._output(LilacEncoderOutput(codec.encode(audio)), return_dict)
        mask = _as_mask(padding_mask)
        if mask.shape != audio[:, 0].shape:
            raise AudioError(
                f"padding_mask has shape {list(mask.shape)} for input_values of {list(audio.shape)}; pass "
                "[batch, samples], and with decoded audio the padding_mask that `decode` returned"
            )
        clips = codec.encode([clip[0, own] for clip, own in zip(audio, mask.to(audio.device), strict=True)])
        silence = torch.tensor(codec.silence, device=codec.device)
        codes = silence.repeat(len(clips), 1, codec.layout.frames(audio.shape[2]))
        for row, own, tokens in zip(codes, self.get_audio_codes_mask(mask).to(codes.device), clips, strict=True):
            row[:, own] = tokens
        return self._output(LilacEncoderOutput(codes), return_dict)

    def decode(
        self,
        audio_codes: Tensor,
        padding_mask: Tensor | None = None,
        return_dict: bool | None = None,
        *,
        seed: int = 0,
    ) -> Any:
        """Each clip's audio as it would be alone, and zeros for padding. It is never trimmed, which changes tokens.

        Args:
            audio_codes: `[batch, num_quantizers, frames]`, of any bitrate. The padding may hold any integers.
            padding_mask: The mask of samples that `encode` was given.
            return_dict: False gives a tuple in place of a `LilacDecoderOutput`.
            seed: As for `Codec.decode`.
        """
        codec, shape = self.codec, list(getattr(audio_codes, "shape", ()))
        if len(shape) != 3:
            found = f"has shape {shape}" if shape else f"is a {type(audio_codes).__name__}"
            raise TokenError(f"audio_codes {found}; pass a tensor [batch, {codec.layout.coordinates}, frames]")
        if padding_mask is None:
            audio = codec.decode(audio_codes, seed)
            return self._output(LilacDecoderOutput(audio, torch.ones_like(audio[:, 0], dtype=torch.bool)), return_dict)
        frames = self.get_audio_codes_mask(padding_mask)
        if list(frames.shape) != shape[::2]:
            raise TokenError(
                f"padding_mask covers {list(frames.shape)} frames for audio_codes of {shape}; pass the mask of samples "
                "that `encode` was given, or counts of frames to `model.codec.decode(codes, lengths=...)`"
            )
        shifts = (frames.cumsum(1) == 0).sum(1).tolist()  # padding on the left, which goes to the right and back
        codes = [row.roll(-shift, 1) for row, shift in zip(torch.as_tensor(audio_codes), shifts, strict=True)]
        audio = codec.decode(torch.stack(codes) if codes else audio_codes, seed, lengths=frames.sum(1))
        audio = torch.stack([row.roll(shift * codec.frame_size, 1) for row, shift in zip(audio, shifts, strict=True)])
        mask = frames.to(audio.device).repeat_interleave(codec.frame_size, 1)
        return self._output(LilacDecoderOutput(audio, mask), return_dict)

    def forward(
        self,
        input_values: Tensor,
        padding_mask: Tensor | None = None,
        num_quantizers: int | None = None,
        audio_codes: Tensor | None = None,
        return_dict: bool | None = None,
    ) -> Any:
        """`encode`, unless `audio_codes` are given, and then `decode`."""
        if audio_codes is None:
            audio_codes = self.encode(input_values, padding_mask, num_quantizers, return_dict=True).audio_codes
        decoded = self.decode(audio_codes, padding_mask, return_dict=True)
        return self._output(LilacOutput(audio_codes, **decoded), return_dict)

    def get_encoded_length(self, input_length: Any) -> Any:
        """How many frames hold so many samples, for a number or a tensor of them."""
        return self.codec_network.layout.frames(input_length)

    def get_audio_codes_mask(self, padding_mask: Tensor, padding_side: str | None = None) -> Tensor:
        """Booleans `[batch, frames]` for `audio_codes`, false in the padding: on the mask's side, or the one named."""
        if padding_side not in (None, "left", "right"):
            raise AudioError(f'padding_side is {padding_side!r:.40}; pass "left" or "right"')
        mask, layout = _as_mask(padding_mask), self.codec_network.layout
        places = torch.arange(layout.frames(mask.shape[1]), device=mask.device)
        frames = places < self.get_encoded_length(mask.sum(1, keepdim=True))
        left = padding_side == "left" if padding_side else _padded_before(mask)
        return frames.flip(1) if left else frames

    def _output(self, output: ModelOutput, return_dict: bool | None) -> Any:
        return output if (self.config.return_dict if return_dict is None else return_dict) else output.to_tuple()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> LilacModel:
        """Every `to` and `half` comes here, those of a larger model too, which an error would leave half converted."""
        moved = fn(torch.empty(0, dtype=torch.float32, device=self.device))
        if moved.dtype != torch.float32:
            _warn_of(moved.dtype)
        with torch.inference_mode(False):  # as in `load_model`
            return super()._apply(fn if moved.dtype == torch.float32 else lambda each: each.to(moved.device), recurse)

    def _stamp(self) -> object:
        """Changes when a tensor is replaced, moved or written to."""
        tensors = (*self.parameters(), *self.buffers())
        return [(tensor.data_ptr(), tensor.is_inference() or tensor._version) for tensor in tensors]

    def _check(self) -> Codec:
        """The library may have loaded these weights as part of a larger model, by rules that are not the codec's."""
        network, remedy = self.codec_network, "load it with `LilacModel.from_pretrained`"
        weights = network.state_dict()
        for name, tensor in weights.items():
            if tensor.is_meta or tensor.device != self.device:
                raise ModelError(f"the codec's {name} is on {tensor.device}, and it needs one real device; {remedy}")
            if tensor.is_floating_point() and tensor.dtype != torch.float32:
                raise ModelError(f"the codec's {name} is {tensor.dtype}, and exact tokens need float32; {remedy}")
        with torch.inference_mode(False):
            if any(tensor.is_inference() for tensor in network.parameters()):  # decoding may take a gradient
                assign_weights(network, {name: tensor.clone() for name, tensor in weights.items()})
            for name, table in self._tables.items():  # the library leaves buffers that no file holds unfilled
                owner, _, attribute = name.rpartition(".")
                setattr(network.get_submodule(owner), attribute, table.to(self.device))
        codec = Codec(network, self.config.name_or_path, self.config.whole)
        _check_analysis(codec, self.config, f"its weights were changed or never loaded, so {remedy}")
        return codec


def _stream(codec: Codec, audio: Tensor, streams: list[StreamEncoder[Tensor]] | None, final: bool) -> ModelOutput:
    streams = streams or [codec.stream_encoder() for _ in audio]
    if len(streams) != len(audio):
        raise AudioError(f"padding_cache is of {len(streams)} streams, and the batch has {len(audio)}; keep its size")
    as_samples(audio)  # so that a bad clip is refused before any stream has moved on
    codes = torch.stack([stream.push(clip[0]) for stream, clip in zip(streams, audio, strict=True)])
    if final:
        return LilacEncoderOutput(torch.cat([codes, torch.stack([stream.flush() for stream in streams])], 2))
    return LilacEncoderOutput(codes, streams)


def _check_analysis(codec: Codec, config: LilacConfig, remedy: str) -> None:
    for named, found in zip((config.analysis_id, config.higher_analysis_id), analysis_ids(codec), strict=True):
        if named not in (None, found):
            raise ModelError(f"{codec.name}: has analysis {found}, and its config names {named}; {remedy}")


def _saved_file(source: str | os.PathLike[str], name: str, hub: dict[str, Any]) -> Path:
    remedy = "give what `save_pretrained` wrote, or use `LilacModel.from_codec(lilac_codec.load(...))`"
    if os.path.isfile(source):  # noqa: PTH113 (it answers for any text)
        raise ModelError(f"{source}: is a file; {remedy}")
    path = cached_file(source, name, _raise_exceptions_for_missing_entries=False, **hub)
    if path is None:
        raise ModelError(f"{source}: holds no {name}; {remedy}")
    return Path(path)


def _saved_config(source: str | os.PathLike[str], hub: dict[str, Any]) -> LilacConfig:
    return LilacConfig.from_pretrained(_saved_file(source, CONFIG_NAME, hub))


def _one_device(device_map: Any) -> Any:
    if device_map == "auto":
        return "cuda" if torch.cuda.is_available() else "cpu"
    devices = set(device_map.values()) if isinstance(device_map, dict) else {device_map}
    if len(devices) != 1 or "disk" in devices:
        raise ModelError(f"device_map {device_map!r:.80} splits or offloads the codec; name one device")
    device = devices.pop()
    return f"cuda:{device}" if isinstance(device, int) else device


def _refuse(options: dict[str, Any], call: str, remedy: str) -> None:
    for name, value in options.items():
        if name not in _IDLE_OPTIONS and not name.startswith("_") and value is not None and value is not False:
            raise ModelError(f"LilacModel.{call} does not take {name}; leave it out ({remedy})")


def _warn_of(dtype: Any) -> None:
    warnings.warn(f"LilacModel stays in float32: in {dtype} its tokens would change", stacklevel=3)


def _as_mask(padding_mask: Any) -> Tensor:
    """Booleans `[batch, samples]`."""
    try:
        mask = torch.as_tensor(padding_mask)
    except (TypeError, ValueError, RuntimeError):
        raise AudioError(f"padding_mask is {padding_mask!r:.40}; pass a tensor [batch, samples]") from None
    mask = mask[:, 0] if mask.ndim == 3 and mask.shape[1] == 1 else mask
    if mask.ndim != 2 or (mask != mask.bool()).any():
        raise AudioError(f"padding_mask of shape {list(mask.shape)} is not [batch, samples] of 0 and 1; pass that")
    mask = mask.bool()
    if _padded_before(mask) and _padded_before(mask.flip(1)):
        raise AudioError("padding_mask has padding within a clip, or on both sides; pad all clips on one side")
    return mask


def _padded_before(mask: Tensor) -> bool:
    return bool((mask[:, 1:] > mask[:, :-1]).any())
