"""`lilac info`."""

from __future__ import annotations

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from lilac_codec.bitstream.container import scan
from lilac_codec.cli import datasets, options
from lilac_codec.cli.targets import is_folder
from lilac_codec.console import clock, printable, say, show
from lilac_codec.datasets import is_dataset
from lilac_codec.errors import FormatError, LilacError, ModelError
from lilac_codec.files.endpoints import input_name, is_stream, open_input, put_back
from lilac_codec.files.signatures import AUDIO_KINDS, kind_of, kind_of_file
from lilac_codec.files.walk import TOKEN_SUFFIXES, list_tokens
from lilac_codec.layout import SAMPLE_RATE, Layout

_UNITS = {
    "bitrate": " b/s",
    "stored_bitrate": " b/s",
    "frame_rate": " Hz",
    "sample_rate": " Hz",
    "frame_size": " samples",
}


def info(
    sources: Annotated[
        list[str],
        typer.Argument(
            metavar="FILE...",
            help=".lilac or .npy files, folders of them, or - for a pipe; a dataset; a model's name, file or folder.",
        ),
    ],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON: a list, for several files or a folder.")] = False,
    no_limits: options.NoLimits = False,
    failed: Annotated[
        bool, typer.Option("--failed", help="List a dataset's failed rows with their causes, as JSON lines.")
    ] = False,
) -> None:
    """Check token files and folders, or show what a file, a dataset or a model holds.

    Every checksum is tested, and the exit status is 1 if a file is damaged.
    """
    if failed:
        for source in sources:
            datasets.list_failures(source)
    elif len(sources) > 1 or _is_folder_of_files(sources[0]):
        _check_all(sources, as_json, no_limits)
    elif as_json:
        print(json.dumps(_facts(sources[0], no_limits), indent=2))
    else:
        _show(_facts(sources[0], no_limits))


def _check_all(sources: list[str], as_json: bool, no_limits: bool) -> None:
    """A line for each file. One that fails does not stop the others."""
    results = []
    for source in sources:
        names, errors = _files_in(source) if _is_folder_of_files(source) else ([source], [])
        for error in errors:
            say(f"error: {error}")
            results.append({"file": source, "error": error})
        for name in names:
            try:
                results.append(facts := _facts(name, no_limits) if name == source else _token_facts(name, no_limits))
            except (LilacError, OSError) as error:
                say(f"error: {error}")
                results.append({"file": name, "error": str(error)})
                continue
            if not as_json:
                show({printable(name): _in_brief(facts)})
    failures = sum("error" in each for each in results)
    if as_json:
        print(json.dumps(results, indent=2))
    else:
        print(f"{len(results):,} checked: {len(results) - failures:,} OK, {failures:,} damaged or unreadable")
    if failures:
        raise typer.Exit(1)


def _is_folder_of_files(source: str) -> bool:
    if not is_folder(source) or is_dataset(source):
        return False
    from lilac_codec.models.sources import locate_model

    with suppress(ModelError):
        return not locate_model(source)
    return True


def _files_in(folder: str) -> tuple[list[str], list[str]]:
    """Its token files, and what kept any from being found."""
    listing = list_tokens(Path(folder))
    if not (listing.found or listing.errors):
        return [], [f"{folder}: holds no .lilac or .npy files, and no model; check the path"]
    return [str(path) for path in listing.found], listing.errors


def _facts(source: str, no_limits: bool) -> dict[str, Any]:
    if is_dataset(source):
        return _dataset_facts(source)
    return _token_facts(source, no_limits) if _holds_tokens(source) else _model_facts(source, no_limits)


def _show(facts: dict[str, Any]) -> None:
    tags = facts.pop("tags", {})
    show(dict(_for_people(key, value) for key, value in facts.items()) | tags)


