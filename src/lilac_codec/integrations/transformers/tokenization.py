"""Text and speech as one sequence of ids: the text, `start_id`, whole frames, `end_id`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import torch
from transformers import BatchEncoding

from lilac_codec.codec import Codec, load
from lilac_codec.errors import TokenError
from lilac_codec.integrations.vocabulary import Vocabulary

MAX_ADDED = 2**19  # more than any tokenizer's own; millions take minutes to add, and gigabytes to embed
IGNORED = -100  # the label that the library's losses pass over


def add_speech_tokens(
    tokenizer: Any, codebooks: int | None = None, *, codec: Codec | None = None, model: Any = None
) -> Vocabulary:
    """Give a tokenizer the ids of speech, and return their vocabulary. A second call finds the same ids.

    Args:
        tokenizer: Any of the library's. It is changed in place, and its own ids stay.
        codebooks: Ids a frame. By default an id holds two tokens, which makes 10 codebooks of 256 at 750 b/s.
        codec: What makes the tokens; by default the bundled model at 750 b/s.
        model: If given, it gets embeddings for the new ids, and its `generate` stops at `end_id`.

    Raises:
        TokenError: `codebooks` does not fit, or the tokenizer has the speech ids of other codebooks.
    """
    codec = codec or load()
    if codebooks is None and not codec.layout.coordinates % 2:
        codebooks = codec.layout.coordinates // 2
    speech = Vocabulary.for_codec(codec, codebooks)
    if speech.size > MAX_ADDED:
        raise TokenError(f"{codebooks} codebooks need {speech.size:,} ids, over {MAX_ADDED:,}; pass more codebooks")
    codes = (f"{book}_{code}" for book in range(speech.codebooks) for code in range(speech.codebook_size))
    names = [f"<|lilac_{name}|>" for name in ("start", "end", *codes)]
    if names[0] not in tokenizer.get_vocab():
        tokenizer.add_tokens(names, special_tokens=True)
    ids = tokenizer.convert_tokens_to_ids(names)
    if ids != list(range(ids[0], ids[0] + len(names))):
        raise TokenError("the tokenizer has speech ids of other codebooks or another bitrate; start from a fresh one")
    vocabulary = replace(speech, start_id=ids[0], end_id=ids[1], offset=ids[2])
    if model is not None:
        _add_embeddings(model, vocabulary.size)
        model.generation_config.eos_token_id = model.generation_config.pad_token_id = vocabulary.end_id
    return vocabulary


@torch.no_grad()
def _add_embeddings(model: Any, size: int) -> None:
    """New rows have the mean and covariance of the old. The library's all start equal, and are slow to tell apart."""
    known = model.get_input_embeddings().num_embeddings
    if known >= size:
        return
    model.resize_token_embeddings(size, mean_resizing=False)
    first, second = torch.randint(known, (2, size - known))
    for layer in filter(None, (model.get_input_embeddings(), model.get_output_embeddings())):
        old = layer.weight[:known]
        layer.weight[known:] = old.mean(0) + (old[first] - old[second]) / 2**0.5


def training_batch(tokenizer: Any, vocabulary: Vocabulary, texts: Sequence[str], clips: Any) -> BatchEncoding:
    """`input_ids`, `attention_mask` and `labels`, padded on the right. Only the speech and its end are learned.

    `clips` holds `[20, frames]` tokens for each text, such as a batch of a dataset's `tokens`.
    """
    rows = _rows(tokenizer, vocabulary, texts, [] if clips is None else clips)
    batch = _padded([[*prompt, *speech, vocabulary.end_id] for prompt, speech in rows], vocabulary, left=False)
    batch["labels"] = batch["input_ids"].masked_fill(batch["attention_mask"] == 0, IGNORED)
    for labels, (prompt, _) in zip(batch["labels"], rows, strict=True):
        labels[: len(prompt)] = IGNORED
    return batch


def prompt_batch(tokenizer: Any, vocabulary: Vocabulary, texts: Sequence[str], clips: Any = None) -> BatchEncoding:
    """`input_ids` and `attention_mask` for `generate`, padded on the left. `clips` is speech to go on from."""
    rows = _rows(tokenizer, vocabulary, texts, clips)
    return _padded([prompt + speech for prompt, speech in rows], vocabulary, left=True)


def _rows(tokenizer: Any, vocabulary: Vocabulary, texts: Any, clips: Any) -> list[tuple[list[int], list[int]]]:
    """Each row's ids up to `start_id`, and its speech."""
    if vocabulary.start_id is None or vocabulary.end_id is None:
        raise TokenError("the vocabulary has no start_id or end_id; use the one that `add_speech_tokens` returns")
    if isinstance(texts, str) or not len(texts) or not all(isinstance(text, str) for text in texts):
        raise TokenError(f"texts is {texts!r:.60}; pass a list of strings, with none missing")
    if clips is not None and len(clips) != len(texts):
        raise TokenError(f"there are {len(texts)} texts and {len(clips)} clips; pass a list with a clip for each text")
    # Text that spells a special token, such as one of ours, stays text. Older Python tokenizers ignore the argument.
    with patch.object(tokenizer, "split_special_tokens", True):
        prompts = tokenizer(list(texts), split_special_tokens=True)["input_ids"]
    speech = [[] for _ in texts] if clips is None else [vocabulary.flatten(clip).tolist() for clip in clips]
    return [([*prompt, vocabulary.start_id], ids) for prompt, ids in zip(prompts, speech, strict=True)]


def _padded(rows: list[list[Any]], vocabulary: Vocabulary, left: bool) -> BatchEncoding:
    """Many tokenizers have no padding id. Penalties on repeats ignore the mask, so it is one that every row has."""
    lengths = torch.tensor([len(row) for row in rows])
    mask = torch.arange(int(lengths.max())) < lengths[:, None]
    mask = mask.flip(1) if left else mask
    ids = torch.full(mask.shape, vocabulary.start_id or 0)
    ids[mask] = torch.tensor([each for row in rows for each in row])
    return BatchEncoding({"input_ids": ids, "attention_mask": mask.long()})
