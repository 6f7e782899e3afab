"""Messages of a run that may have several processes."""

import os

from lilac_codec import console

IS_FIRST_PROCESS = os.environ.get("RANK", "0") == "0"

_named: set[str] = set()


def say_once(message: str) -> None:
    """For a fault in a file, which any process may meet again and again, and at another place in each crop."""
    if (file := message.partition(": ")[0]) not in _named:
        _named.add(file)
        console.say(message)


def say(message: str) -> None:
    if IS_FIRST_PROCESS:
        console.say(message)