def _in_brief(facts: dict[str, Any]) -> str:
    if facts.get("format") == "npy":
        return f"OK, {facts['frames']:,} frames, with no checksums to test"
    shown = [_for_people(key, facts[key])[1] for key in ("seconds", "bitrate") if key in facts]
    return ", ".join(["OK", *shown, *(text for tag, text in facts.get("tags", {}).items() if tag == "title")])


def _holds_tokens(source: str) -> bool:
    if is_stream(source) or Path(source).suffix.lower() in TOKEN_SUFFIXES:
        return True
    if not os.path.isfile(source):  # noqa: PTH113 - a model's name need not be a valid path
        return False
    if kind_of_file(Path(source)) in AUDIO_KINDS and Path(source).suffix != ".safetensors":
        raise FormatError(f"{source}: is audio, not a .lilac file or a model; `lilac encode` makes a .lilac file of it")
    with open_input(source, FormatError) as stream:
        head = stream.read(9)
    return not (head.startswith(b"PK") or head.endswith(b"{")) or kind_of(head) == "lilac"  # zip, or safetensors


def _token_facts(source: str, no_limits: bool) -> dict[str, Any]:
    name = input_name(source)
    with open_input(source, FormatError) as stream:
        head = stream.read(6)
        if kind_of(head) == "npy":
            from lilac_codec.bitstream.tokens import parse_token_file

            tokens = parse_token_file(put_back(head, stream), name, limits=not no_limits).tokens
            shape = {"coordinates": tokens.shape[0], "frames": tokens.shape[1]}
            return {"file": name, "format": "npy", **shape, "type": tokens.dtype.name}
        reader = scan(put_back(head, stream), name)
    header, samples = reader.header, reader.samples or 0
    return {
        "file": name,
        "format": "lilac",
        "version": header.version,
        "seconds": samples / SAMPLE_RATE,
        "samples": samples,
        "frames": header.layout.frames(samples),
        "bytes": reader.size,
        "compressed": header.compressed,
        "stored_bitrate": round(8 * reader.size * SAMPLE_RATE / samples, 1) if samples else None,
        **_layout_facts(header.layout),
        "analysis": header.analysis_id.hex(),
        "whole": header.whole,
        "tags": dict(header.tags),
    }


def _dataset_facts(source: str) -> dict[str, Any]:
    facts = datasets.facts(source)
    if identity := facts.pop("identity", None):  # there is none until a shard is finished
        header = identity.header
        facts |= _layout_facts(header.layout)
        facts |= {"analysis": header.analysis_id.hex(), "whole": header.whole, "options": identity.options}
    return facts


def _model_facts(source: str, no_limits: bool) -> dict[str, Any]:
    from lilac_codec.runtime.loading import load_runtime

    model = load_runtime(source, runtime="auto", limits=not no_limits)
    return {
        "model": source,
        "kind": model.kind,
        "parameters": model.parameters,
        **_layout_facts(model.layout),
        "analysis": model.analysis_id().hex(),
        "bitrates": {f"{each.bitrate:g}": model.at(each).analysis_id().hex() for each in model.layouts if each.levels},
        "segment_frames": model.segment_frames,
    }


def _layout_facts(layout: Layout) -> dict[str, Any]:
    return {
        "bitrate": layout.bitrate if layout.levels else None,
        "sample_rate": SAMPLE_RATE,
        "frame_rate": layout.frame_rate,
        "frame_size": layout.frame_size,
        "coordinates": layout.coordinates,
        "levels": layout.levels,
    }


def _for_people(key: str, value: Any) -> tuple[str, str]:
    if key == "seconds":
        return "length", clock(value)
    if isinstance(value, dict):
        text = ", ".join(f"{name} ({each})" for name, each in value.items()) or "none"
    elif value is None or isinstance(value, bool):
        text = {None: "none", True: "yes", False: "no"}[value]
    else:
        text = (f"{value:g}" if isinstance(value, float) else str(value)) + _UNITS.get(key, "")
    return key.replace("_", " "), text
