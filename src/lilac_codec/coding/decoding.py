"""A `.lilac` or `.npy` file or pipe to audio that encodes to the same tokens, or a warning that not."""

from __future__ import annotations

import io
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import soxr

from lilac_codec.arrays import to_numpy
from lilac_codec.audio.note import Note
from lilac_codec.audio.writers import as_raw, as_stored, pcm_bytes, write_flac, write_wav
from lilac_codec.bitstream.container import Reader, scan
from lilac_codec.bitstream.tokens import TokenFile, check_size, live_tokens, parse_token_file, possible_headers
from lilac_codec.coding.check import Check, TokensLost
from lilac_codec.coding.decode_options import DecodeOptions
from lilac_codec.coding.encoding import BLOCK_SECONDS, Progress, no_progress
from lilac_codec.coding.known_models import Choose, codec_for, fitted
from lilac_codec.errors import AudioError, FormatError, OutputError, strictly, warn_in_python
from lilac_codec.files.endpoints import (
    Endpoint,
    Warn,
    input_name,
    is_pipe,
    open_input,
    open_output,
    open_staged,
    output_name,
    put_back,
    refuse_own_input,
)
from lilac_codec.files.formats import AudioFormat, RawFormat, SampleFormat
from lilac_codec.files.signatures import HEAD_SIZE, kind_of
from lilac_codec.layout import SAMPLE_RATE
from lilac_codec.limits import ROUNDING_SECONDS, past_end_warning

if TYPE_CHECKING:
    from lilac_codec.codec import Codec

# Up to this length the audio is kept in memory, so that trying a wider sample format does not decode it again.
_SHORT_SECONDS = 60
_PIPE_BYTES = 1 << 20

Decoded = Iterable[tuple[np.ndarray, np.ndarray]]  # tokens that went in, and the samples that came out


@dataclass(frozen=True)
class Written:
    """What `decode_file` wrote.

    Attributes:
        seconds: The length of the audio.
        sample_format: The format of its samples.
        lost_tokens: How many tokens encoding it, before any trimming, does not give back. None if that was not
            checked, as in MP3, Opus and M4A files, which lose some.
        start: The time of its first sample in the source, in seconds.
    """

    seconds: float
    sample_format: SampleFormat | RawFormat
    lost_tokens: int | None
    start: float = 0.0


def decode_file(
    codec: Codec | Choose,
    source: Endpoint,
    target: Endpoint,
    options: DecodeOptions | None = None,
    *,
    warn: Warn = warn_in_python,
    progress: Progress = no_progress,
    sync: bool = True,
    overwrite: bool = True,
    **changes: Any,
) -> Written:
    """Decode a `.lilac` or `.npy` file to mono audio, a block at a time, and check that it keeps the tokens.

    Args:
        codec: The model that made the tokens, at any bitrate, or a function that gives one for the file's header.
        source: A path, `"-"` for standard input, or a binary file object. The content tells the format.
        target: A path, whose file appears only when it is complete; `"-"`; or a binary file object.
        options: What to write, and how.
        warn: Is told of a wider sample format, lost tokens and salvaged damage. By default an `AudioWarning`.
        progress: Is told the seconds done, and the seconds in all or None.
        sync: Wait until the file is on the disk.
        overwrite: False raises `OutputExistsError` if the file exists, or is made by someone else meanwhile.
        changes: Any field of `DecodeOptions`, as in `decode_file(codec, "a.lilac", "a.wav", start=60, duration=5)`.
    """
    options = replace(options or DecodeOptions(), **changes)
    warn = strictly(AudioError) if options.strict else warn
    refuse_own_input(source, target)
    choose: Choose = codec if callable(codec) else lambda _: codec
    job, name = _Job(choose, target, options, warn, progress, sync, overwrite), input_name(source)
    with open_input(source, FormatError) as stream:
        if is_pipe(source) and job.streams and not (options.salvage or options.is_excerpt):
            head = stream.read(HEAD_SIZE)
            if kind_of(head) == "lilac" and not _is_whole(head := head + stream.read1(_PIPE_BYTES)):
                return job.decode_live(Reader(put_back(head, stream), name))
            stream = put_back(head, stream)
        salvage, ours = (warn, [*possible_headers(choose(None))]) if options.salvage else (None, [])
        seconds = options.start, options.start + (math.inf if options.duration is None else options.duration)
        file = parse_token_file(stream, name, salvage, limits=options.limits, assumed=ours, seconds=seconds)
    return job.decode(file)


def _is_whole(arrived: bytes) -> bool:
    """A file that was piped in at once can be checked before it is written, and its length stated."""
    with suppress(FormatError):
        return bool(scan(io.BytesIO(arrived), ""))
    return False


