"""What a manifest's columns mean: which holds the path, the speaker and the transcript, and which audio a row is."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from lilac_codec.console import shell_word
from lilac_codec.corpus.spans import ROUNDING_SECONDS, Span
from lilac_codec.errors import LilacError

# Each role's usual names, as in Common Voice, NeMo, Hugging Face and others. The first that is there counts.
_LABELS = {
    "path": "path file filename file_name audio audio_filepath audio_path file_path filepath "
    "audio_filename audio_file video_filepath wav wav_path wav_filename",
    "speaker": "speaker speaker_id reader client_id",
    "transcript": "transcript text sentence transcription normalized_text",
}
# Here every column that matches counts, so two that disagree are noticed.
_UNIT = r"(_?time)?(_(s|secs?|seconds|ms))?"
_SPAN = {
    "start": rf"(start|begin|onset|offset){_UNIT}",
    "duration": rf"duration{_UNIT}",
    "end": rf"(end|stop){_UNIT}",
    "channel": r"channel(_selector)?",
}
_IGNORE = "ignore"
# What a column that is not understood may still mean, by its name, if its value is of the right look.
_SUSPECTS = {
    "start": r"(.*_)?(start|begin|beg|onset|offset)(time|ms|sec|sample|frame)?(_.*)?|from|[tx]_?min|t_?[01]"
    r"|time(_?stamps?)?|span|interval",
    "end": r"(.*_)?(end|stop)(time|ms|sec|sample|frame)?(_.*)?|to|until|[tx]_?max|t_?2",
    "channel": r"(.*_)?(channel|chan|ch)(_.*)?|side",
    "duration": r"(.*_)?(duration|dur|length|len|seconds|num_samples)(_.*)?",
}
_NUMBERS = r"[\d\s.,:;\[\]()]+"
_TIME_OR_SIDE = re.compile(rf"{_NUMBERS}(-{_NUMBERS})?[a-z]{{0,7}}|[ablr]|left|right", re.IGNORECASE)
_SIDES = {"a": 0, "b": 1, "l": 0, "r": 1, "left": 0, "right": 1, "average": None, "-1": None}


@dataclass(frozen=True)
class Columns:
    """The roles that the user gave to columns, as pairs of name and role. All other columns go by their names."""

    given: tuple[tuple[str, str], ...] = ()

    @classmethod
    def parse(cls, texts: Iterable[str] | None, audio: str | None = None) -> Columns:
        """From the values of `--column`, and that of `--audio-column`."""
        given = [(plain(audio), "path")] if audio else []
        for text in texts or ():
            name, _, role = text.rpartition("=")
            if not name or role not in (choices := [*_LABELS, *_SPAN, _IGNORE]):
                raise LilacError(f"--column {text}: write NAME=ROLE, where ROLE is one of {', '.join(choices)}")
            given.append((plain(name), role))
        return cls(tuple(given))

    def named(self, role: str) -> str | None:
        return next((name for name, its_role in self.given if its_role == role), None)

    @property
    def names_a_span(self) -> bool:
        return any(role in _SPAN for _, role in self.given)

    def roles(self, names: Iterable[str]) -> dict[str, str]:
        """The columns of the path, the speaker and the transcript, as they are spelled among `names`."""
        return _labels(self, tuple(names))

    def check_found(self, names: Iterable[str], source: object) -> None:
        """A misspelt `--column` would leave the rows whole."""
        if missing := {name for name, role in self.given if role not in {"path", _IGNORE}} - set(map(plain, names)):
            raise LilacError(f"{source}: has no column {min(missing)!r}; check the spelling after --column")

    def of_span(self, names: Iterable[str]) -> list[str]:
        """The columns that `span` looks at."""
        return [name for name, _, _ in _span_columns(self, tuple(names))]

    def span(self, values: dict[str, Any], where: str) -> Span:
        """The audio that a row means.

        Raises:
            LilacError: A column looks like a time or a channel, and is not understood.
            ValueError: A value is wrong, which concerns this row alone.
        """
        found: dict[str, tuple[str, Any]] = {}
        filled = [each for each in _span_columns(self, tuple(values)) if not _is_empty(values[each[0]])]
        known = {role for _, role, understood in filled if understood}
        for name, role, understood in filled:
            if understood:
                value = _channel(name, values[name]) if role == "channel" else _seconds(name, values[name])
                if found.setdefault(role, (name, value))[1] != value:
                    fault = f"both {found[role][0]!r} and {name!r} look like its {role}"
                    raise LilacError(f"{where}: {fault}; {_remedy(name, 'ROLE')}")
                continue
            # A length only tells which audio is meant where there is a start and no end.
            matters = role != "duration" or known - {"channel"} == {"start"}
            if matters and _TIME_OR_SIDE.fullmatch(str(values[name])):
                what = "a channel" if role == "channel" else "a time"
                raise LilacError(f"{where}: the column {name!r} looks like {what}; {_remedy(name, role)}")
        start, duration, end, channel = (found.get(role, ("", None))[1] for role in _SPAN)
        duration = duration if duration and duration > 0 else None  # NeMo reads to the end for 0, and Kaldi for -1
        if end is not None and end != -1:
            if start is None:
                remedy = f"name its column with --column NAME=start, or pass {_option(found['end'][0], _IGNORE)}"
                raise ValueError(f"it has an end but no start; {remedy}")
            if duration and abs(start + duration - end) > ROUNDING_SECONDS:
                remedy = f"mend them, or pass {_option(found['duration'][0], _IGNORE)}"
                raise ValueError(f"its start, duration and end disagree; {remedy}")
            duration = duration or round(end - start, 9)
        if (start or 0) < 0 or (duration is not None and duration <= 0):
            raise ValueError("it starts before 0, or ends before it starts; mend its times")
        times = [name for name, role, understood in filled if understood and role != "channel"]
        return Span(start or 0.0, duration, channel, " ".join(_option(name, _IGNORE) for name in times))


USUAL = Columns()


def plain(name: str) -> str:
    """`Start Time`, `start-time` and `Start time (s)` become `start_time` and `start_time_s`."""
    return "_".join(re.split(r"[\s\-()\[\]]+", name.lower())).strip("_") or name


@lru_cache(64)
def _labels(columns: Columns, names: tuple[str, ...]) -> dict[str, str]:
    spelled, given = {plain(name): name for name in names}, dict(columns.given)
    found = {}
    for role, usual in _LABELS.items():
        wanted = [name] if (name := columns.named(role)) else [each for each in usual.split() if each not in given]
        if name := next((spelled[each] for each in wanted if each in spelled), None):
            found[role] = name
    return found


@lru_cache(64)
def _span_columns(columns: Columns, names: tuple[str, ...]) -> list[tuple[str, str, bool]]:
    """Each name that may tell of the span, with its role, and whether that is understood or only suspected."""
    given, found = dict(columns.given), []
    for name in names:
        words = plain(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name))
        if role := given.get(plain(name)):
            found += [(name, role, True)] * (role in _SPAN)
        elif role := next((role for role, pattern in _SPAN.items() if re.fullmatch(pattern, words)), None):
            found += [(name, role, True)] * (not columns.named(role))
        elif role := next((role for role, pattern in _SUSPECTS.items() if re.fullmatch(pattern, words)), None):
            found.append((name, role, False))
    return found


def _is_empty(value: Any) -> bool:
    return value is None or value == [] or str(value).lower() in {"", "nan"}  # NaN is pandas' empty cell


def _seconds(name: str, value: Any) -> float:
    text = str(value)
    if re.fullmatch(r"[0-9:]+,[0-9]+", text) and not re.fullmatch(r"[1-9].{0,2},...", text):
        text = text.replace(",", ".")  # a decimal comma, unless it may part thousands
    with suppress(ValueError):
        parts = text.split(":") if re.fullmatch(r"[0-9]+(:[0-5][0-9]){1,2}(\.[0-9]+)?", text) else [text]
        seconds = math.fsum(float(part) * 60**place for place, part in enumerate(reversed(parts)))
        if abs(seconds) < 1e12:
            return seconds / 1000 if re.search(r"(?i:[^a-z]ms\W*)$|Ms$", name) and seconds != -1 else seconds
    raise ValueError(f"its {name} is {value!r:.40}; give seconds, as in 1.5, or pass {_option(name, _IGNORE)}")


def _channel(name: str, value: Any) -> int | None:
    text = str(value[0] if isinstance(value, list) and len(value) == 1 else value).lower().removesuffix(".0")
    if text in _SIDES:
        return _SIDES[text]
    if re.fullmatch(r"[0-9]{1,5}", text):
        return int(text)
    raise ValueError(f"its {name} is {value!r:.40}; give one number, counted from 0, or pass {_option(name, _IGNORE)}")


def _remedy(name: str, role: str) -> str:
    unit = "" if role == "channel" else " (times are in seconds)"
    return f"pass {_option(name, role)} to use it{unit}, or {_option(name, _IGNORE)}"


@lru_cache(64)
def _option(name: str, role: str) -> str:
    return f"--column {shell_word(f'{name}={role}')}"
