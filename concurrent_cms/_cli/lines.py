"""Turns a file or a pipe into blocks of UTF-8 lines, whatever its compression and encoding.

Each stage maps pieces of bytes to pieces of bytes, and hands on what it has without waiting for
more. So memory stays bounded, and a slow pipe is counted as it arrives.
"""

import codecs
import contextlib
import io
import itertools
import os
import re
import stat
from collections.abc import Callable, Iterator
from typing import NamedTuple

from .._model.errors import SketchError
from .._storage.header import SAVED_MAGIC, SHARED_MAGIC
from .._system import filesystem
from .._system.cli import console
from . import compression
from .compression import Pieces

STANDARD_INPUT = "-"
LONGEST_LINE = 2**20  # bytes of UTF-8, without the line's end

_PIECE_SIZE = 2**18  # small enough to stay in the processor's cache
_MAGIC_SIZE, _TAR_HEADER_SIZE = 10, 512
_LINE_END = re.compile(rb"\r\n?|\n")

# Patterns for the first bytes of the data. The first that matches wins.
_WIDE_ENCODINGS = {
    rb"\xff\xfe\0\0": "utf-32-le",
    rb"\0\0\xfe\xff": "utf-32-be",
    rb"\xff\xfe|([^\0]\0){2}": "utf-16-le",
    rb"\xfe\xff|(\0[^\0]){2}": "utf-16-be",
}
_NOT_TEXT = {
    rb"PK\x03\x04": "a zip archive, so pipe it in from `unzip -p`",
    # Old tars have no magic, so also match the header's octal size, time and checksum.
    rb"(?s).{99}\0.{24}[0-7 \0]{24}[0-7 ]{6}[0-7 \0][ \0]|.{257}ustar( {2})?\0": (
        "a tar archive, so pipe it in from `tar -xOf`"
    ),
    rb"7z\xbc\xaf\x27\x1c": "a 7z archive, so pipe it in from `7z e -so`",
    b"|".join(compression.MODULES): "compressed twice, so pipe it in from `zcat` or its like",
    re.escape(SAVED_MAGIC) + b"|" + re.escape(SHARED_MAGIC): "a sketch, which `top` reads",
}

# Blocks until the input can be read, and keeps any live view or progress line up to date.
Wait = Callable[[console.Input], None]


class Block(NamedTuple):
    text: bytes  # whole lines, each with its end
    # if the first line was too long: its start. `text` has a blank line for it
    too_long: bytes = b""


def lines_in(data: bytes) -> list[str]:
    """A block's lines, without their ends. A byte that is not UTF-8 becomes a lone surrogate."""
    text = data.decode("utf-8", "surrogateescape")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if not text.isascii():  # concatenated files may each start with a byte-order mark
        text = text.removeprefix("\ufeff").replace("\n\ufeff", "\n")
    return text.split("\n")[:-1]


def name_of(path: str) -> str:
    return "standard input" if path == STANDARD_INPUT else repr(path)


class Reader:
    def __init__(self, paths: list[str]) -> None:
        self.bytes_read = 0
        files = [_look_at(path) for path in paths]
        self._is_file = {
            path: stat.S_ISREG(file.st_mode) for path, file in zip(paths, files, strict=True)
        }
        self._size = sum(file.st_size for file in files) if all(self._is_file.values()) else 0
        if self._is_file.get(STANDARD_INPUT):
            self._start_of_standard_input = os.lseek(0, 0, os.SEEK_CUR)

    def is_file(self, path: str) -> bool:
        """Whether the input is a regular file, and so can be read again."""
        return self._is_file[path]

    def rewind(self) -> None:
        self.bytes_read = 0
        if self._is_file.get(STANDARD_INPUT):
            os.lseek(0, self._start_of_standard_input, os.SEEK_SET)

    def share_read(self) -> float | None:
        """The fraction of the inputs that has been read. None if their size is unknown."""
        return min(1, self.bytes_read / self._size) if self._size else None

    def blocks(self, path: str, wait: Wait) -> Iterator[Block]:
        return blocks_of(self._pieces(path, wait))

    def _pieces(self, path: str, wait: Wait) -> Pieces:
        source = console.Input(0 if path == STANDARD_INPUT else path, _PIECE_SIZE)
        with contextlib.closing(source):
            while True:
                wait(source)
                if not (piece := source.read()):
                    return
                self.bytes_read += len(piece)
                yield piece


