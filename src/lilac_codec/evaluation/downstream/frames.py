"""Any codec's tokens as a table `[frames, codebooks]`, and such tables as a language model's ids."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from lilac_codec.errors import EvaluationError
from lilac_codec.evaluation.codecs.base import Baseline

ABSENT = -(2**31)  # where a packet is shorter than the longest: a code like any other, so lengths cost bits too


class NoTokensError(EvaluationError):
    """No clip will do better."""


def as_frames(codec: Baseline, encoded: Any) -> np.ndarray:
    """A frame is one step of the slowest codebook. One that runs faster gets several columns."""
    streams = codec.streams(encoded)
    if not streams or any(stream.dtype.kind == "f" and (stream.compressed() % 1).any() for stream in streams):
        raise NoTokensError("it has no tokens for a language model to learn; leave it out")
    frames, columns = min(map(len, streams)), []
    for stream in streams:
        codes = np.full(frames * round(len(stream) / frames), ABSENT)
        codes[: len(stream)] = np.ma.filled(stream[: len(codes)].astype(np.int64), ABSENT)
        columns.append(codes.reshape(frames, -1))
    table = np.hstack(columns)
    return _fields(table, codec.field_bits) if codec.field_bits else table


def _fields(packets: np.ndarray, widths: Sequence[int]) -> np.ndarray:
    bits = np.unpackbits(packets.astype(np.uint8).reshape(-1, -(-sum(widths) // 8)), axis=1)
    fields = np.split(bits, np.cumsum(widths), axis=1)[:-1]
    return np.column_stack([field @ 2 ** np.arange(field.shape[1])[::-1] for field in fields])


def stated_sizes(codec: Baseline) -> list[int]:
    """Of each codebook, or one for all; 0 if the codec does not say."""
    return [2**width for width in codec.field_bits] or [int(codec.codebook_size or 0)]


def as_ids(tables: Sequence[np.ndarray], stated: Sequence[int]) -> tuple[list[np.ndarray], list[int]]:
    """Each table as flat ids, and the size of each codebook: the codes that are stated, and any others that occur."""
    columns = max(table.shape[1] for table in tables)
    ids = np.vstack([_widened(table, columns) for table in tables])
    sizes: list[int] = []
    for column, size in zip(ids.T, np.broadcast_to(stated, columns), strict=True):
        codes = np.union1d(column, np.arange(size))
        column[:] = sum(sizes) + np.searchsorted(codes, column)
        sizes.append(len(codes))
    return [part.ravel() for part in np.split(ids, np.cumsum([len(table) for table in tables])[:-1])], sizes


def count_same(first: np.ndarray, later: np.ndarray) -> tuple[int, int]:
    """How many of the first table's tokens stand unchanged in the same place, and how many it has."""
    frames, columns = map(min, first.shape, later.shape)
    same = (first[:frames, :columns] == later[:frames, :columns]) & (later[:frames, :columns] != ABSENT)
    return int(same.sum()), int((first != ABSENT).sum())


def _widened(table: np.ndarray, columns: int) -> np.ndarray:
    return np.pad(table, ((0, 0), (0, columns - table.shape[1])), constant_values=ABSENT)
