"""Options that several commands share. Defaults are given where they are used: `model: Model = DEFAULT_MODEL`."""

from enum import Enum
from typing import Annotated

import typer

from lilac_codec.console import parse_time
from lilac_codec.files.formats import SampleFormat, TokenFormat

DEFAULT_MODEL = "compact"


class RuntimeName(str, Enum):
    AUTO = "auto"
    ONNX = "onnx"
    TORCH = "torch"


def _time(text: str | float) -> float:
    try:
        return parse_time(str(text))
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None


Model = Annotated[
    str,
    typer.Option("--model", "-m", help="compact (bundled), published, a weights file, a folder or a hub name."),
]
FileModel = Annotated[
    str | None,
    typer.Option("--model", "-m", help="The model that made the tokens, if the file's header names no known one."),
]
Bitrate = Annotated[
    int | None, typer.Option("--bitrate", "-b", metavar="B/S", help="750 (the default), 1050, 1500 or 3000.")
]
LowerBitrate = Annotated[
    int | None,
    typer.Option("--bitrate", "-b", metavar="B/S", help="Lower the bitrate to 750, 1050 or 1500, with no decoding."),
]
TokensFormat = Annotated[
    TokenFormat | None, typer.Option("--format", help="What to write where OUT does not say; lilac by default.")
]
Device = Annotated[str | None, typer.Option("--device", help="cpu (the default), cuda, cuda:1 or mps.")]
Runtime = Annotated[
    RuntimeName,
    typer.Option("--runtime", help="What runs the model. auto is onnx for compact or an exported folder on the cpu."),
]
Force = Annotated[bool, typer.Option("--force", "-f", help="Overwrite what exists.")]
Whole = Annotated[
    bool,
    typer.Option("--whole", help="Code a long clip in one piece with a model that would cut it into segments."),
]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Print only warnings and errors.")]
Channel = Annotated[
    int | None,
    typer.Option("--channel", min=0, metavar="N", help="Code this channel, counted from 0, and not the mix."),
]
Track = Annotated[
    int | None,
    typer.Option("--track", min=0, metavar="N", help="Code this audio track, counted from 0, and not the default one."),
]
Column = Annotated[
    list[str] | None,
    typer.Option(
        "--column",
        metavar="NAME=ROLE",
        help="What a manifest's column holds: path, speaker, transcript, start, duration, end or channel; or ignore.",
    ),
]
Jobs = Annotated[
    int | None,
    typer.Option("--jobs", "-j", min=0, metavar="N", help="Files or rows to code at once; 0 for one on every core."),
]
Shard = Annotated[
    str | None,
    typer.Option("--shard", metavar="I/N", help="Code only share I of N of a corpus; I may count from 0 or from 1."),
]
Samples = Annotated[
    SampleFormat,
    typer.Option(
        "--sample-format", help="auto is 16-bit, or wider where that would lose tokens; the others never widen."
    ),
]
Start = Annotated[
    float,
    typer.Option("--start", parser=_time, metavar="TIME", help="Begin this far into the input: seconds, or 12:30."),
]
Duration = Annotated[
    float | None, typer.Option("--duration", parser=_time, metavar="TIME", help="Code at most this much.")
]
NoLimits = Annotated[bool, typer.Option("--no-limits", help="Take input of any duration, rate, channels or size.")]
NoCompress = Annotated[
    bool, typer.Option("--no-compress", help="Give each frame of a .lilac file a fixed size, which is quicker to read.")
]
NoTags = Annotated[bool, typer.Option("--no-tags", help="Leave title, artist and the other tags out of a .lilac file.")]
Strict = Annotated[bool, typer.Option("--strict", help="Fail on input that would get a warning.")]
Summary = Annotated[bool, typer.Option("--json", help="Print a folder's summary as JSON.")]