def _look_at(path: str) -> os.stat_result:
    """Stat an input. An unreadable one raises now, and not after the others have been counted."""
    if path == STANDARD_INPUT:
        return os.fstat(0)
    status = os.stat(path)
    if not stat.S_ISFIFO(status.st_mode):  # closing a FIFO would break its writer's pipe
        io.FileIO(path, opener=filesystem.open_file).close()
    return status


def blocks_of(pieces: Pieces) -> Iterator[Block]:
    """Decompress, decode and split an input. The caller puts its name before any error message."""
    head, pieces = _peek(pieces, _MAGIC_SIZE)
    if module_name := _recognise(head, compression.MODULES):
        pieces = compression.decompressed(pieces, module_name, _PIECE_SIZE)
    head, pieces = _peek(pieces, _TAR_HEADER_SIZE)
    if what := _recognise(head, _NOT_TEXT):
        raise SketchError(f"is not text: it is {what}")
    if encoding := _recognise(head, _WIDE_ENCODINGS):
        pieces = _as_utf8(pieces, encoding)
    return _whole_lines(pieces)


def _peek(pieces: Pieces, size: int) -> tuple[bytes, Pieces]:
    """Returns the first `size` bytes or so, and an iterator that still yields every piece.

    It stops early at a whole line, so that a slow pipe is not kept waiting.
    """
    head = b""
    for piece in pieces:
        head += piece
        has_line = _LINE_END.search(head) and (len(head) >= _MAGIC_SIZE or b"\0" not in head)
        if has_line or len(head) >= size:
            break
    return head, itertools.chain([head], pieces)


def _recognise(head: bytes, kinds: dict[bytes, str]) -> str | None:
    return next((kind for start, kind in kinds.items() if re.match(start, head)), None)


def _as_utf8(pieces: Pieces, encoding: str) -> Pieces:
    try:
        for text in codecs.iterdecode(pieces, encoding, "surrogatepass"):
            yield text.encode("utf-8", "surrogatepass")
    except UnicodeDecodeError as error:
        raise SketchError(f"starts as {encoding.upper()}, but is not: {error.reason}") from None


def _whole_lines(pieces: Pieces) -> Iterator[Block]:
    unfinished, was_in_crlf = b"", False
    for piece in filter(None, pieces):
        start, was_in_crlf = int(was_in_crlf and piece[0] == ord("\n")), piece.endswith(b"\r")
        end = _LINE_END.search(piece, start)
        # A piece is shorter than `LONGEST_LINE`, so only a line that began in an earlier piece can
        # be too long. Just enough of it is kept to tell that, even after a byte-order mark is
        # removed.
        room = LONGEST_LINE + len(codecs.BOM_UTF8) + 1 - len(unfinished)
        unfinished += piece[start : min(end.start() if end else len(piece), start + room)]
        if end:
            last_lf = piece.rfind(b"\n")
            stop = max(last_lf, piece.rfind(b"\r", last_lf + 1)) + 1
            yield _block(unfinished, memoryview(piece)[end.end() : stop])
            unfinished = piece[stop:]
    if unfinished:
        yield _block(unfinished)


def _block(first: bytes, rest: bytes | memoryview = b"") -> Block:
    if len(bare := first.removeprefix(codecs.BOM_UTF8)) > LONGEST_LINE:
        return Block(b"\n" + rest, too_long=bare[:80])
    return Block(b"".join((first, b"\n", rest)))
