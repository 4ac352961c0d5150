"""Decompresses an input piece by piece, and raises if any part of it is damaged.

A file may hold several compressed streams. `bz2.open` and `lzma.open` stop silently if what follows
a stream is not the clean start of another, so their decompressors are driven directly here.
"""

import gzip
import importlib
import io
import zlib
from collections.abc import Callable, Iterator
from typing import Any

from .._model.errors import SketchError

Pieces = Iterator[bytes]

# The module for each format, by a pattern for its magic bytes.
MODULES = {
    rb"\x1f\x8b": "gzip",
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": "bz2",
    rb"\xfd7zXZ\0": "lzma",
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": "compression.zstd",
}
_DECOMPRESSORS: dict[str, Callable[[Any], Any]] = {
    "bz2": lambda bz2: bz2.BZ2Decompressor(),
    "lzma": lambda lzma: lzma.LZMADecompressor(lzma.FORMAT_XZ),
    "compression.zstd": lambda zstd: zstd.ZstdDecompressor(),
}


def decompressed(pieces: Pieces, module_name: str, piece_size: int) -> Pieces:
    try:
        module = importlib.import_module(module_name)
    except ImportError:
        raise SketchError(
            f"needs the {module_name} module, which this Python lacks"
            + ", so pipe it in from `zstdcat`" * module_name.endswith("zstd")
        ) from None
    own_error: Any = getattr(module, "LZMAError", None) or getattr(module, "ZstdError", zlib.error)
    try:
        if module is gzip:
            with gzip.open(io.BufferedReader(_AsFile(pieces), piece_size)) as file:
                yield from iter(lambda: file.read1(piece_size), b"")
        else:
            yield from _streams(pieces, lambda: _DECOMPRESSORS[module_name](module), piece_size)
    except EOFError:
        raise SketchError("is a compressed file that was cut short") from None
    except (OSError, zlib.error, own_error) as error:
        if getattr(error, "errno", None):
            raise  # an I/O error, and not damaged data
        raise SketchError(f"is a damaged compressed file: {error}") from None


def _streams(pieces: Pieces, start_stream: Callable[[], Any], piece_size: int) -> Pieces:
    stream = None
    for data in pieces:
        while data or (stream and not stream.needs_input):
            if stream is None:
                if not (data := data.lstrip(b"\0")):  # padding: no stream starts with a zero
                    break
                stream = start_stream()
            yield stream.decompress(data, piece_size)
            data = b""
            if stream.eof:
                data, stream = stream.unused_data, None
    if stream:
        raise EOFError


class _AsFile(io.RawIOBase):
    def __init__(self, pieces: Pieces) -> None:
        self._pieces, self._rest = pieces, b""

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._rest or next(self._pieces, b"")
        size = min(len(data), len(buffer))
        buffer[:size], self._rest = data[:size], data[size:]
        return size