class _Job:
    codec: Codec  # once the header is known

    def __init__(
        self,
        choose: Choose,
        target: Endpoint,
        options: DecodeOptions,
        warn: Warn,
        progress: Progress,
        sync: bool,
        overwrite: bool,
    ) -> None:
        self.choose, self.target, self.options = choose, target, options
        self.warn, self.progress, self.how = warn, progress, {"sync": sync, "overwrite": overwrite}
        self.kind, self.candidates = options.formats(target)
        self.streams = is_pipe(target) and self.kind in {AudioFormat.WAV, None}
        self.is_lossy = bool(self.kind and self.kind.is_lossy)
        self.tags: dict[str, str] = {}
        # 8 bits are for telephones, where no one expects the tokens back.
        self.verify = options.verify and as_raw(self.candidates[0]).width > 1 and not self.is_lossy
        # In samples at 24 kHz:
        self.offset = 0  # of the first frame, in the source
        self.wanted = 0  # where the excerpt that was asked for starts, in that frame
        self.samples: int | None = None  # where it, or the clip, truly ends; a live pipe tells that last

    def decode(self, file: TokenFile) -> Written:
        self.codec, self.tags = codec_for(self.choose(file.header), file), dict(file.tags)
        if self.options.limits:
            check_size(file.tokens.shape[1], self.codec.layout, file.name)  # an array's duration depends on the model
        tokens = to_numpy(self.codec.conceal(file.tokens, file.lost_mask)) if file.lost else file.tokens
        tokens = self._excerpt(tokens, file)
        seconds = tokens.shape[1] / self.codec.frame_rate
        if seconds <= _SHORT_SECONDS:
            self.progress(0, seconds)
            whole = [(tokens, to_numpy(self.codec.decode(tokens, self.options.seed)))]
            return self._write_narrowest(lambda: whole, can_retry=True)
        step = max(1, round(BLOCK_SECONDS * self.codec.frame_rate))
        blocks = np.split(tokens, range(step, tokens.shape[1], step), 1)
        return self._write_narrowest(lambda: self._decoded(blocks), can_retry=not self.streams)

    def decode_live(self, reader: Reader) -> Written:
        self.codec = fitted(self.choose(reader.header), reader.header, reader.name)
        self.tags = dict(reader.header.tags)

        def blocks() -> Iterator[np.ndarray]:
            yield from live_tokens(reader, limits=self.options.limits)
            self.samples = reader.samples

        return self._write_narrowest(lambda: self._decoded(blocks()), can_retry=False)

    def _excerpt(self, tokens: np.ndarray, file: TokenFile) -> np.ndarray:
        """The frames that hold `start` and `duration`. Any frames are a clip, so no earlier one is decoded."""
        options, layout = self.options, self.codec.layout
        end = tokens.shape[1] * layout.frame_size if file.samples is None else file.samples
        start = round(min(options.start * SAMPLE_RATE, end))
        if options.start and start == end:
            lasts = f"ends at {end / SAMPLE_RATE:.2f} s, before --start {options.start:g}"
            raise AudioError(f"{file.name}: {lasts}; give an earlier start, in seconds")
        if options.duration is not None:
            if options.start + options.duration > end / SAMPLE_RATE + ROUNDING_SECONDS:
                self.warn(f"{file.name}: {past_end_warning(end / SAMPLE_RATE, options.duration)}")
            end = round(min(start + options.duration * SAMPLE_RATE, end))
        self.offset = start - start % layout.frame_size if end > start else end
        self.wanted, self.samples = start - self.offset, end - self.offset
        first = self.offset // layout.frame_size
        return tokens[:, first : first + layout.frames(self.samples)]

    def _span(self) -> tuple[int, int | None]:
        """Which of the decoded samples are written, counted at the rate that they are written at."""
        trim, rate, layout = self.options.trim, self.options.rate, self.codec.layout
        start = _at_rate(self.wanted, rate) if trim else 0
        if self.samples is None:
            return start, None
        return start, _at_rate(self.samples if trim else layout.frames(self.samples) * layout.frame_size, rate)

    def _decoded(self, blocks: Iterable[np.ndarray]) -> Decoded:
        decoder = self.codec.stream_decoder(self.options.seed)
        frames, total = 0, self.samples / SAMPLE_RATE if self.samples else None
        for tokens in blocks:
            yield tokens, to_numpy(decoder.push(tokens))
            frames += tokens.shape[1]
            self.progress(frames / self.codec.frame_rate, total)
        yield np.zeros((self.codec.layout.coordinates, 0), np.int64), to_numpy(decoder.flush())

    def _write_narrowest(self, decode: Callable[[], Decoded], *, can_retry: bool) -> Written:
        rate = self.options.rate
        candidates = self.candidates if self.verify and rate == SAMPLE_RATE else self.candidates[:1]
        if not can_retry:
            candidates = candidates[-1:]  # the widest, since a loss would show only after the samples have gone
        for stored in candidates:
            check = Check(self.codec, rate, strict=stored is not candidates[-1]) if self.verify else None
            rounded = ((tokens, as_stored(samples, stored)) for tokens, samples in _resampled(decode(), rate))
            blocks = check.watch(rounded) if check else (samples for _, samples in rounded)
            blocks = self._told(blocks, stored, check, widened=stored is not candidates[0])
            with suppress(TokensLost):
                if self.streams and len(candidates) > 1:
                    blocks = iter(list(blocks))  # what went down a pipe cannot be taken back
                self._write(self._trimmed(blocks) if self.options.trim else blocks, stored)
                break
        start, stop = self._span()
        begins = self.offset / SAMPLE_RATE + start / rate
        return Written(((stop or 0) - start) / rate, stored, check.lost if check else None, begins)

    def _trimmed(self, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Holds one frame back, since a live pipe tells the true length last."""
        held, passed = np.zeros(0, np.float32), 0
        start, frame = self._span()[0], _at_rate(self.codec.frame_size, self.options.rate)
        for block in blocks:
            ready, held = np.split(np.concatenate([held, block]), [-frame])
            yield ready[max(start - passed, 0) :]
            passed += len(ready)
        yield held[max(start - passed, 0) : (self._span()[1] or 0) - passed]

    def _write(self, blocks: Iterable[np.ndarray], stored: SampleFormat | RawFormat) -> None:
        rate, (start, stop) = self.options.rate, self._span()
        length = None if stop is None else stop - start
        tags = Note(None if start else self.samples, self.codec.whole).added_to(self.tags)
        if isinstance(stored, RawFormat):
            with open_output(self.target, **self.how) as write:
                for block in blocks:
                    write(pcm_bytes(block, stored))
        elif self.kind is AudioFormat.WAV:
            with open_output(self.target, **self.how) as write:
                write_wav(write, blocks, stored, length, tags, rate)
        elif self.kind and self.is_lossy:
            from lilac_codec.audio.lossy import write_lossy  # PyAV is slow to import, and WAV does without

            with open_staged(self.target, **self.how) as file:
                write_lossy(Path(file.name), blocks, self.kind, self.tags, rate)
        else:
            assert length is not None  # FLAC is never written live
            with open_staged(self.target, **self.how) as file:
                write_flac(file, blocks, stored, length, tags, rate)

    def _told(
        self, blocks: Iterable[np.ndarray], stored: SampleFormat | RawFormat, check: Check | None, *, widened: bool
    ) -> Iterator[np.ndarray]:
        """Warns after the last block and before the file gets its name, so that a strict run leaves none."""
        yield from blocks
        name = output_name(self.target)
        if check and check.lost:
            cause, remedy = f"in {stored.label} samples", "to keep them, write WAV with --sample-format float32"
            if self.options.rate != SAMPLE_RATE:
                cause, remedy = f"at {self.options.rate} Hz", "to keep them, leave out --rate"
            elif as_raw(stored).value.startswith("f"):
                remedy = "this model does not keep them even in floats"
            elif isinstance(stored, RawFormat):
                remedy = "to keep them, write --raw f32le"
            elif widened:  # the default sample format promises every token
                raise OutputError(
                    f"{name}: FLAC's 24 bits would lose {check.lost} of {check.total} tokens; write a WAV file, "
                    "or accept the loss with --sample-format int24"
                )
            self.warn(f"{name}: {check.lost} of {check.total} tokens are lost {cause}; {remedy}")
        elif widened:
            self.warn(f"{name}: wrote {stored.label} samples, because 16-bit ones would not keep every token")


def _at_rate(samples: int, rate: int) -> int:
    """Rounded up, as the encoder expects of whole frames at another rate."""
    return -(-samples * rate // SAMPLE_RATE)


def _resampled(decoded: Decoded, rate: int) -> Decoded:
    if rate == SAMPLE_RATE:
        yield from decoded
        return
    resampler, taken, given = soxr.ResampleStream(SAMPLE_RATE, rate, 1, dtype="float32"), 0, 0
    for tokens, samples in decoded:
        resampled = resampler.resample_chunk(np.ascontiguousarray(samples))
        taken, given = taken + len(samples), given + len(resampled)
        yield tokens, resampled
    # soxr rounds the length to the nearest, so it is given silence to spare.
    rest = resampler.resample_chunk(np.zeros(SAMPLE_RATE // rate + 1, np.float32), last=True)
    yield tokens[:, :0], rest[: _at_rate(taken, rate) - given]
