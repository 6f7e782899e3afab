"""What `lilac edit` and `lilac join` share."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import lilac_codec
from lilac_codec.errors import EditError, FormatError

if TYPE_CHECKING:
    from lilac_codec.bitstream.tokens import TokenFile
    from lilac_codec.codec import Codec


def shared_codec(files: list[TokenFile], model: str | None, bitrate: int | None, *, limits: bool) -> Codec:
    """The model that made all these files, at `bitrate` if each can be lowered to it, and by default at their own."""
    from lilac_codec.coding.known_models import chooser, codec_for, has_analysis

    choose = chooser(partial(lilac_codec.load, runtime="auto", limits=limits), model)
    codec = choose(next((file.header for file in files if file.header), None))
    kinds = {has_analysis(codec, file.header): file.name for file in files if file.header}
    if len(kinds) > 1:
        named = " and ".join(kinds.values())
        raise FormatError(f"{named}: made by different analyses; decode them, and encode them with one model")
    rates = {}
    for file in files:
        codec = codec_for(codec, file)
        rates[codec.bitrate] = file.name
    lowest = min(rates)
    if bitrate is None and len(rates) > 1:
        named = " and ".join(f"{name} ({rate:g} b/s)" for rate, name in rates.items())
        raise EditError(f"{named}: differ in bitrate; pass --bitrate {lowest:g} to lower all to that")
    codec = codec.at(lowest if bitrate is None else bitrate)
    if codec.bitrate > lowest:
        raise EditError(f"{rates[lowest]}: has only {lowest:g} b/s; for {bitrate}, encode the recording at that rate")
    return codec
