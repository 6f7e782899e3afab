"""`lilac join`."""

from __future__ import annotations

from typing import Annotated, Any

import typer

from lilac_codec.cli import options
from lilac_codec.cli.targets import file_target, is_folder
from lilac_codec.cli.token_files import shared_codec
from lilac_codec.console import clock, say
from lilac_codec.errors import OutputError
from lilac_codec.files.endpoints import is_stream
from lilac_codec.files.formats import TokenFormat, choose_format
from lilac_codec.layout import Layout


def join(
    sources: Annotated[list[str], typer.Argument(metavar="IN...", help=".lilac or .npy files, in order.")],
    target: Annotated[str, typer.Option("--out", "-o", metavar="OUT", help="A .lilac or .npy file, or -.")],
    bitrate: options.LowerBitrate = None,
    token_format: options.TokensFormat = None,
    no_compress: options.NoCompress = False,
    no_tags: options.NoTags = False,
    model: options.FileModel = None,
    no_limits: options.NoLimits = False,
    force: options.Force = False,
    quiet: options.Quiet = False,
) -> None:
    """Join token files of one model, frame for frame.

    The result has the tags of the first file that has any.
    """
    import numpy as np

    from lilac_codec.bitstream.tokens import TokenFile, check_size, read_token_file, write_tokens

    if is_folder(target) or not target or target.endswith("/"):
        raise OutputError(f"{target}: is a folder; name a file")
    for source in sources:
        file_target(source, target, "", force=force, shard=None)
    token_format = choose_format(TokenFormat, target, token_format)

    def read(names: list[str], **options: Any) -> list[TokenFile]:
        files, frames = [], 0
        for name in names:
            files.append(file := read_token_file(name, limits=not no_limits, **options))
            frames += file.tokens.shape[1]
            if not no_limits:
                check_size(frames, file.header.layout if file.header else Layout(coordinates=len(file.tokens)), target)
        return files

    # Damage, or too long a result, is refused before hours are unpacked.
    read([source for source in sources if not is_stream(source)], seconds=(-1, -1))
    files = read(sources)
    codec = shared_codec(files, model, bitrate, limits=not no_limits)
    narrowest = np.min_scalar_type(codec.layout.levels - 1)  # `join_tokens` would take eight bytes for each token
    parts = [file.tokens[: codec.layout.coordinates] for file in files]
    tokens = np.concatenate(parts, 1, dtype=narrowest, casting="unsafe")
    padding = -(files[-1].samples or 0) % codec.frame_size
    samples = tokens.shape[1] * codec.frame_size - padding
    tags = next((file.tags for file in files if file.tags and not no_tags), {})
    how: dict[str, Any] = {"token_format": token_format, "compress": not no_compress, "overwrite": force}
    write_tokens(codec, tokens, target, samples=samples, tags=tags, **how)
    if not (quiet or is_stream(target)):
        say(f"{target}: {clock(samples / codec.sample_rate)} in {tokens.shape[1]:,} frames")
