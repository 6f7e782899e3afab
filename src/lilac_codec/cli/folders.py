"""What `encode` and `decode` do with folders."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from lilac_codec.cli.targets import clashes, folder_target
from lilac_codec.corpus.digests import telling_options
from lilac_codec.corpus.mirror import Shard, mirror
from lilac_codec.corpus.summary import Summary
from lilac_codec.errors import LilacError
from lilac_codec.files.walk import Listing, list_tokens

if TYPE_CHECKING:
    from lilac_codec.codec import Codec
    from lilac_codec.coding.decode_options import DecodeOptions
    from lilac_codec.coding.known_models import Choose
    from lilac_codec.corpus.folders import FolderRun
    from lilac_codec.editing.realigning import Realignment


@dataclass(frozen=True)
class Manner:
    """The options of a run over many clips."""

    jobs: int | None
    shard: str | None
    force: bool
    as_json: bool
    quiet: bool

    @property
    def share(self) -> Shard:
        return Shard.parse(self.shard or "1/1")

    def finish(self, summary: Summary, verb: str) -> None:
        summary.tell(verb, quiet=self.quiet, as_json=self.as_json)
        if summary.failed:
            raise typer.Exit(1)


def encode(
    load: Callable[[], Codec], source: str, target: str | None, suffix: str, settings: dict[str, Any], manner: Manner
) -> None:
    """`settings` are those of `encode_file`."""
    from lilac_codec.audio.listing import is_raw, list_recordings
    from lilac_codec.audio.read_options import ReadOptions
    from lilac_codec.audio.recording import open_audio
    from lilac_codec.coding.encoding import channel_path, check_split, encode_file
    from lilac_codec.corpus.folders import FolderRun
    from lilac_codec.editing.realigning import check_realignable

    root, out, split = Path(source), folder_target(source, target, suffix), settings["split_channels"]
    check_split(split, settings["channel"], out)
    share, listing = manner.share, list_recordings(root, raw=bool(settings["raw"]))
    summary = _begin(listing)
    if not (listing.found or listing.errors):
        others = f", only {summary.what_was_passed_over()}" * bool(listing.others)
        raise LilacError(f"{root}: holds no audio files{others}; name a folder of recordings")
    codec = load()
    if settings["realign"]:
        check_realignable(codec)

    def code(source: Path, target: Path, **how: Any) -> tuple[float, list[Path]]:
        def realigned(report: Realignment) -> None:
            summary.realigned[str(source)] = report.as_dict()

        chosen: dict[str, Any] = (
            settings if is_raw(source) else {**settings, "raw": None, "rate": None, "channels": None}
        )
        outputs = [target]
        if split:
            target = target.with_name(target.stem.removesuffix(".ch0") + target.suffix)
            reading = {name: chosen[name] for name in vars(ReadOptions())}
            with open_audio(source, warn=lambda _: None, **reading) as recording:
                outputs = [channel_path(target, index) for index in range(recording.channels)]
        return encode_file(codec, source, target, sync=False, realigned=realigned, **chosen | how), outputs

    options = telling_options(settings), codec.analysis_id.hex(), codec.layout.coordinates, codec.whole
    run = FolderRun(root, out, ".ch0" * split + suffix, codec, code, options, share, manner.force, summary)
    _mirror(run, listing, manner, "encoded")


def decode(choose: Choose, source: str, target: str | None, settings: DecodeOptions, manner: Manner) -> None:
    from lilac_codec.coding.decoding import decode_file
    from lilac_codec.corpus.folders import FolderRun

    root, out, share = Path(source), folder_target(source, target, settings.suffix), manner.share
    settings.formats(out / f"*{settings.suffix}")
    listing = list_tokens(root)
    if not (listing.found or listing.errors):
        raise LilacError(f"{source}: holds no .lilac or .npy files; name a folder that `lilac encode` wrote")

    def code(source: Path, target: Path, **how: Any) -> tuple[float, list[Path]]:
        return decode_file(choose, source, target, settings, sync=False, **how).seconds, [target]

    codec = choose(None)
    options = telling_options(vars(settings)), codec.name, codec.whole
    run = FolderRun(root, out, settings.suffix, codec, code, options, share, manner.force, _begin(listing))
    _mirror(run, listing, manner, "decoded")


def _begin(listing: Listing) -> Summary:
    found, summary = Summary(hidden=list(map(str, listing.hidden))), Summary()
    for path in listing.others:
        found.pass_over(path)
    for error in listing.errors:
        found.fail(None, error)
    summary.add(found)
    return summary


def _mirror(run: FolderRun, listing: Listing, manner: Manner, verb: str) -> None:
    pairs = mirror(listing.found, run.root, run.out, run.suffix)
    run.run(pairs, clashes(pairs), manner.jobs, quiet=manner.quiet)
    manner.finish(run.summary, verb)
