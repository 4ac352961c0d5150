"""The body of a saved sketch in format version 2: see docs/format.md.

This version is for "auto" counters and distinct counts. It is compressed and may be sparse, so a
few bytes could demand a great deal of memory. As a guard against such decompression bombs, each
part of a slice has a *footprint*, the most memory that loading it can touch, and a body must have
at least one byte for each KiB of footprint. The writer pads the body if need be, so whatever is
saved can be loaded.
"""

import struct
import zlib
from collections.abc import Callable
from typing import NamedTuple

from .._model.candidates import EXPORTED_HEAD
from .._model.distinct import HIGHEST_RANK, REGISTERS
from .._model.errors import CorruptSketchError
from .._model.memory import is_zero
from .._model.options import Options
from .._model.snapshot import Slice, Snapshot
from .._model.tables import ENTRY_SIZE, is_sparse, little_endian
from .reader import TICK, TOTAL, Reader, most_candidate_bytes

_FOOTPRINT_PER_BYTE = 1024
_PAGE = 4096
_EMPTY, _USED = b"\0", b"\1"
_DENSE, _SPARSE = b"\0", b"\1"
# The head of a sparse table: its number of entries, and the bytes in each gap and in each value. An
# entry is a nonzero counter, and its gap is the distance from the previous entry's index.
_LIST_HEAD = struct.Struct("<QBB")

_Pieces = list[bytes | memoryview]


class _Reader(Reader):
    allowance: int

    def spend(self, footprint: int) -> None:
        self.allowance -= footprint
        if self.allowance < 0:
            raise CorruptSketchError(
                f"too short: it would take over {_FOOTPRINT_PER_BYTE:,} times its size to load"
            )

    def choose(self, *choices: bytes) -> bytes:
        if (found := bytes(self.take(1))) not in choices:
            raise CorruptSketchError(f"invalid slice: nothing starts with {found!r}")
        return found


class _Codec(NamedTuple):
    write: Callable[[memoryview, Options], tuple[_Pieces, int]]  # also returns the footprint
    read: Callable[[_Reader], memoryview]


def _list_footprint(count: int, options: Options) -> int:
    return min(count * _PAGE, options.table_nbytes)


def _write_counters(table: memoryview, options: Options) -> tuple[_Pieces, int]:
    if not is_sparse(table, options):
        return [_DENSE, table], options.table_nbytes
    # Split the entries into byte planes (every lowest byte, then every second byte, and so on),
    # which lets zlib match the same keys in the next slice.
    data, count = bytes(table), len(table) // ENTRY_SIZE
    gaps, values = ([data[at + byte :: ENTRY_SIZE] for byte in range(8)] for at in (0, 8))
    for planes in gaps, values:
        while len(planes) > 1 and is_zero(memoryview(planes[-1])):
            planes.pop()
    head = _LIST_HEAD.pack(count, len(gaps), len(values))
    return [_SPARSE, head, *gaps, *values], _list_footprint(count, options)


def _read_counters(reader: _Reader) -> memoryview:
    options = reader.options
    if reader.choose(_DENSE, _SPARSE) == _DENSE:
        reader.spend(options.table_nbytes)
        table = reader.take(options.table_nbytes)
        if not options.layout.is_valid(table):
            raise CorruptSketchError("invalid counters: a word has a spare bit set")
        return table
    count, *sizes = reader.unpack(_LIST_HEAD)
    if count * ENTRY_SIZE >= options.table_nbytes or not all(1 <= size <= 8 for size in sizes):
        raise CorruptSketchError("invalid counters: the size of their list is out of range")
    reader.spend(_list_footprint(count, options))
    planes = {
        at + n: reader.take(count)
        for at, size in zip((0, 8), sizes, strict=True)
        for n in range(size)
    }
    entries = bytearray(count * ENTRY_SIZE)
    for at, plane in planes.items():
        entries[at::ENTRY_SIZE] = plane
    gaps = little_endian(memoryview(entries), "Q").cast("Q")[::2]
    if sum(gaps) >= options.width * options.depth * options.layout.places:
        raise CorruptSketchError("invalid counters: one lies past the end of the table")
    return memoryview(entries).toreadonly()


