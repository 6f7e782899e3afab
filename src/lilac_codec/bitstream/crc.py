"""What a wrong CRC-32 says about the damage. A CRC can be run backwards, from the value that it should end with."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterator
from functools import lru_cache
from itertools import accumulate

CHECKSUM = struct.Struct("<I")
_ONES = 0xFFFFFFFF
_RESIDUE = zlib.crc32(CHECKSUM.pack(zlib.crc32(b"")))  # the CRC of any bytes followed by their own
# What each byte adds to the register, and the inverse, by the top byte of that.
_ADDED = [zlib.crc32(bytes([byte]), _ONES) ^ _ONES for byte in range(256)]
_UNDONE = {added >> 24: (added << 8 & _ONES) | byte for byte, added in enumerate(_ADDED)}


def checksum(data: bytes, seed: int = 0) -> bytes:
    """`seed` is the CRC of what else the checksum covers, before `data`."""
    return CHECKSUM.pack(zlib.crc32(data, seed))


def is_valid(block: bytes, seed: int = 0) -> bool:
    """Whether `block` ends in the checksum of the rest."""
    return len(block) >= CHECKSUM.size and not syndrome(block, seed)


def _undo(crc: int, byte: int) -> int:
    register = crc ^ _ONES
    return (register << 8 & _ONES) ^ _UNDONE[register >> 24] ^ byte ^ _ONES


def seeds(block: bytes) -> list[int]:
    """For each `n`, the seed under which the last `n` bytes of `block` end in a valid checksum."""
    return [*accumulate(reversed(block), _undo, initial=_RESIDUE)]


def syndrome(block: bytes, seed: int) -> int:
    """0 if the checksum that ends `block` is valid."""
    return zlib.crc32(block, seed) ^ _RESIDUE


@lru_cache(2)
def number_changes(following: int) -> dict[int, int]:
    """By the change that it makes to a CRC: the change, under 2**17, to a number that `following` more bytes follow."""
    zeros, changes = bytes(following), [0]
    for bit in range(17):
        change = zlib.crc32(CHECKSUM.pack(1 << bit) + zeros) ^ zlib.crc32(CHECKSUM.pack(0) + zeros)
        changes += [lower ^ change for lower in changes]  # a CRC is affine
    return {change: number for number, change in enumerate(changes)}


def mend(block: bytes, seed: int, longest: int) -> Iterator[tuple[int, bytes]]:
    """Each way to a valid checksum by undoing one wrong byte, one lost byte or one run of inserted ones.

    It gives the place of the damage, and the block as it was, which had up to `longest` bytes. Worse damage passes for
    a wrong or a lost byte with a chance of `len(block) / 2**23`.
    """
    ends = seeds(block[-longest:])
    sizes = {crc: size for size, crc in enumerate(ends)}
    for place in range(min(len(block) + 1, longest)):
        for kept in (len(block) - place - 1, len(block) - place):
            if 0 <= kept < len(ends) and (byte := seed ^ _undo(ends[kept], 0)) < 256:
                yield place, block[:place] + bytes([byte]) + block[len(block) - kept :]
        if place + (kept := sizes.get(seed, len(block))) < len(block):
            yield place, block[:place] + block[len(block) - kept :]
        seed = zlib.crc32(block[place : place + 1], seed)


def mend_byte(block: bytes, seed: int = 0) -> tuple[int, bytes] | None:
    """The place of the one wrong byte in `block`, and `block` as it was."""
    return next((found for found in mend(block, seed, len(block) + 1) if len(found[1]) == len(block)), None)
