"""Messages and progress, on standard error."""

import sys


def say(message: str) -> None:
    print(" ".join(message.splitlines()), file=sys.stderr, flush=True)
