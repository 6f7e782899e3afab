"""Ogg pages (RFC 3533), to be changed and written again with a valid checksum."""

import struct
import zlib
from typing import NamedTuple

FIRST, LAST = 2, 4
_HEAD = struct.Struct("<5sBqIIIB")
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


class Page(NamedTuple):
    flags: int
    granule: int
    serial: int
    number: int
    lacing: bytes
    body: bytes

    def to_bytes(self):
        data = _HEAD.pack(b"OggS\0", *self[:4], 0, len(self.lacing)) + self.lacing + self.body
        # Ogg's CRC is zlib's with the bits in the other order, and with nothing inverted.
        mirrored = zlib.crc32(data.translate(_MIRRORED), 0xFFFFFFFF) ^ 0xFFFFFFFF
        return data[:22] + mirrored.to_bytes(4, "big").translate(_MIRRORED) + data[26:]


def pages(data):
    found = []
    while data:
        _, *fields, _, count = _HEAD.unpack_from(data)
        lacing, data = data[_HEAD.size :][:count], data[_HEAD.size + count :]
        found.append(Page(*fields, lacing, data[: sum(lacing)]))
        data = data[sum(lacing) :]
    return found
