"""Errors that a user can mend. Each message is one line that names the cause and the remedy."""

import warnings
from collections.abc import Callable


class LilacError(Exception):
    """Base of every error that bad input raises."""


class AudioError(LilacError, ValueError):
    """Samples, or an audio file, that cannot be coded."""


class UnreadableError(AudioError):
    """Bytes in which no sound can be found."""

    def __init__(
        self, message: str = "not audio in a known format, or damaged or cut off too early; export it as WAV"
    ) -> None:
        super().__init__(message)


class NoSoundError(UnreadableError):
    """A video or picture that has no audio track."""


class PastEndError(AudioError):
    """An excerpt that starts where the recording has ended."""


class TokenError(LilacError, ValueError):
    """Tokens of the wrong shape, type or range."""


class FormatError(LilacError, ValueError):
    """A `.lilac` file that is damaged, cut, foreign, newer or from another analysis."""


class EditError(LilacError, ValueError):
    """An edit that does not fit its clip."""


class ModelError(LilacError):
    """A model that cannot be found, read or run."""


class OutputError(LilacError):
    """A result that cannot be written where it was asked for."""


class OutputExistsError(OutputError):
    """A result whose place is taken by a file that may not be overwritten."""


class StreamError(LilacError):
    """A stream with wrong settings, or used after its end or after its codec has moved."""


class TrainingError(LilacError):
    """A recipe, corpus or run folder that training cannot use."""


class EvaluationError(LilacError):
    """A metric, codec or data set that an evaluation cannot use."""


class AudioWarning(UserWarning):
    """A result that is usable, but not all that was asked for."""


def warn_in_python(message: str) -> None:
    warnings.warn(message, AudioWarning, stacklevel=2)


def strictly(error_type: type[LilacError]) -> Callable[[str], None]:
    """What `--strict` puts in the place of a function that warns."""

    def fail(message: str) -> None:
        raise error_type(f"{message} (refused under --strict)")

    return fail
