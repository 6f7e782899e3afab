"""`lilac repair`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Annotated

import typer

import lilac_codec
from lilac_codec.bitstream.header import VERSION, Header
from lilac_codec.cli import options
from lilac_codec.cli.targets import file_target, is_folder
from lilac_codec.console import clock, say, warn
from lilac_codec.errors import FormatError, OutputError
from lilac_codec.files.endpoints import is_stream, open_output
from lilac_codec.files.formats import TokenFormat, choose_format
from lilac_codec.layout import SAMPLE_RATE


def repair(
    source: Annotated[str, typer.Argument(metavar="IN", help="A damaged .lilac file, or - for a pipe.")],
    target: Annotated[str, typer.Argument(metavar="OUT", help="A new .lilac file, or -.")],
    model: options.FileModel = None,
    no_limits: options.NoLimits = False,
    force: options.Force = False,
    quiet: options.Quiet = False,
) -> None:
    """Write a whole .lilac file from what is left of a damaged one.

    What the checksums cannot mend is concealed, and later audio keeps its time. Each fault gets a warning.
    """
    from lilac_codec.arrays import to_numpy
    from lilac_codec.bitstream.tokens import lilac_bytes, possible_headers, read_token_file
    from lilac_codec.coding.known_models import chooser, fitted

    if is_folder(source):
        raise FormatError(f"{source}: is a folder; `lilac info` names its damaged files, to repair one by one")
    target = file_target(source, target, ".lilac", force=force, shard=None)
    if choose_format(TokenFormat, target, None) is TokenFormat.NPY:
        raise OutputError(f"{target}: a repaired file is a .lilac file; give it that ending")
    choose = chooser(partial(lilac_codec.load, runtime="auto", limits=not no_limits), model)
    faults = []

    def tell(fault: str) -> None:
        faults.append(fault)
        warn(fault)

    def assumed() -> Iterator[Header]:  # a generator, since only a lost header or lost frames need the model
        yield from possible_headers(choose(None))

    file = read_token_file(source, tell, limits=not no_limits, assumed=assumed())
    if file.header is None or file.samples is None:
        raise FormatError(f"{file.name}: is a .npy file, which has no checksums to repair it by; save it again")
    if faults and file.lost_mask.all():
        raise FormatError(f"{file.name}: nothing is left of its audio; restore it from a copy, or encode it again")
    header, tokens = file.header, file.tokens
    if file.lost:
        tokens = to_numpy(fitted(choose(header), header, file.name).conceal(tokens, file.lost_mask))
    if header.version < VERSION:
        header = replace(header, version=VERSION, compressed=bool(header.stages))
    with open_output(target, overwrite=force) as write:
        write(lilac_bytes(header, tokens, file.samples))
    if not (quiet or is_stream(target)):
        concealed = clock(int(file.lost_mask.sum()) / header.layout.frame_rate)
        outcome = f"{concealed} of it concealed" if file.lost else "none concealed" if faults else "it had no damage"
        say(f"{target}: {clock(file.samples / SAMPLE_RATE)}, {outcome}")