def _write_top(exported: memoryview, options: Options) -> tuple[_Pieces, int]:
    return [exported], EXPORTED_HEAD.unpack_from(exported)[1] * _PAGE


def _read_top(reader: _Reader) -> memoryview:
    start, (_, count) = reader.rest, reader.unpack(EXPORTED_HEAD)
    reader.check_candidate_count(count)
    reader.spend(count * _PAGE)
    return start[: EXPORTED_HEAD.size + len(reader.take_candidates(count))]


def _write_registers(registers: memoryview, options: Options) -> tuple[_Pieces, int]:
    return [registers], REGISTERS


def _read_registers(reader: _Reader) -> memoryview:
    reader.spend(REGISTERS)
    registers = reader.take(REGISTERS)
    if bytes(registers).translate(None, bytes(range(HIGHEST_RANK + 1))):
        raise CorruptSketchError(f"invalid distinct count: a register is above {HIGHEST_RANK}")
    return registers


def _codecs(options: Options) -> list[_Codec]:
    """Return a codec for each part of a slice: counters, then any top keys and any registers."""
    return [
        _Codec(_write_counters, _read_counters),
        *[_Codec(_write_top, _read_top)] * bool(options.top),
        *[_Codec(_write_registers, _read_registers)] * options.distinct,
    ]


def _largest_contents(options: Options) -> int:
    counters = len(_SPARSE) + _LIST_HEAD.size + options.table_nbytes
    others = EXPORTED_HEAD.size + most_candidate_bytes(options) + REGISTERS
    return TICK.size + options.ring_length * (len(_USED) + TOTAL.size + counters + others)


def write(snapshot: Snapshot) -> _Pieces:
    options, footprint = snapshot.options, 0
    contents: _Pieces = [TICK.pack(snapshot.tick)]
    for total, parts in snapshot.slices:
        contents.append(_USED + TOTAL.pack(total) if parts else _EMPTY)
        for codec, part in zip(_codecs(options), parts, strict=False):
            pieces, size = codec.write(part, options)
            contents += pieces
            footprint += size
    # Within one slice little repeats but zeros, so run-length encoding is quicker and smaller.
    is_one_slice = sum(bool(parts) for _, parts in snapshot.slices) <= 1 and not options.top
    compressor = zlib.compressobj(
        1, strategy=zlib.Z_RLE if is_one_slice else zlib.Z_DEFAULT_STRATEGY
    )
    body: _Pieces = [*map(compressor.compress, contents), compressor.flush()]
    least = -(-footprint // _FOOTPRINT_PER_BYTE)
    return [*body, bytes(max(0, least - sum(map(len, body))))]


def read(body: memoryview, options: Options) -> Snapshot:
    decompressor = zlib.decompressobj()
    try:
        contents = decompressor.decompress(body, _largest_contents(options) + 1)
    except zlib.error as error:
        raise CorruptSketchError(f"damaged: {error}") from None
    reader = _Reader(memoryview(contents), options)
    reader.allowance = len(body) * _FOOTPRINT_PER_BYTE
    tick = reader.take_tick()
    slices = tuple(_read_slice(reader) for _ in range(options.ring_length))
    reader.finish()
    if not decompressor.eof or not is_zero(memoryview(decompressor.unused_data)):
        raise CorruptSketchError("damaged: the compressed data does not end where it should")
    return Snapshot(options, tick, slices)


def _read_slice(reader: _Reader) -> Slice:
    if reader.choose(_EMPTY, _USED) == _EMPTY:
        return Slice()
    (total,) = reader.unpack(TOTAL)
    return Slice(total, tuple(codec.read(reader) for codec in _codecs(reader.options)))
