"""Messages and progress, on standard error."""

from __future__ import annotations

import os
import re
import shlex
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")

CLOCK_TIME = r"\d{1,9}(?::[0-5]\d){1,2}(?:\.\d*)?"  # 12:30, or 1:12:30.5
LOG_SECONDS = 30  # between lines of progress, where there is no terminal


def printable(text: str) -> str:
    """One line, whatever a file's name holds: control characters and undecodable bytes become escapes."""
    escaped = "".join(
        c if c >= " " and not "\x7f" <= c <= "\x9f" else repr(c)[1:-1] for c in " ".join(text.splitlines())
    )
    return escaped.encode(errors="backslashreplace").decode()


def shell_word(value: object) -> str:
    """A path or a name as it must be typed in a command that a message suggests."""
    text = str(value)
    if isinstance(value, os.PathLike) and text.startswith("-"):  # or it would be taken for an option
        text = f".{os.sep}{text}"
    return f'"{text}"' if sys.platform == "win32" else shlex.quote(text)


def say(message: str) -> None:
    sys.stderr.write(printable(message) + "\n")  # one write, so that threads' lines do not mix
    sys.stderr.flush()


def warn(message: str) -> None:
    say(f"warning: {message}")


def show(facts: dict[str, str]) -> None:
    """Print results to standard output, one aligned `name: value` a line."""
    width = max(map(len, facts)) + 1
    encoding = sys.stdout.encoding or "utf-8"
    for name, value in facts.items():
        print(f"{name + ':':<{width}} {printable(value).encode(encoding, 'backslashreplace').decode(encoding)}")


def clock(seconds: float) -> str:
    if seconds < 60:
        return f"{seconds:.2f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}"


def parse_time(text: str) -> float:
    """Seconds, from `750`, `12:30` or `0:12:30.5`. It raises `ValueError` for anything else."""
    if not re.fullmatch(rf"\+?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|{CLOCK_TIME}", text.strip()):
        raise ValueError(f"{text!r} is no time; write seconds, as in 1.5, or minutes and seconds, as in 12:30")
    return sum(float(part) * 60**place for place, part in enumerate(reversed(text.split(":"))))


@contextmanager
def progress_bar(label: str, unit: str, *, hidden: bool = False) -> Iterator[Callable[[float, float | None], None]]:
    """Yield a function that takes the amount done and the total, if known. Only a terminal gets a bar."""
    if hidden or not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

    amount = TextColumn(f"{{task.completed:,.0f}} {unit}")
    columns = TextColumn(label), BarColumn(), TaskProgressColumn(), amount, TimeRemainingColumn()
    with Progress(*columns, console=Console(stderr=True, soft_wrap=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


@contextmanager
def progress_log(label: str, total: int, unit: str, *, hidden: bool = False) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes how many more are done. Without a terminal for a bar, it says so now and then."""
    started = said = time.monotonic()
    done = 0

    def advance(count: int) -> None:
        nonlocal done, said
        move_bar(done := done + count, total)
        if (now := time.monotonic()) - said > LOG_SECONDS and done and not (hidden or sys.stderr.isatty()):
            said = now
            say(f"{label}: {done:,} of {total:,} {unit}, {clock((now - started) / done * (total - done))} left")

    with progress_bar(label, f"of {total:,} {unit}", hidden=hidden) as move_bar:
        yield advance


def track(items: Iterable[Item], total: int, label: str, unit: str) -> Iterator[Item]:
    """Yield the items under `progress_log`."""
    with progress_log(label, total, unit) as advance:
        for item in items:
            yield item
            advance(1)
