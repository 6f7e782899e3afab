"""`lilac verify`."""

from __future__ import annotations

import tempfile
import time
from pathlib import Path
from typing import Annotated

import typer

import lilac_codec
from lilac_codec.cli import options
from lilac_codec.console import clock, progress_bar, say, shell_word, show, warn
from lilac_codec.errors import AudioError
from lilac_codec.files.endpoints import input_name, is_stream
from lilac_codec.files.formats import AudioFormat, SampleFormat, sample_formats
from lilac_codec.files.signatures import TOKEN_KINDS, kind_of_file

SAMPLE = Path(lilac_codec.__file__).with_name("sample.flac")


def verify(
    audio: Annotated[
        str | None, typer.Argument(metavar="AUDIO", help="A recording; the bundled sample by default.")
    ] = None,
    cycles: Annotated[int, typer.Option("--cycles", min=1, metavar="N", help="Times to decode and encode again.")] = 3,
    bitrate: options.Bitrate = None,
    audio_format: Annotated[AudioFormat, typer.Option("--format", help="The files to go through.")] = AudioFormat.WAV,
    sample_format: options.Samples = SampleFormat.AUTO,
    channel: options.Channel = None,
    track: options.Track = None,
    model: options.Model = options.DEFAULT_MODEL,
    device: options.Device = None,
    runtime: options.Runtime = options.RuntimeName.AUTO,
    whole: options.Whole = False,
    no_limits: options.NoLimits = False,
) -> None:
    """Check that round trips through real files change nothing.

    Prints size, bitrate, speed and token agreement, and exits with status 1 on any drift.
    """
    from lilac_codec.audio.recording import open_audio
    from lilac_codec.bitstream.tokens import read_token_file
    from lilac_codec.coding.decoding import DecodeOptions, decode_file
    from lilac_codec.coding.encoding import encode_file

    source = str(SAMPLE) if audio is None else audio
    if audio_format.is_lossy:
        raise typer.BadParameter(f"{audio_format.value} is lossy; only wav and flac keep tokens", param_hint="--format")
    sample_formats(audio_format, sample_format)
    if not is_stream(source):
        if kind_of_file(Path(source)) in TOKEN_KINDS:
            check = f"`lilac info {shell_word(Path(source))}` checks it"
            raise AudioError(f"{source}: holds tokens, and verify tries the codec on a recording; {check}")
        with open_audio(
            source, channel=channel, track=track, limits=not no_limits
        ):  # a bad file is refused before the model is waited for
            pass
    codec = lilac_codec.load(model, device, bitrate=bitrate, runtime=runtime.value, whole=whole, limits=not no_limits)
    settings = DecodeOptions(sample_format=sample_format, limits=not no_limits)
    encoding = decoding = 0.0
    changed, first_drift, used = 0, None, set()
    with tempfile.TemporaryDirectory(prefix="lilac-") as folder, progress_bar("verifying", "cycles") as progress:
        coded, decoded = Path(folder, "tokens.lilac"), Path(folder, f"audio.{audio_format.value}")
        seconds = encode_file(
            codec, source, coded, channel=channel, track=track, limits=not no_limits, warn=warn, sync=False
        )
        first_bytes, first = coded.read_bytes(), read_token_file(coded).tokens
        codec.decode(first[:, :1])  # a runtime opens its decoder at first use, which is no part of its speed
        for cycle in range(1, cycles + 1):
            start = time.perf_counter()
            # What decode would warn of is in the report below.
            used.add(decode_file(codec, coded, decoded, settings, warn=lambda _: None, sync=False).sample_format)
            middle = time.perf_counter()
            encode_file(codec, decoded, coded, limits=not no_limits, warn=warn, sync=False)
            decoding, encoding = decoding + middle - start, encoding + time.perf_counter() - middle
            if coded.read_bytes() != first_bytes:
                first_drift = first_drift or cycle
                changed = max(changed, int((read_token_file(coded).tokens != first).sum()))
            progress(cycle, cycles)

    through = " and ".join(sorted(stored.label for stored in used))
    on_disk = f", {8 * len(first_bytes) / seconds:.0f} b/s as stored" if seconds else ""
    total = seconds * cycles
    show(
        {
            "audio": f"{'the bundled sample' if audio is None else input_name(source)}, {clock(seconds)}",
            "model": f"{codec.name} (analysis {codec.analysis_id.hex()})",
            "runtime": codec.runtime.name,
            "size": f"{len(first_bytes):,} bytes",
            "bitrate": f"{codec.bitrate:g} b/s{on_disk}",
            "speed": f"encode {total / encoding:,.1f}x real time, decode with its check {total / decoding:,.1f}x",
            "cycles": f"{cycles}, through {through} {audio_format.name} files",
            "token agreement": f"{_percent(first.size - changed, first.size)} ({first.size - changed} of {first.size})",
            "result": f"DRIFT from cycle {first_drift}" if first_drift else "OK, every file is byte-identical",
        }
    )
    if first_drift:
        say(f"error: {input_name(source)}: drifted in cycle {first_drift}, with up to {changed} tokens changed")
        raise typer.Exit(1)


def _percent(part: int, total: int) -> str:
    """Rounded down, so that only full agreement reads 100%."""
    return "100%" if part == total else f"{10_000 * part // total / 100:.2f}%"
