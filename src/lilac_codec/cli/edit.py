"""`lilac edit`."""

from __future__ import annotations

import re
from typing import Annotated, Any

import typer

from lilac_codec.cli import options
from lilac_codec.cli.targets import file_target
from lilac_codec.cli.token_files import shared_codec
from lilac_codec.console import CLOCK_TIME, clock, parse_time, say, warn
from lilac_codec.errors import EditError
from lilac_codec.files.endpoints import is_stream
from lilac_codec.files.formats import TokenFormat, choose_format

_NUMBER = r"([-+]?(?:\d+\.?\d*|\.\d+))"
_TIME = rf"({CLOCK_TIME}|{_NUMBER[1:-1]})"
_SPAN = f"{_TIME}-{_TIME}?"
_FORMS = {  # each option's pattern, and what to write
    "cut": (_SPAN, "times as A-B, such as 1.5-2 or 12:30-12:45, or A- for the rest"),
    "mute": (_SPAN, "times as A-B, such as 1.5-2 or 12:30-12:45, or A- for the rest"),
    "pause": (f"{_TIME}:{_NUMBER}", "AT:SECONDS, such as 2:0.5 or 12:30:0.5"),
    "gain": (f"{_NUMBER}(?:@{_SPAN})?", "DB or DB@A-B, such as -6 or -6@1.5-2"),
    "pitch": (f"{_NUMBER}(?:@{_SPAN})?", "CENTS or CENTS@A-B, such as 200 or 200@1.5-2"),
}


def _repeated(name: str, metavar: str, text: str) -> Any:
    return typer.Option(f"--{name}", metavar=metavar, help=text, show_default=False)


def edit(
    source: Annotated[str, typer.Argument(metavar="IN", help="A .lilac or .npy file, or - for a pipe.")],
    target: Annotated[str, typer.Argument(metavar="OUT", help="A .lilac or .npy file, or -.")],
    cut: Annotated[list[str] | None, _repeated("cut", "A-B", "Remove this span; A- removes the rest.")] = None,
    pause: Annotated[list[str] | None, _repeated("pause", "AT:SECONDS", "Insert silence.")] = None,
    mute: Annotated[list[str] | None, _repeated("mute", "A-B", "Put silence in place of this span.")] = None,
    gain: Annotated[list[str] | None, _repeated("gain", "DB[@A-B]", "Change the level, of all or of a span.")] = None,
    pitch: Annotated[list[str] | None, _repeated("pitch", "CENTS[@A-B]", "Change the pitch, likewise.")] = None,
    bitrate: options.LowerBitrate = None,
    token_format: options.TokensFormat = None,
    no_compress: options.NoCompress = False,
    no_tags: options.NoTags = False,
    model: options.FileModel = None,
    no_limits: options.NoLimits = False,
    force: options.Force = False,
    quiet: options.Quiet = False,
) -> None:
    """Cut tokens, insert pauses, mute spans, and change gain, pitch and bitrate.

    Options may be repeated. Times are seconds of the input, and are rounded to frames of 0.107 s.
    """
    given = {"cut": cut, "pause": pause, "mute": mute, "gain": gain, "pitch": pitch}
    parsed = [(name, _numbers(name, text)) for name, texts in given.items() for text in texts or ()]
    if not (parsed or no_compress or no_tags) and bitrate is None:
        raise EditError(f"{source}: there is nothing to do; give --cut, --pause, --mute, --gain, --pitch or --bitrate")
    target = file_target(source, target, f".{(token_format or TokenFormat.LILAC).value}", force=force, shard=None)
    token_format = choose_format(TokenFormat, target, token_format)

    from lilac_codec.bitstream.tokens import read_token_file, write_tokens

    file = read_token_file(source, limits=not no_limits)
    codec = shared_codec([file], model, bitrate, limits=not no_limits)

    from lilac_codec.editing.edits import Cut, Gain, Mute, Pause, Pitch, edit_tokens

    kinds: dict[str, Any] = {"cut": Cut, "pause": Pause, "mute": Mute, "gain": Gain, "pitch": Pitch}
    edits = [kinds[name](*numbers) for name, numbers in parsed]
    tokens = file.tokens[: codec.layout.coordinates]
    try:
        edited = edit_tokens(codec, tokens, edits, samples=file.samples, limits=not no_limits)
    except EditError as error:
        raise EditError(f"{file.name}: {error}") from None
    how: dict[str, Any] = {"token_format": token_format, "compress": not no_compress, "overwrite": force}
    write_tokens(codec, edited.tokens, target, samples=edited.samples, tags={} if no_tags else file.tags, **how)
    for note in () if quiet else edited.notes:
        say(note)
    for warning in edited.warnings:
        warn(f"{file.name}: {warning}")
    if not (quiet or is_stream(target)):
        say(f"{target}: {clock(edited.samples / codec.sample_rate)} in {edited.tokens.shape[1]:,} frames")


def _numbers(name: str, text: str) -> list[float]:
    pattern, form = _FORMS[name]
    if not (found := re.fullmatch(pattern, text.strip())):
        raise typer.BadParameter(f"{text!r}: write {form}", param_hint=f"--{name}")
    return [parse_time(number) if ":" in number else float(number) for number in found.groups() if number]
