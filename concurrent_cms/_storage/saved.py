"""Serializing a snapshot: a header, a body in the options' format version, and a checksum."""

import zlib
from collections.abc import Iterator

from .._model.errors import CorruptSketchError
from .._model.options import Options
from .._model.snapshot import Snapshot
from . import version1, version2
from .header import CHECKSUM, HEADER_SIZE, SAVED_MAGIC, read_header, verify_checksum, write_header

_WRITERS = {1: version1.write, 2: version2.write}
_READERS = {1: version1.read, 2: version2.read}


def largest_version_1_size(options: Options) -> int:
    return HEADER_SIZE + version1.largest_body(options) + CHECKSUM.size


def write(snapshot: Snapshot) -> Iterator[bytes | memoryview]:
    """Yield the saved form in pieces, so that a large table reaches a file without another copy."""
    options, checksum = snapshot.options, 0
    body = _WRITERS[options.version](snapshot)
    yield write_header(SAVED_MAGIC, options, HEADER_SIZE + sum(map(len, body)) + CHECKSUM.size)
    for piece in body:
        checksum = zlib.crc32(piece, checksum)
        yield piece
    yield CHECKSUM.pack(checksum)


def to_bytes(snapshot: Snapshot) -> bytes:
    return b"".join(write(snapshot))


def read(data: bytes) -> Snapshot:
    """Validate all of `data` and return its snapshot, without allocating a sketch's tables."""
    options = read_header(SAVED_MAGIC, data[:HEADER_SIZE], len(data))
    rest = memoryview(data)[HEADER_SIZE:]
    if len(rest) < CHECKSUM.size:
        raise CorruptSketchError("truncated: there is nothing after the header")
    verify_checksum(rest)
    return _READERS[options.version](rest[: -CHECKSUM.size], options)
