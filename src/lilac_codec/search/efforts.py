"""What each effort spends. Checking one needs no torch."""

from numbers import Integral
from typing import Any, NamedTuple

from lilac_codec.errors import AudioError, StreamError


class Budget(NamedTuple):
    """For each window."""

    renders: int  # real decodes
    steps_per_render: int = 1  # more than one are taken on the model's forecast, if it has one


BUDGETS = {1: Budget(12, 4), 2: Budget(48), 3: Budget(192)}


def check_effort(effort: Any) -> int:
    if isinstance(effort, bool) or not isinstance(effort, Integral) or effort not in (0, *BUDGETS):
        raise AudioError(f"effort must be a whole number from 0 to {max(BUDGETS)}, not {effort!r}")
    return int(effort)


def check_live_effort(effort: Any, remedy: str) -> None:
    if check_effort(effort):
        raise StreamError(
            f"a live stream cannot keep up with effort {effort}, which waits for seconds of audio and then stalls to "
            f"search them; {remedy}"
        )
