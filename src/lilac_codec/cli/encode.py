"""`lilac encode`."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import lilac_codec
from lilac_codec.audio.read_options import ReadOptions
from lilac_codec.cli import datasets, folders, options
from lilac_codec.cli.realigned import tell
from lilac_codec.cli.targets import file_target, is_folder
from lilac_codec.console import clock, progress_bar, say, warn
from lilac_codec.corpus.columns import Columns
from lilac_codec.distribution import require_torch
from lilac_codec.errors import LilacError
from lilac_codec.files.atomic import refuse_existing, remove_leftovers
from lilac_codec.files.endpoints import is_stream
from lilac_codec.files.formats import EncodeFormat, RawFormat, TokenFormat, choose_format
from lilac_codec.search.efforts import RENDERS

if TYPE_CHECKING:
    from lilac_codec.editing.realigning import Realignment


def encode(
    source: Annotated[
        str,
        typer.Argument(
            metavar="IN",
            help="An audio or video file, a folder, or - for a pipe. "
            "With --format parquet, also a manifest, a tar or a Parquet file.",
        ),
    ],
    target: Annotated[
        str | None, typer.Argument(metavar="OUT", help="A .lilac or .npy file, a folder, or -. By default beside IN.")
    ] = None,
    asked: Annotated[
        EncodeFormat | None,
        typer.Option("--format", help="What to write where OUT does not say; lilac by default. parquet is a dataset."),
    ] = None,
    bitrate: options.Bitrate = None,
    channel: options.Channel = None,
    split_channels: Annotated[
        bool, typer.Option("--split-channels", help="Write a file for each channel: a.ch0.lilac, a.ch1.lilac, ...")
    ] = False,
    track: options.Track = None,
    start: options.Start = 0.0,
    duration: options.Duration = None,
    raw: Annotated[
        RawFormat | None,
        typer.Option(
            "--raw",
            metavar="FORMAT",
            help="IN is samples without a header: s16le, s24le, s32le, f32le, f64le, or these with be; "
            "or s8, u8, mulaw or alaw. It needs --rate.",
        ),
    ] = None,
    rate: Annotated[int | None, typer.Option("--rate", metavar="HZ", help="The sample rate of --raw input.")] = None,
    channels: Annotated[
        int | None, typer.Option("--channels", metavar="N", help="How many channels --raw input has; 1 by default.")
    ] = None,
    effort: Annotated[
        int,
        typer.Option(
            "--effort",
            min=0,
            max=max(RENDERS),
            metavar="N",
            help="1 searches for tokens that sound better; 2 and 3 do the same as 1.",
        ),
    ] = 0,
    realign: Annotated[
        bool, typer.Option("--realign", help="Find the frame grid of decoded audio again, after cuts and insertions.")
    ] = False,
    no_compress: options.NoCompress = False,
    no_tags: options.NoTags = False,
    model: options.Model = options.DEFAULT_MODEL,
    device: options.Device = None,
    runtime: options.Runtime = options.RuntimeName.AUTO,
    whole: options.Whole = False,
    jobs: options.Jobs = None,
    shard: options.Shard = None,
    ray: Annotated[
        str | None,
        typer.Option("--ray", metavar="ADDRESS", help="Make the dataset on Ray: local, or a cluster's HOST:PORT."),
    ] = None,
    rows_per_shard: Annotated[
        int | None,
        typer.Option(
            "--rows-per-shard",
            min=1,
            metavar="N",
            help=f"The most rows in each file of a dataset; {datasets.ROWS_PER_SHARD} by default.",
        ),
    ] = None,
    audio_column: Annotated[
        str | None,
        typer.Option("--audio-column", metavar="NAME", help="The column of audio or paths, if it has no usual name."),
    ] = None,
    column: options.Column = None,
    strict: options.Strict = False,
    no_limits: options.NoLimits = False,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print a folder's summary, or what --realign found, as JSON.")
    ] = False,
    force: options.Force = False,
    quiet: options.Quiet = False,
) -> None:
    """Encode a recording, a folder or a pipe to tokens.

    A folder is mirrored, and a second run codes only what is missing or has changed.
    """
    from lilac_codec.audio.recording import open_audio
    from lilac_codec.coding.encoding import channel_path, check_split, encode_file

    reading: dict[str, Any] = {"channel": channel}
    reading |= vars(ReadOptions(start, duration, raw, rate, channels, strict, not no_limits, track))
    coding = {"split_channels": split_channels, "effort": effort, "realign": realign, "overwrite": force}
    settings: dict[str, Any] = reading | coding  # for encode_file
    if effort:
        require_torch("--effort")
        if runtime is options.RuntimeName.ONNX:
            raise LilacError(f"{source}: --effort needs the torch runtime; leave out --runtime onnx")
        runtime = options.RuntimeName.TORCH
    load = partial(
        lilac_codec.load, bitrate=bitrate, device=device, runtime=runtime.value, whole=whole, limits=not no_limits
    )
    manner = folders.Manner(jobs, shard, force, as_json, quiet)
    if asked is EncodeFormat.PARQUET or (asked is None and (target or "").lower().endswith(".parquet")):
        datasets.encode(
            load,
            model,
            source,
            target,
            settings,
            manner,
            ray=ray,
            device=device,
            rows_per_shard=rows_per_shard or datasets.ROWS_PER_SHARD,
            columns=Columns.parse(column, audio_column),
        )
        return
    if ray or rows_per_shard or audio_column or column:
        raise LilacError(f"{source}: --ray, --rows-per-shard and --column make a dataset; add --format parquet")
    if not raw:
        datasets.refuse_manifest(source)
    settings |= {"compress": not no_compress, "tags": not no_tags}
    token_format = TokenFormat(asked.value) if asked else None
    suffix = f".{(token_format or TokenFormat.LILAC).value}"
    if is_folder(source):
        folders.encode(partial(load, model), source, target, suffix, settings, manner)
        return

    target = file_target(
        source, target, suffix, force=force or split_channels, shard=shard, as_json=as_json and not realign
    )
    if as_json and is_stream(target):
        raise LilacError(f"{source}: --json and the tokens cannot share standard output; name a file as OUT")
    token_format = choose_format(TokenFormat, target, token_format)
    check_split(split_channels, channel, target)
    if not is_stream(source):
        with open_audio(source, **reading) as recording:  # a bad file is refused before the model is waited for
            paths = [channel_path(target, index) for index in range(recording.channels * split_channels)]
        remove_leftovers(paths)
        if paths and not force:
            refuse_existing(paths[0])
    codec = load(model)
    reports: list[Realignment] = []
    with progress_bar("encoding", "s", hidden=quiet or is_stream(target)) as progress:
        seconds = encode_file(
            codec,
            source,
            target,
            token_format=token_format,
            warn=warn,
            progress=progress,
            realigned=reports.append,
            **settings,
        )
    for index, report in enumerate(reversed(reports)):  # the channels were written from the last to the first
        tell(f"{source}, channel {index}" if split_channels else source, report, as_json=as_json, quiet=quiet)
    if not (quiet or is_stream(target)):
        first = channel_path(target, 0) if split_channels else Path(target)
        name = f"{first}, and likewise each other channel" if split_channels else target
        say(f"{name}: {clock(seconds)} in {first.stat().st_size:,} bytes")
