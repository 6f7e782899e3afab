"""What `generate` needs to give speech: a rule for the next id, and a way from its output to audio."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from queue import Empty, SimpleQueue
from typing import Any

import torch
from torch import Tensor
from transformers import LogitsProcessor, LogitsProcessorList
from transformers.generation.streamers import BaseStreamer

from lilac_codec.codec import Codec
from lilac_codec.errors import AudioWarning, ModelError, StreamError, TokenError
from lilac_codec.integrations.vocabulary import Vocabulary


class SpeechLogitsProcessor(LogitsProcessor):
    """Allows only the next codebook's ids, and `end_id` between frames. After text it allows only `start_id`.

    A row's last id says what may follow, so there is no state for padding, beams or prompts to upset.
    """

    def __init__(self, vocabulary: Vocabulary) -> None:
        self.vocabulary = vocabulary

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Any:
        vocabulary, width = self.vocabulary, scores.shape[-1]
        if width < vocabulary.size:
            raise ModelError(
                f"the model has {width} ids, and the vocabulary needs {vocabulary.size}; "
                "pass `model=` to `add_speech_tokens`, or call `resize_token_embeddings`"
            )
        # A prompt that was given as embeddings has no ids.
        last = input_ids[:, -1:] if input_ids.shape[1] else input_ids.new_full((len(scores), 1), -1)
        ids, speaking = torch.arange(width, device=scores.device), _is_speech(last, vocabulary)
        codebook = (_codebook(last, vocabulary) + 1) % vocabulary.codebooks * speaking
        allowed = _codebook(ids, vocabulary) == codebook
        if vocabulary.end_id is not None:
            allowed |= (ids == vocabulary.end_id) & (codebook == 0)
        if vocabulary.start_id is not None:
            allowed = allowed.where(speaking | (last == vocabulary.start_id) | (last < 0), ids == vocabulary.start_id)
            if vocabulary.end_id is not None:  # where `generate` was not told to stop there
                allowed = allowed.where(last != vocabulary.end_id, ids == vocabulary.end_id)
        masked = scores.masked_fill(~allowed, -torch.inf)
        # An earlier rule, such as a forced end or a ban on repeats, may have left none of these. The frame comes first.
        return masked.masked_fill(allowed & masked.isneginf().all(1, keepdim=True), 0)


def decode_speech(codec: Codec, vocabulary: Vocabulary, sequences: Any, seed: int = 0) -> Any:
    """The audio of all the speech ids in what `generate` returned: `[samples]` for `[ids]`, and a list for a batch.

    Text, marks and padding are passed over. Speech in the prompt is decoded too, unless the prompt is sliced off.
    Where a length limit cut the last frame, that part is dropped with an `AudioWarning`.
    """
    vocabulary.check(codec)
    rows = torch.as_tensor(getattr(sequences, "sequences", sequences))
    if rows.ndim not in (1, 2):
        raise TokenError(f"sequences have shape {list(rows.shape)}; pass [ids] or [batch, ids]")
    clips = []
    for number, row in enumerate(torch.atleast_2d(rows)):
        ids = row[_is_speech(row, vocabulary)]
        whole = len(ids) - len(ids) % vocabulary.codebooks
        clips.append(codec.decode(vocabulary.unflatten(ids[:whole]), seed))
        _warn_if_cut(len(ids) - whole, vocabulary, f"the speech of row {number}")
    return clips if rows.ndim == 2 else clips[0]


class SpeechStreamer(BaseStreamer):
    """Pass it as `streamer` to a `generate` of one sequence in another thread, and iterate over it for the audio.

    The chunks are float32 at 24 kHz. Joined, they encode to the frames that were generated.

    Args:
        codec: Of the vocabulary's bitrate and analysis.
        vocabulary: The model's.
        skip_prompt: Leave out the prompt's whole frames of speech.
        timeout: Seconds to wait for the next id before `StreamError`. `generate` tells a streamer of no error.
        seed: As for `Codec.decode`.
    """

    def __init__(
        self,
        codec: Codec,
        vocabulary: Vocabulary,
        *,
        skip_prompt: bool = True,
        timeout: float | None = None,
        seed: int = 0,
    ) -> None:
        vocabulary.check(codec)
        self.codec, self.vocabulary = codec, vocabulary
        self.skip_prompt, self.timeout, self.seed = skip_prompt, timeout, seed
        self._queue: SimpleQueue[list[int] | BaseException | None] = SimpleQueue()  # None is the end
        self._at_prompt, self._cancelled = True, False

    def put(self, value: Tensor) -> None:
        """`generate` gives the prompt first, and then each new id."""
        if self._cancelled:
            raise CancelledError
        if len(value) != 1:
            error = StreamError(f"a streamer takes one sequence, not {len(value)}; use `decode_speech` for a batch")
            self._queue.put(error)
            raise error
        ids = value[_is_speech(value, self.vocabulary)].tolist()
        if self._at_prompt and self.skip_prompt:
            ids = ids[len(ids) - len(ids) % self.vocabulary.codebooks :]
        self._at_prompt = False
        self._queue.put(ids)

    def end(self) -> None:
        """`generate` has finished. The streamer can serve another call."""
        self._at_prompt = True
        self._queue.put(None)

    def __iter__(self) -> Iterator[Any]:
        """Decoding runs here, in the listener's thread, so that it does not hold up the model."""
        return (audio for audio in self._decoded() if len(audio))

    def _decoded(self) -> Iterator[Any]:
        decoder, ids = self.codec.stream_decoder(self.seed), []
        while (new := self._next_ids()) is not None:
            ids += new
            if whole := len(ids) - len(ids) % self.vocabulary.codebooks:
                yield decoder.push(self.vocabulary.unflatten(ids[:whole]))
                del ids[:whole]
        yield decoder.flush()
        _warn_if_cut(len(ids), self.vocabulary, "the speech")

    def _next_ids(self) -> list[int] | None:
        try:
            item = self._queue.get(timeout=self.timeout)
        except Empty:
            raise StreamError(f"no id came for {self.timeout} s; check that `generate` is running") from None
        if isinstance(item, BaseException):
            raise item
        return item


def stream_speech(model: Any, codec: Codec, vocabulary: Vocabulary, **options: Any) -> Iterator[Any]:
    """Run `model.generate(**options)` in a thread, under the processor and a streamer, and yield its audio.

    An error of `generate` is raised here, and leaving the loop early stops it.
    """
    streamer = SpeechStreamer(codec, vocabulary)
    rules = LogitsProcessorList([*options.pop("logits_processor", []), SpeechLogitsProcessor(vocabulary)])
    if vocabulary.end_id is not None:
        options = {"eos_token_id": vocabulary.end_id, "pad_token_id": vocabulary.end_id, **options}
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(model.generate, **options, logits_processor=rules, streamer=streamer)
        running.add_done_callback(lambda done: streamer._queue.put(done.exception()))
        try:
            yield from streamer
        finally:
            streamer._cancelled = True


def _is_speech(ids: Tensor, vocabulary: Vocabulary) -> Tensor:
    return (ids >= vocabulary.offset) & (ids < vocabulary.size)


def _codebook(ids: Tensor, vocabulary: Vocabulary) -> Tensor:
    """Out of range for an id that is not speech."""
    return (ids - vocabulary.offset) // vocabulary.codebook_size


def _warn_if_cut(spare: int, vocabulary: Vocabulary, what: str) -> None:
    if spare:
        warnings.warn(
            f"{what} stops within a frame, whose {spare} of {vocabulary.codebooks} ids are dropped; "
            "raise max_new_tokens to let it end",
            AudioWarning,
            stacklevel=3,
        )
