"""Messages and progress, on standard error."""

from __future__ import annotations

import os
import time
from collections.abc import Iterator, Sequence
from datetime import timedelta
from typing import TypeVar

from rich.console import Console

Item = TypeVar("Item")

console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
TRACK_SECONDS = 15
_said: set[str] = set()


def say(message: str, *, every_process: bool = False) -> None:
    if every_process or os.environ.get("RANK", "0") == "0":
        console.print("".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in message))


def say_once(message: str) -> None:
    """For a fault in a file, which any process may meet, and again and again."""
    if message not in _said:
        _said.add(message)
        say(message, every_process=True)


def clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))


def track(items: Sequence[Item], doing: str) -> Iterator[Item]:
    """Yield the items, and say now and then how long the rest will take."""
    started = said = time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        if (now := time.monotonic()) - said > TRACK_SECONDS:
            said = now
            say(f"{doing}: {done / len(items):.0%}, {clock((now - started) / done * (len(items) - done))} left")
