"""What each effort spends. Checking one needs no torch."""

from numbers import Integral
from typing import Any

from lilac_codec.errors import AudioError, StreamError

RENDERS = {1: 5, 2: 5, 3: 5}  # real decodes of each window; 15 and 45 gain nothing


def check_effort(effort: Any) -> int:
    if isinstance(effort, bool) or not isinstance(effort, Integral) or effort not in (0, *RENDERS):
        raise AudioError(f"effort must be a whole number from 0 to {max(RENDERS)}, not {effort!r}")
    return int(effort)


def check_live_effort(effort: Any, remedy: str) -> None:
    if check_effort(effort):
        raise StreamError(
            f"a live stream cannot keep up with effort {effort}, which waits for seconds of audio and then stalls to "
            f"search them; {remedy}"
        )
