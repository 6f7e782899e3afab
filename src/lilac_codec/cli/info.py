"""`lilac info`."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Annotated, Any

import typer

from lilac_codec.bitstream.container import file_size, scan
from lilac_codec.bitstream.header import VERSION
from lilac_codec.cli import datasets, options
from lilac_codec.console import clock, show
from lilac_codec.datasets import is_dataset
from lilac_codec.errors import FormatError
from lilac_codec.files.endpoints import input_name, is_stream, open_input, put_back
from lilac_codec.files.signatures import AUDIO_KINDS, kind_of, kind_of_file
from lilac_codec.files.walk import TOKEN_SUFFIXES
from lilac_codec.layout import SAMPLE_RATE, Layout

_UNITS = {"bitrate": " b/s", "frame_rate": " Hz", "sample_rate": " Hz", "frame_size": " samples"}


def info(
    source: Annotated[
        str,
        typer.Argument(
            metavar="FILE", help="A .lilac or .npy file, - for a pipe, a dataset, or a model's name, file or folder."
        ),
    ],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    no_limits: options.NoLimits = False,
    failed: Annotated[
        bool, typer.Option("--failed", help="List a dataset's failed rows with their causes, as JSON lines.")
    ] = False,
) -> None:
    """Show what a .lilac file, a dataset or a model holds.

    A file's checksums are tested too.
    """
    if failed:
        datasets.list_failures(source)
        return
    if is_dataset(source):
        facts = _dataset_facts(source)
    else:
        facts = _token_facts(source, no_limits) if _holds_tokens(source) else _model_facts(source, no_limits)
    if as_json:
        print(json.dumps(facts, indent=2))
    else:
        show(dict(_for_people(key, value) for key, value in facts.items()))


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
        header, samples = scan(put_back(head, stream), name)
    frames = header.layout.frames(samples)
    return {
        "file": name,
        "format": "lilac",
        "version": VERSION,
        "seconds": samples / SAMPLE_RATE,
        "samples": samples,
        "frames": frames,
        "bytes": file_size(header, frames),
        **_layout_facts(header.layout),
        "analysis": header.analysis_id.hex(),
        "whole": header.whole,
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
