"""The header that saved sketches and shared files have in common: see docs/format.md."""

import functools
import math
import struct
import zlib
from dataclasses import replace
from typing import Any

from .._model.errors import CorruptSketchError, SketchError
from .._model.layouts import counter_bits_of
from .._model.options import HASHES, Dimensions, Options, make_options

_NEWEST_VERSION = 2
_CONSERVATIVE, _DISTINCT = 1, 2  # flags
SAVED_MAGIC = b"\x89CMS\r\n\x1a\n"
SHARED_MAGIC = b"\x89CMM\r\n\x1a\n"

_START = struct.Struct("<8sI")
_OPTIONS = struct.Struct("<IBBBBHHddd16sQ")
CHECKSUM = struct.Struct("<I")
HEADER_SIZE = _START.size + _OPTIONS.size + CHECKSUM.size

_OTHER_KIND = {
    SAVED_MAGIC: "this is a saved sketch, not a shared one: open it with load()",
    SHARED_MAGIC: "this is a shared sketch, not a saved one: open it with attach()",
}


def write_header(magic: bytes, options: Options, size: int) -> bytes:
    version = options.shared_version if magic == SHARED_MAGIC else options.version
    header = _START.pack(magic, version) + _OPTIONS.pack(
        options.width,
        options.depth,
        options.layout.code,
        HASHES.index(options.hash),
        options.conservative * _CONSERVATIVE | options.distinct * _DISTINCT,
        options.top,
        options.slices,
        options.window or 0.0,
        options.epsilon,
        options.delta,
        options.seed.to_bytes(16, "little"),
        size,
    )
    return header + CHECKSUM.pack(zlib.crc32(header))


def read_header(magic: bytes, header: bytes, size: int | None) -> Options:
    """Validate a header and return its options. `size` is that of the whole file, if known."""
    found = header[: len(magic)]
    if not magic.startswith(found):
        foreign = f"not a sketch: it starts with {found!r}, not {magic!r}"
        raise CorruptSketchError(_OTHER_KIND.get(found, foreign))
    version = _START.unpack_from(header)[1] if len(header) >= _START.size else 1
    if not 1 <= version <= _NEWEST_VERSION:
        age = "newer than" if version else "unknown to"
        raise CorruptSketchError(
            f"format version {version} is {age} this release, which reads up to {_NEWEST_VERSION}"
        )
    if len(header) < HEADER_SIZE:
        raise CorruptSketchError(f"truncated: {len(header)} bytes are less than a header")
    verify_checksum(header)
    *fields, stated_size = _OPTIONS.unpack_from(header, _START.size)
    if size is not None and size != stated_size:
        problem = "truncated" if size < stated_size else "trailing data"
        raise CorruptSketchError(f"{problem}: expected {stated_size:,} bytes, found {size:,}")
    try:
        options = _options_from(*fields)
    except SketchError as error:
        raise CorruptSketchError(f"invalid options: {error}") from None
    if magic == SHARED_MAGIC and version > options.version:
        return replace(options, shares_as_version_2=True)
    if options.version != version:
        raise CorruptSketchError(f"invalid options: they are not those of format version {version}")
    return options


@functools.lru_cache(maxsize=16)  # a sync with Redis reads many headers that are alike
def _options_from(*fields: Any) -> Options:
    width, depth, bits, hash_id, flags, top, slices, window, epsilon, delta, seed = fields
    if hash_id >= len(HASHES) or flags > _CONSERVATIVE | _DISTINCT:
        raise SketchError(f"unknown hash {hash_id} or flags {flags}")
    if not (0 < epsilon <= math.e and 0 < delta < 1):
        raise SketchError(f"epsilon {epsilon} or delta {delta} is out of range")
    windowed = slices or window
    options = make_options(
        Dimensions(width, depth),
        None,
        counter_bits=counter_bits_of(bits),
        conservative=bool(flags & _CONSERVATIVE),
        distinct=bool(flags & _DISTINCT),
        hash=HASHES[hash_id],
        seed=int.from_bytes(seed, "little"),
        top=top,
        window=window if windowed else None,
        slices=slices if windowed else 1,
    )
    return replace(options, epsilon=epsilon, delta=delta)


def verify_checksum(data: bytes | memoryview) -> None:
    end = len(data) - CHECKSUM.size
    if zlib.crc32(data[:end]) != CHECKSUM.unpack_from(data, end)[0]:
        raise CorruptSketchError("checksum mismatch: the data has been altered")
