"""What `encode`, `info` and `decode` do with Parquet datasets."""

from __future__ import annotations

import io
import json
import os
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lilac_codec.cli.folders import Manner
from lilac_codec.cli.targets import file_target, folder_path, folder_target, is_folder
from lilac_codec.console import clock, say, shell_word, warn
from lilac_codec.corpus.columns import Columns
from lilac_codec.corpus.digests import telling_options
from lilac_codec.datasets import require
from lilac_codec.errors import LilacError
from lilac_codec.files.endpoints import is_stream

if TYPE_CHECKING:
    from lilac_codec.codec import Codec
    from lilac_codec.coding.decode_options import DecodeOptions
    from lilac_codec.coding.known_models import Choose
    from lilac_codec.datasets.encoding import Workers

ROWS_PER_SHARD = 1000


def refuse_manifest(source: str) -> None:
    """Where a recording is expected."""
    from lilac_codec.audio.listing import is_recording
    from lilac_codec.corpus.manifest import manifest_at

    path = Path(source)
    if os.path.isfile(path) and manifest_at(path) and not is_recording(path):  # noqa: PTH113
        raise LilacError(f"{source}: is not audio; if it is a manifest, add --format parquet")


def encode(
    load: Callable[..., Codec],
    model: str,
    source: str,
    target: str | None,
    settings: dict[str, Any],
    manner: Manner,
    *,
    ray: str | None,
    device: str | None,
    rows_per_shard: int,
    columns: Columns,
) -> None:
    """`settings` are those of `encode_file`."""
    if is_stream(source) or (target and is_stream(target)):
        raise LilacError("--format parquet reads files and writes a folder, not pipes; name both")
    if settings["split_channels"]:
        raise LilacError("--split-channels writes files, not rows; make a dataset of each --channel")
    require("ray" if ray else "parquet")
    from lilac_codec.audio.read_options import ReadOptions
    from lilac_codec.datasets.encoding import Threads, encode_dataset
    from lilac_codec.datasets.survey import source_at
    from lilac_codec.editing.realigning import check_realignable
    from lilac_codec.models.registry import KINDS

    options = {name: settings[name] for name in ("channel", "effort", "realign", *vars(ReadOptions()))}
    root, share = source_at(Path(source)), manner.share  # refused before the model is waited for
    bare = source if is_folder(source) else str(Path(source).with_name(root.name.partition(".")[0] or "dataset"))
    out = folder_target(bare, None, ".parquet") if target is None else folder_path(Path(target))
    # Ray's driver only names the model, and may have no GPU. Each worker sees just the GPU that Ray gave it.
    gpu = bool(ray) and (device or "").startswith("cuda")
    codec = load(model, device=None) if gpu else load(model)
    if options["realign"]:
        check_realignable(codec)
    with ExitStack() as stack:
        workers: Workers = Threads(codec, manner.jobs)
        if ray:
            from lilac_codec.datasets.cluster import Cluster

            if model not in KINDS and os.path.exists(model):  # noqa: PTH110 - a model's name need not be a valid path
                model = str(Path(model).absolute())  # a worker has a working directory of its own
            if gpu and device != "cuda":
                warn(
                    f"--device {device}: Ray chooses each task's GPU; CUDA_VISIBLE_DEVICES on a node limits its choice"
                )
            theirs = partial(load, model, device="cuda" if gpu else device)
            workers = stack.enter_context(closing(Cluster(ray, theirs, manner.jobs, gpu=gpu)))
        summary = encode_dataset(
            codec,
            root,
            out,
            workers,
            options,
            rows_per_shard=rows_per_shard,
            columns=columns,
            share=share,
            force=manner.force,
            quiet=manner.quiet,
        )
    if summary.failed and not manner.quiet:
        say(f"`lilac info {shell_word(out)} --failed` lists the rows that failed, and a second run tries them again")
    manner.finish(summary, "encoded")


def facts(source: str) -> dict[str, Any]:
    require("parquet")
    from lilac_codec.datasets.reading import sum_up

    return sum_up(Path(source))


def list_failures(source: str) -> None:
    require("parquet")
    from lilac_codec.datasets.folder import Folder

    if not Folder(Path(source)).plan():
        raise LilacError(f"{source}: has no record of failed rows; name the folder that `lilac encode` wrote shards to")
    for failure in Folder(Path(source)).failures():
        print(json.dumps(failure))


def decode(
    codec_for: Choose,
    source: str,
    target: str | None,
    settings: DecodeOptions,
    manner: Manner,
    rows: str | None,
    where: list[str],
) -> None:
    """The chosen rows to a folder, or one of them to a file or a pipe."""
    require("parquet")
    from lilac_codec.coding.decoding import decode_file
    from lilac_codec.coding.known_models import fitted
    from lilac_codec.corpus.folders import FolderRun
    from lilac_codec.datasets.reading import Clips, choose, shards_at

    if not (chosen := list(choose(Path(source), rows, where))):
        raise LilacError(f"{source}: no row was chosen; check --rows and --where against `lilac info`")
    is_one = bool(target) and not is_folder(str(target)) and (is_stream(str(target)) or _names_audio(str(target)))
    if is_one and len(chosen) > 1:
        raise LilacError(f"{target}: takes one row, but {len(chosen):,} are chosen; name a folder, or pass --rows N")
    if is_one:
        place = file_target(
            str(chosen[0].shard),
            target,
            settings.suffix,
            force=manner.force,
            shard=manner.shard,
            as_json=manner.as_json,
        )
    else:
        out = folder_target(source.removesuffix(".parquet"), target, settings.suffix)
        place = str(out / f"*{settings.suffix}")
    settings.formats(place)
    header, clips = next(shards_at(Path(source))).identity.header, Clips()
    codec = fitted(codec_for(header), header, source)  # one refusal, not one for each row

    by_name = {Path(source, f"row {row.number}"): row for row in chosen}

    def read(name: Path) -> bytes:
        return clips.file(by_name[name], str(name))

    def code(source: Path, target: Any, **how: Any) -> tuple[float, list[Path]]:
        file = io.BytesIO(read(source))
        file.name = str(source)
        return decode_file(codec, file, target, settings, sync=is_one, **how).seconds, [target]

    if is_one:
        seconds, _ = code(next(iter(by_name)), place, warn=warn, overwrite=manner.force)
        if not (manner.quiet or is_stream(place)):
            say(f"{place}: {clock(seconds)} of {chosen[0].path}")
        return
    options = telling_options(vars(settings)), codec.name
    run = FolderRun(Path(source), out, settings.suffix, codec, code, options, manner.share, manner.force, read=read)
    pairs = [(name, out / (row.stem + settings.suffix)) for name, row in by_name.items()]
    run.run(pairs, {}, manner.jobs, quiet=manner.quiet)
    manner.finish(run.summary, "decoded")


def _names_audio(target: str) -> bool:
    from lilac_codec.audio.listing import RAW_SUFFIXES
    from lilac_codec.files.walk import AUDIO_SUFFIXES

    return target.lower().endswith(tuple(AUDIO_SUFFIXES | RAW_SUFFIXES))
