"""`lilac decode`."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

import lilac_codec
from lilac_codec.cli import datasets, folders, options
from lilac_codec.cli.targets import file_target, is_folder
from lilac_codec.coding.decode_options import DecodeOptions
from lilac_codec.console import clock, progress_bar, say, warn
from lilac_codec.datasets import is_dataset
from lilac_codec.errors import LilacError
from lilac_codec.files.endpoints import is_stream
from lilac_codec.files.formats import AudioFormat, RawFormat, SampleFormat
from lilac_codec.layout import SAMPLE_RATE

if TYPE_CHECKING:
    from lilac_codec.coding.decoding import Written


def decode(
    source: Annotated[
        str, typer.Argument(metavar="IN", help="A .lilac or .npy file, a folder, a dataset, or - for a pipe.")
    ],
    target: Annotated[
        str | None,
        typer.Argument(
            metavar="OUT", help="A .wav, .flac, .mp3, .opus, .m4a or .raw file, a folder, or -. By default beside IN."
        ),
    ] = None,
    audio_format: Annotated[
        AudioFormat | None, typer.Option("--format", help="What to write where OUT does not say; wav by default.")
    ] = None,
    sample_format: options.Samples = SampleFormat.AUTO,
    raw: Annotated[
        RawFormat | None,
        typer.Option(
            "--raw",
            metavar="FORMAT",
            help="Write samples without a header: s16le, s24le, s32le, f32le, f64le, or these with be; "
            "or s8, u8, mulaw or alaw, which are not checked.",
        ),
    ] = None,
    rate: Annotated[
        int, typer.Option("--rate", metavar="HZ", help="Resample. The check counts any tokens that this changes.")
    ] = SAMPLE_RATE,
    start: options.Start = 0.0,
    duration: options.Duration = None,
    no_verify: Annotated[
        bool, typer.Option("--no-verify", help="Do not check the audio by encoding it again.")
    ] = False,
    trim: Annotated[
        bool,
        typer.Option(
            "--trim",
            help="Cut to the true length, or to just --start and --duration. "
            "The last tokens may then change when it is encoded again, and after --start all of them.",
        ),
    ] = False,
    salvage: Annotated[
        bool, typer.Option("--salvage", help="Decode what is left of a damaged or cut file, and conceal the gaps.")
    ] = False,
    seed: Annotated[
        int, typer.Option("--seed", min=0, max=2**32 - 1, metavar="N", help="Chooses the noise; tokens stay the same.")
    ] = 0,
    rows: Annotated[
        str | None, typer.Option("--rows", metavar="LIST", help="Only these rows of a dataset, from 0: 0,10-19.")
    ] = None,
    where: Annotated[
        list[str] | None,
        typer.Option("--where", metavar="COLUMN=VALUE", help="Only a dataset's rows with this value; * is any text."),
    ] = None,
    model: options.FileModel = None,
    device: options.Device = None,
    runtime: options.Runtime = options.RuntimeName.AUTO,
    whole: Annotated[
        bool, typer.Option("--whole", help="The .npy tokens were encoded with --whole. A .lilac file says so itself.")
    ] = False,
    jobs: options.Jobs = None,
    shard: options.Shard = None,
    strict: options.Strict = False,
    no_limits: options.NoLimits = False,
    as_json: options.Summary = False,
    force: options.Force = False,
    quiet: options.Quiet = False,
) -> None:
    """Decode tokens to 24 kHz audio that encodes to the same tokens.

    It writes whole frames, notes the true length in the file's tags, and checks the samples by encoding them again.
    --start and --duration grow to whole frames, and so keep the tokens too.
    MP3, Opus and M4A are for sharing: they are lossy, so encoding them again changes some tokens.
    """
    from lilac_codec.bitstream.tokens import read_token_file
    from lilac_codec.coding.decoding import decode_file
    from lilac_codec.coding.known_models import chooser

    settings = DecodeOptions(
        audio_format, sample_format, not no_verify, trim, salvage, seed, start, duration, rate, raw, not no_limits
    )
    settings = replace(settings, strict=strict)
    load = partial(lilac_codec.load, device=device, runtime=runtime.value, whole=whole, limits=settings.limits)
    choose = chooser(load, model)
    if audio_format and audio_format.is_lossy and not quiet and (is_folder(source) or is_stream(target or source)):
        say(f"note: {_lossy(audio_format)}")
    manner = folders.Manner(jobs, shard, force, as_json, quiet)
    if is_dataset(source):
        datasets.decode(choose, source, target, settings, manner, rows, where or [])
        return
    if rows is not None or where:
        raise LilacError(f"{source}: --rows and --where choose from a dataset, and this is not one; leave them out")
    if is_folder(source):
        folders.decode(choose, source, target, settings, manner)
        return

    target = file_target(source, target, settings.suffix, force=force, shard=shard, as_json=as_json)
    kind, _ = settings.formats(target)
    if not (is_stream(source) or salvage):
        # A bad file is refused before the model is waited for.
        read_token_file(source, limits=settings.limits, seconds=(-1, -1))
    choose(None)  # loads while a pipe's first bytes are on their way
    with progress_bar("decoding", "s", hidden=quiet or is_stream(target)) as progress:
        written = decode_file(choose, source, target, settings, warn=warn, progress=progress, overwrite=force)
    if not (quiet or is_stream(target)):
        say(f"{target}: {_outcome(written, settings, kind)}")


def _lossy(kind: AudioFormat) -> str:
    return f"{kind.value} is lossy, so encoding it again changes some tokens; only wav and flac keep them all"


def _outcome(written: Written, settings: DecodeOptions, kind: AudioFormat | None) -> str:
    facts = [clock(written.seconds) + f" from {written.start:.2f} s" * settings.is_excerpt, written.sample_format.label]
    if kind and kind.is_lossy:
        return f"{facts[0]}; {_lossy(kind)}"
    if settings.rate != SAMPLE_RATE:
        facts.append(f"{settings.rate} Hz")
    if settings.verify and written.lost_tokens is None:
        facts.append("not checked: 8 bits may not keep the tokens")
    elif settings.trim:
        facts.append("trimmed: its tokens may change" if settings.start else "trimmed: its last tokens may change")
    elif written.lost_tokens == 0:
        facts.append("checked: it encodes to the same tokens")
    return ", ".join(facts)
