"""The layouts of speech toolkits, as records. Only files are read: a command in a manifest is never run."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lilac_codec.corpus.records import Lines, Record, list_records, locate, unquoted
from lilac_codec.errors import LilacError
from lilac_codec.files.text import read_lines

KALDI = "wav.scp"
_KALDI_COLUMNS = {"text": "text", "utt2spk": "speaker", "utt2lang": "language"}


def kaldi_records(path: Path, lines: Lines) -> Iterator[Record]:
    """A `.scp` file. Beside `wav.scp`, `segments` cuts its recordings, and `text` and `utt2spk` label them."""
    beside = [name for name in ("segments", *_KALDI_COLUMNS) if path.name == KALDI and path.with_name(name).exists()]
    labels = {_KALDI_COLUMNS[name]: _by_key(path.with_name(name)) for name in beside if name != "segments"}
    records = (_keyed(path, record) for record in list_records(lines))
    for record in _segments(path.with_name("segments"), records) if "segments" in beside else records:
        record.columns.update({name: by_key.get(record.columns.get("id", "")) for name, by_key in labels.items()})
        yield record


def _keyed(path: Path, record: Record) -> Record:
    key, *rest = record.path.split(maxsplit=1)
    if record.path.endswith("|"):
        raise _pipe(f"{path}, line {record.line}")
    if not rest or os.path.exists(locate(record.path, path.parent)):  # noqa: PTH110 - Path's raises for a long name
        return record
    if re.search(r"\.ark:[0-9]+$", rest[0]):
        raise LilacError(f"{path}, line {record.line}: points into a Kaldi archive; list audio files instead")
    return Record(record.line, unquoted(rest[0]), {"id": key})


def _by_key(path: Path) -> dict[str, str]:
    return {words[0]: "".join(words[1:]) for line in read_lines(path) if (words := line.strip().split(maxsplit=1))}


def _segments(path: Path, recordings: Iterator[Record]) -> Iterator[Record]:
    by_key = {record.columns.get("id"): record for record in recordings}
    for number, line in enumerate(read_lines(path), 1):
        if not line.strip():
            continue
        try:
            key, recording, start, end, *channel = line.split()
            columns = {"id": key, "recording_id": recording, "start": float(start), "end": float(end)}
        except ValueError:
            raise LilacError(f"{path}: line {number} is not `utterance recording start end`; mend it") from None
        if recording not in by_key:
            raise LilacError(f"{path}: line {number} names the recording {recording}, which {KALDI} lacks; add it")
        yield by_key[recording]._replace(columns=columns | ({"channel": channel[0]} if channel else {}))


def is_ljspeech(path: Path, first_line: str) -> bool:
    """No header, and lines of `id|text|normalised text`, beside a folder `wavs`."""
    return bool(re.match(r"[^|/\\\t,]+(?<!\.wav)\|", first_line)) and (path.parent / "wavs").is_dir()


def ljspeech_records(path: Path, lines: Lines) -> Iterator[Record]:
    for number, line in lines:
        key, *texts = (cell.strip() for cell in line.split("|"))
        if len(texts) > 2:
            raise LilacError(f"{path}: line {number} has more cells than LJSpeech's; start with a header")
        if key:
            columns = dict(zip(["id", "text", "normalized_text"], [key, *texts], strict=False))
            yield Record(number, f"wavs/{key}.wav", columns)


def is_lhotse(value: Any) -> bool:
    if not isinstance(value, dict):
        return False
    return {"id", "sources", "sampling_rate"} <= value.keys() or ("id" in value and value.get("type") in _CUTS)


_CUTS = ("MonoCut", "MultiCut", "Cut", "MixedCut", "PaddingCut")


def lhotse_records(path: Path, line: int, value: dict[str, Any]) -> list[Record]:
    """One record for a cut, and one for each file of a recording."""
    try:
        recording = value if "sources" in value else value.get("recording")
        if not recording:
            return [Record(line, "", {"id": value["id"]}, fault="is not cut from one recording; save it as audio")]
        if any(source["type"] == "command" for source in recording["sources"]):
            raise _pipe(f"{path}, line {line}")
        if recording is value:
            facts = {name: each for name, each in value.items() if name not in {"sources", "channel_ids"}}
            return [_lhotse_record(line, value, source, dict(facts)) for source in value["sources"]]
        return [_cut(line, value)]
    except (KeyError, TypeError, AttributeError, IndexError) as error:
        raise LilacError(f"{path}: line {line} is no whole Lhotse cut or recording ({error!r}); mend it") from None


def _cut(line: int, cut: dict[str, Any]) -> Record:
    recording, wanted = cut["recording"], cut["channel"] if isinstance(cut["channel"], list) else [cut["channel"]]
    said = sorted(cut.get("supervisions") or [], key=lambda each: each["start"])
    speakers = {each.get("speaker") for each in said}
    columns: dict[str, Any] = {
        "id": cut["id"],
        "recording_id": recording["id"],
        "start": cut["start"],
        "duration": cut["duration"],
        "text": " ".join(each["text"] for each in said if each.get("text")) or None,
        "speaker": speakers.pop() if len(speakers) == 1 else None,
        **{name: cut[name] for name in ("supervisions", "custom") if name in cut},
    }
    for source in recording["sources"]:
        if sorted(wanted) == sorted(source["channels"]):
            return _lhotse_record(line, recording, source, columns)
        if len(wanted) == 1 and wanted[0] in source["channels"]:  # Lhotse counts through all files of a recording
            return _lhotse_record(line, recording, source, columns | {"channel": source["channels"].index(wanted[0])})
    return Record(line, "", columns, fault="takes neither one channel nor one whole file; split it with to_mono()")


def _lhotse_record(line: int, recording: dict[str, Any], source: dict[str, Any], columns: dict[str, Any]) -> Record:
    if source["type"] != "file":
        return Record(line, "", columns, fault=f"its audio is of type {source['type']!r}; save it as a file")
    changes = [each["name"] for each in recording.get("transforms") or [] if each["name"] != "Resample"]
    fault = f"its audio goes through {changes[0]}, which is not applied; save it as a file" if changes else None
    return Record(line, source["source"].strip(), columns, fault=fault)


def _pipe(where: str) -> LilacError:
    return LilacError(f"{where}: is a pipe, and no command in a manifest is run; name the audio file itself")
