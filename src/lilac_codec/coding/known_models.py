"""Choosing the codec for a token file by its header."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING

from lilac_codec.bitstream.header import Header
from lilac_codec.bitstream.tokens import TokenFile, check_tokens
from lilac_codec.distribution import has_torch
from lilac_codec.errors import FormatError
from lilac_codec.models.registry import KINDS, PUBLISHED_REPOSITORY
from lilac_codec.models.sources import PUBLISHED_FILE

if TYPE_CHECKING:
    from lilac_codec.codec import Codec

# Gives the codec for a file with this header. An array has none, and gets the default model.
Choose = Callable[[Header | None], "Codec"]


def chooser(load: Callable[[str], Codec], model: str | None) -> Choose:
    """Choose `model` if it is named, and otherwise the known model with the file's analysis. Each is loaded once.

    No file can start a download: the published model is tried only if this machine already has it.
    """
    loaded = cache(load)

    def choose(header: Header | None) -> Codec:
        usual = loaded(model or next(iter(KINDS)))
        if model is None and header and not has_analysis(usual, header) and (published := _downloaded()):
            return loaded(published) if has_analysis(loaded(published), header) else usual
        return usual

    return choose


def has_analysis(codec: Codec, header: Header) -> bool:
    return header.layout in codec.layouts and codec.of(header.layout.coordinates).analysis_id == header.analysis_id


def fitted(codec: Codec, header: Header, name: str) -> Codec:
    """The codec at the file's rate, set to cut or not to cut as its encoder did. Another analysis is refused."""
    codec = codec.of(header.layout.coordinates if header.layout in codec.layouts else codec.layouts[-1].coordinates)
    if not has_analysis(codec, header):
        raise FormatError(
            f"{name}: made by another analysis ({header.analysis_id.hex()}, {header.layout.bitrate:g} b/s) than model "
            f"{codec.name} has ({codec.analysis_id.hex()}, {codec.bitrate:g} b/s); pass the --model that encoded it"
        )
    codec = copy.copy(codec)
    codec.whole = header.whole
    return codec


def codec_for(codec: Codec, file: TokenFile) -> Codec:
    """As `fitted`, for either kind of file. Its tokens are checked."""
    codec = fitted(codec, file.header, file.name) if file.header else codec
    return codec.of(len(check_tokens(file.tokens, codec.layouts, file.name)))


def _downloaded() -> str | None:
    """The published model's name, if it is in the hub's cache and can be run."""
    if not has_torch():
        return None
    from huggingface_hub import try_to_load_from_cache

    return "published" if isinstance(try_to_load_from_cache(PUBLISHED_REPOSITORY, PUBLISHED_FILE), str) else None
