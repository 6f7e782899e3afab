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

import typer

from lilac_codec.cli.summary import Summary
from lilac_codec.cli.targets import file_target, folder_path, folder_target, is_folder
from lilac_codec.console import clock, say, shell_word, warn
from lilac_codec.datasets import require
from lilac_codec.errors import LilacError
from lilac_codec.files.atomic import remove_leftovers
from lilac_codec.files.corpus import Shard
from lilac_codec.files.endpoints import Endpoint, Warn, is_stream
from lilac_codec.files.manifest import MANIFEST_SUFFIXES

if TYPE_CHECKING:
    from lilac_codec.codec import Codec
    from lilac_codec.coding.decode_options import DecodeOptions
    from lilac_codec.coding.encoding import Progress
    from lilac_codec.coding.known_models import Choose
    from lilac_codec.datasets.encoding import Report, Workers
    from lilac_codec.datasets.reading import Chosen

ROWS_PER_SHARD = 1000


def refuse_manifest(source: str) -> None:
    """Where a recording is expected."""
    from lilac_codec.audio.listing import is_recording

    path = Path(source)
    if path.suffix.lower() in MANIFEST_SUFFIXES and os.path.isfile(path) and not is_recording(path):  # noqa: PTH113
        raise LilacError(f"{source}: is not audio; if it is a manifest, add --format parquet")


def encode(
    load: Callable[[str], Codec],
    model: str,
    source: str,
    target: str | None,
    settings: dict[str, Any],
    *,
    ray: str | None,
    jobs: int | None,
    gpu: bool,
    as_json: bool,
    quiet: bool,
    **how: Any,
) -> None:
    """`settings` are those of `encode_file`, and `how` those of `encode_dataset`."""
    if is_stream(source) or (target and is_stream(target)):
        raise LilacError("--format parquet reads files and writes a folder, not pipes; name both")
    options = dict(settings)
    if options.pop("split_channels"):
        raise LilacError("--split-channels writes files, not rows; make a dataset of each --channel")
    force = options.pop("overwrite")
    require("ray" if ray else "parquet")
    from lilac_codec.cli.folders import share_cores
    from lilac_codec.datasets.encoding import Threads, encode_dataset
    from lilac_codec.datasets.survey import source_at
    from lilac_codec.editing.realigning import check_realignable
    from lilac_codec.models.registry import KINDS

    root = source_at(Path(source))  # refused before the model is waited for
    bare = source if root.kind == "folder" else str(Path(source).with_name(root.name.partition(".")[0] or "dataset"))
    out = folder_target(bare, None, ".parquet") if target is None else folder_path(Path(target))
    codec = load(model)
    if options["realign"]:
        check_realignable(codec)
    with ExitStack() as stack:
        workers: Workers = Threads(codec, partial(share_cores, codec, jobs))
        if ray:
            from lilac_codec.datasets.cluster import Cluster

            if model not in KINDS and os.path.exists(model):  # noqa: PTH110 - a model's name need not be a valid path
                model = str(Path(model).absolute())  # a worker has a working directory of its own
            workers = stack.enter_context(closing(Cluster(ray, partial(load, model), jobs, gpu=gpu)))
        report = encode_dataset(codec, root, out, workers, options, force=force, quiet=quiet, **how)
    _tell(report, out, as_json=as_json, quiet=quiet)
    if report.errors.count:
        raise typer.Exit(1)


def _tell(report: Report, out: Path, *, as_json: bool, quiet: bool) -> None:
    others, failed = report.passed_over, report.errors.count
    if others.count and not quiet:
        say(f"passed over: {others.count:,} ({', '.join(others.first[:2] + ['...'] * (others.count > 2))})")
    if failed and not quiet:
        say(f"`lilac info {shell_word(out)} --failed` lists the rows that failed, and a second run tries them again")
    counts = {"already_done": report.done_before, "passed_over": others.count, "failed": failed}
    if as_json:
        times = {"audio_seconds": round(report.seconds, 3), "elapsed_seconds": round(report.elapsed, 3)}
        lists = {"warnings": report.warnings.first, "errors": report.errors.first, "passed_over_files": others.first}
        print(json.dumps({"coded": report.coded, "warned": report.warned, **counts, **times, **lists}, indent=2))
    elif not quiet or failed or report.warned:
        work = f" ({clock(report.seconds)} of audio in {clock(report.elapsed)})" * bool(report.coded)
        parts = [f"{report.coded} encoded{work}", *[f"{report.warned} with warnings"] * bool(report.warned)]
        print(", ".join(parts + [f"{count} {name.replace('_', ' ')}" for name, count in counts.items()]))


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
    *,
    rows: str | None,
    where: list[str],
    jobs: int | None,
    shard: str | None,
    force: bool,
    as_json: bool,
    quiet: bool,
) -> None:
    """The chosen rows to a folder, or one of them to a file or a pipe."""
    require("parquet")
    from lilac_codec.cli.folders import FolderRun, is_done
    from lilac_codec.coding.decoding import decode_file
    from lilac_codec.coding.known_models import fitted
    from lilac_codec.datasets.reading import Clips, choose, shards_at

    if not (chosen := list(choose(Path(source), rows, where))):
        raise LilacError(f"{source}: no row was chosen; check --rows and --where against `lilac info`")
    is_one = bool(target) and not is_folder(str(target)) and (is_stream(str(target)) or _names_audio(str(target)))
    if is_one and len(chosen) > 1:
        raise LilacError(f"{target}: takes one row, but {len(chosen):,} are chosen; name a folder, or pass --rows N")
    if is_one:
        place = file_target(str(chosen[0].shard), target, settings.suffix, force=force, shard=shard, as_json=as_json)
    else:
        out = folder_target(source.removesuffix(".parquet"), target, settings.suffix)
        place = str(out / f"*{settings.suffix}")
    settings.formats(place)
    header, clips = next(shards_at(Path(source))).identity.header, Clips()
    codec = fitted(codec_for(header), header, source)  # one refusal, not one for each row

    def write(row: Chosen, audio: Endpoint, **how: Any) -> float:
        name = f"{source}, row {row.number}"
        file = io.BytesIO(clips.file(row, name))
        file.name = name
        return decode_file(codec, file, audio, settings, overwrite=force, **how).seconds

    if is_one:
        seconds = write(chosen[0], place, warn=warn)
        if not (quiet or is_stream(place)):
            say(f"{place}: {clock(seconds)} of {chosen[0].path}")
        return
    by_target = {out / (row.stem + settings.suffix): row for row in Shard.parse(shard or "1/1").share(chosen)}
    remove_leftovers(by_target)
    run = FolderRun([], Summary())
    for path, row in by_target.items():
        if force or not is_done(path):
            run.pending.append((Path(f"{source}, row {row.number}"), path))
        else:
            run.summary.done_before.append(path)

    def code(_: Path, audio: Path, progress: Progress, warn: Warn) -> float:
        return write(by_target[audio], audio, warn=warn, progress=progress, sync=False)

    run.run(code, codec, jobs, "decoded", quiet=quiet, as_json=as_json)


def _names_audio(target: str) -> bool:
    from lilac_codec.audio.listing import RAW_SUFFIXES
    from lilac_codec.files.walk import AUDIO_SUFFIXES

    return target.lower().endswith(tuple(AUDIO_SUFFIXES | RAW_SUFFIXES))
