"""An idempotent speech codec: `encode(decode(tokens))` gives `tokens` again."""

from __future__ import annotations

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

from lilac_codec.errors import (
    AudioError,
    AudioWarning,
    EditError,
    FormatError,
    LilacError,
    ModelError,
    OutputError,
    OutputExistsError,
    StreamError,
    TokenError,
)

if TYPE_CHECKING:
    from lilac_codec.audio.recording import find_audio, read_audio
    from lilac_codec.bitstream.tokens import read_tokens, write_tokens
    from lilac_codec.codec import Codec, load
    from lilac_codec.coding.decoding import DecodeOptions, Written, decode_file
    from lilac_codec.coding.encoding import encode_file
    from lilac_codec.editing.edits import Cut, Edited, Gain, Mute, Pause, Pitch, edit_tokens, join_tokens
    from lilac_codec.editing.realigning import Realignment, Span, realign
    from lilac_codec.files.formats import AudioFormat, RawFormat, SampleFormat, TokenFormat
    from lilac_codec.integrations.vocabulary import Vocabulary
    from lilac_codec.link import LinkCounts, PacketReceiver, PacketSender, lower_packet
    from lilac_codec.streaming import StreamDecoder, StreamEncoder

# ONNX Runtime, which the codec and some metrics run on, would otherwise store a device id and report to its maker.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

__version__ = "0.1.0"
__all__ = [
    "AudioError",
    "AudioFormat",
    "AudioWarning",
    "Codec",
    "Cut",
    "DecodeOptions",
    "EditError",
    "Edited",
    "FormatError",
    "Gain",
    "LilacError",
    "LinkCounts",
    "ModelError",
    "Mute",
    "OutputError",
    "OutputExistsError",
    "PacketReceiver",
    "PacketSender",
    "Pause",
    "Pitch",
    "RawFormat",
    "Realignment",
    "SampleFormat",
    "Span",
    "StreamDecoder",
    "StreamEncoder",
    "StreamError",
    "TokenError",
    "TokenFormat",
    "Vocabulary",
    "Written",
    "decode_file",
    "edit_tokens",
    "encode_file",
    "find_audio",
    "join_tokens",
    "load",
    "lower_packet",
    "read_audio",
    "read_tokens",
    "realign",
    "write_tokens",
]

# Imported on first use, so that `lilac --help` and the file readers start without torch.
_LAZY = {
    "codec": "load Codec",
    "streaming": "StreamEncoder StreamDecoder",
    "audio.recording": "read_audio find_audio",
    "bitstream.tokens": "read_tokens write_tokens",
    "coding.encoding": "encode_file",
    "coding.decoding": "decode_file DecodeOptions Written",
    "editing.edits": "edit_tokens Cut Pause Mute Gain Pitch Edited join_tokens",
    "editing.realigning": "realign Realignment Span",
    "link": "PacketSender PacketReceiver LinkCounts lower_packet",
    "files.formats": "TokenFormat AudioFormat SampleFormat RawFormat",
    "integrations.vocabulary": "Vocabulary",
}


def __getattr__(name: str) -> Any:
    for module, names in _LAZY.items():
        if name in names.split():
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
