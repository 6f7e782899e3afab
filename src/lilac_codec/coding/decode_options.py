"""What to decode, and to what. No NumPy here: a mistake is refused before the model is waited for."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from pathlib import Path

from lilac_codec.errors import AudioError, OutputError
from lilac_codec.files.endpoints import Endpoint, output_name
from lilac_codec.files.formats import AudioFormat, RawFormat, SampleFormat, choose_format, sample_formats
from lilac_codec.layout import SAMPLE_RATE
from lilac_codec.limits import RATES

_RAW_SUFFIXES = frozenset({".raw", ".pcm"})
_FLAC_RATES = 65_535, 655_350  # any rate up to the first, and multiples of 10 up to the second
_MPEG_RATES = 8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000
_LOSSY_RATES = {"mp3": _MPEG_RATES, "m4a": _MPEG_RATES, "opus": (8000, 12000, 16000, 24000, 48000)}


@dataclass(frozen=True)
class DecodeOptions:
    """The options of `lilac decode`, for `decode_file`.

    Attributes:
        audio_format: `"wav"` or `"flac"`; or `"mp3"`, `"opus"` or `"m4a"`, which are lossy and do not keep the
            tokens. By default the one that the target's name ends in, else `"wav"`.
        sample_format: `"int16"`, `"int24"`, `"float32"`, or `"auto"` for the narrowest that keeps every token.
            Down a pipe, that is floats if the input is live or longer than a minute.
        verify: Encode the samples again, to count lost tokens. Without it `"auto"` is `"int16"`.
        trim: Cut to the true length, or to just `start` and `duration`. Tokens may then change on encoding again.
        salvage: Decode what is left of a damaged `.lilac` file, with a warning for each loss.
        seed: Chooses the noise of the fill: other samples, the same tokens.
        start: Seconds to pass over. The audio begins with the frame that holds this time.
        duration: The most seconds to decode. The audio ends with the frame that holds the last of them.
        rate: The sample rate to write, in Hz. Only 24000 is sure to keep the tokens.
        raw: Write samples without a header, in this format: FFmpeg's name, such as `"s16le"`, `"f32le"` or `"mulaw"`.
        limits: False lifts the limits on duration and on the number of tokens.
        strict: Raise an error in place of any warning, and write no file.
    """

    audio_format: AudioFormat | None = None
    sample_format: SampleFormat = SampleFormat.AUTO
    verify: bool = True
    trim: bool = False
    salvage: bool = False
    seed: int = 0
    start: float = 0.0
    duration: float | None = None
    rate: int = SAMPLE_RATE
    raw: RawFormat | None = None
    limits: bool = True
    strict: bool = False

    def __post_init__(self) -> None:
        for name, kind in (("audio_format", AudioFormat), ("sample_format", SampleFormat), ("raw", RawFormat)):
            if (value := getattr(self, name)) is not None:
                if value not in list(kind):
                    raise AudioError(f"{name} is {value!r}; pass one of {', '.join(each.value for each in kind)}")
                object.__setattr__(self, name, kind(value))
        for name, seconds in (("start", self.start), ("duration", 0 if self.duration is None else self.duration)):
            if not (isinstance(seconds, numbers.Real) and 0 <= float(seconds) < math.inf):
                raise AudioError(f"{name} is {seconds!r}; pass a number of seconds, 0 or more")
        if self.rate not in RATES:
            raise AudioError(f"the rate is {self.rate!r}; pass a whole number of Hz from {RATES[0]} to {RATES[-1]}")
        object.__setattr__(self, "rate", int(self.rate))

    @property
    def is_excerpt(self) -> bool:
        return bool(self.start) or self.duration is not None

    @property
    def suffix(self) -> str:
        """Of a file that is given no name."""
        return ".raw" if self.raw else f".{(self.audio_format or AudioFormat.WAV).value}"

    def formats(self, target: Endpoint) -> tuple[AudioFormat | None, list[SampleFormat | RawFormat]]:
        """The kind of file for `target`, None being raw, and the formats of samples to try, narrowest first."""
        name = output_name(target)
        kind, suffix = choose_format(AudioFormat, target, self.audio_format), Path(name).suffix.lower()
        if self.raw:
            if self.audio_format or self.sample_format is not SampleFormat.AUTO:
                raise OutputError(f"{name}: --raw names the format by itself; leave out --format and --sample-format")
            if suffix == f".{kind.value}":
                raise OutputError(f"{name}: the name says {kind.value}, but --raw writes no header; name a .raw file")
            return None, [self.raw]
        if suffix in _RAW_SUFFIXES and not self.audio_format:
            raise OutputError(f"{name}: a {suffix} file does not say what it holds; name its format, as in --raw s16le")
        if kind is AudioFormat.FLAC and self.rate > _FLAC_RATES[self.rate % 10 == 0]:
            raise OutputError(f"{name}: FLAC cannot be written at {self.rate} Hz; write a WAV file")
        if kind.is_lossy and self.rate not in (rates := _LOSSY_RATES[kind.value]):
            choices = ", ".join(map(str, rates))
            raise OutputError(f"{name}: {kind.name} cannot be written at {self.rate} Hz; choose one of {choices}")
        return kind, [*sample_formats(kind, self.sample_format)]
