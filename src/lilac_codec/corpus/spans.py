"""Which audio of a recording a row means, and reading just that."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from lilac_codec.errors import AudioError, PastEndError, strictly, warn_in_python
from lilac_codec.files.endpoints import Endpoint, Warn, input_name

if TYPE_CHECKING:
    from lilac_codec.audio.recording import Recording

# Times may be this far off, from rounding or from the padding that decoders of lossy formats count differently.
ROUNDING_SECONDS = 0.1


@dataclass(frozen=True)
class Span:
    """In the terms of `read_audio`. By default the whole recording, with its channels mixed."""

    start: float = 0.0  # in seconds
    duration: float | None = None
    channel: int | None = None
    ignoring: str = field(default="", compare=False)  # the options under which the row's times would not count

    def __str__(self) -> str:
        """Empty for a whole recording."""
        end = "" if self.duration is None else f"{self.start + self.duration:.10g}"
        times = [f"{self.start:.10g}-{end} s"] * bool(self.start or end)
        return ", ".join(times + [f"channel {self.channel}"] * (self.channel is not None))

    def check_end(self, name: object, ends_at: float) -> None:
        """Refuse the row unless a recording of `ends_at` seconds holds it."""
        if ends_at < self.start + (self.duration or 0) - ROUNDING_SECONDS or 0 < self.start >= ends_at:
            raise self.overrun(name)

    def overrun(self, name: object) -> AudioError:
        remedy = f"give times in seconds or, if the clips are already cut, pass {self.ignoring}"
        return AudioError(f"{name}: the row's span, {self}, runs past the end of the recording; {remedy}")


WHOLE = Span()


@contextmanager
def open_span(
    audio: Endpoint,
    span: Span,
    *,
    start: float = 0.0,
    duration: float | None = None,
    channel: int | None = None,
    strict: bool = False,
    warn: Warn = warn_in_python,
    **options: Any,
) -> Iterator[Recording]:
    """`open_audio` for a row, in which `start` and `duration` count. A span that passes the end fails when read."""
    from lilac_codec.audio.recording import open_audio

    name, said = input_name(audio), list[str]()
    if span.channel is not None and channel not in {None, span.channel}:
        raise AudioError(f"{name}: its row names channel {span.channel}, and --channel another; leave the option out")
    if span.duration is not None:
        if start >= span.duration:
            raise AudioError(f"{name}: its row lasts {span.duration:g} s, so nothing follows --start {start:g}")
        duration = span.duration - start if duration is None else min(duration, span.duration - start)
    channel = channel if span.channel is None else span.channel
    try:
        with open_audio(
            audio, start=span.start + start, duration=duration, channel=channel, warn=said.append, **options
        ) as recording:
            yield recording
    except PastEndError:
        if span.duration or not start:
            raise span.overrun(name) from None
        raise
    if span.duration and recording.ends_at is not None:
        span.check_end(name, recording.ends_at)
        said = [message for message in said if "--duration" not in message]  # it was only rounded
    for message in said:
        (strictly(AudioError) if strict else warn)(message)
