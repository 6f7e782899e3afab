"""Decoding's only loop on values, once for every runtime: project many frames at once, and search one that misfits.

The analysis never looks ahead, so each frame is fitted against a past that is already final, whatever the chunking.
"""

from typing import Any, Protocol, TypeVar

State = TypeVar("State")

# The budget is one round for each frame. Like a frame of MP3 with its bit reservoir, a hard one may borrow from those
# that follow. The first limit bounds a live stream's slowest push, and the second what a whole clip costs.
MOST_ROUNDS, MOST_OWED = 3, 6
# A call costs as much as ten frames, and a misfit, one frame in fifty or more, wastes a whole span. This balances them.
_SPAN = 24


class Steps(Protocol[State]):
    """The steps never branch, and leave the state that they are given as it is. Arrays are `[batch, frames, ...]`."""

    def project(self, initial: Any, values: Any, state: State) -> tuple[Any, Any, State]:
        """Spectra near `initial` that encode as `values`; which `[frames]` may not fit 16 bits; the next state."""

    def improve(self, frame: Any, values: Any, round_: int, state: State) -> tuple[Any, Any, State]:
        """One projected frame to another that fits no worse; whether that one will do; the state after it."""


def fitted(steps: Steps[State], initial: Any, values: Any, state: State, owed: int) -> tuple[list[Any], State, int]:
    """The projection of `initial` onto `values`, in consecutive pieces; then the state and the rounds owed after it."""
    pieces, start, span = [], 0, _SPAN
    while start < initial.shape[1]:
        ahead, wanted = initial[:, start : start + span], values[:, start : start + span]
        spectrum, misfits, after = steps.project(ahead, wanted, state)
        fitting = [*misfits.tolist(), True].index(True)
        owed = max(owed - fitting, 0)
        if fitting < len(misfits):
            if fitting:
                before, _, state = steps.project(ahead[:, :fitting], wanted[:, :fitting], state)
                pieces.append(before)
            span = fitting + 1
            spectrum, wanted = spectrum[:, fitting:span], wanted[:, fitting:span]
            for round_ in range(min(MOST_ROUNDS, 1 + MOST_OWED - owed)):
                spectrum, done, after = steps.improve(spectrum, wanted, round_, state)
                if done:
                    break
            owed += round_
        pieces.append(spectrum)
        # Work beyond the next misfit is thrown away, so spans grow slowly, from what the last one achieved.
        start, span, state = start + span, min(2 * span, max(_SPAN, span + _SPAN // 4)), after
    return pieces, state, owed
