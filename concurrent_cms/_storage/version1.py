"""The body of a saved sketch in format version 1: see docs/format.md."""

from .._model.candidates import EXPORTED_HEAD
from .._model.memory import is_zero, zeroed
from .._model.options import Options
from .._model.snapshot import Slice, Snapshot
from .reader import TICK, TOTAL, Reader, most_candidate_bytes

_NO_CANDIDATES = bytes(EXPORTED_HEAD.size)


def largest_body(options: Options) -> int:
    part = TOTAL.size + EXPORTED_HEAD.size + options.table_nbytes + most_candidate_bytes(options)
    return TICK.size + options.ring_length * part


def write(snapshot: Snapshot) -> list[bytes | memoryview]:
    options, no_counts = snapshot.options, zeroed(snapshot.options.table_nbytes)
    body: list[bytes | memoryview] = [TICK.pack(snapshot.tick)]
    for total, parts in snapshot.slices:
        counters = parts[0] if parts else no_counts
        top = parts[1] if parts and options.top else _NO_CANDIDATES
        body += TOTAL.pack(total), top[: EXPORTED_HEAD.size], counters, top[EXPORTED_HEAD.size :]
    return body


def read(body: memoryview, options: Options) -> Snapshot:
    """Parse a body. The snapshot's counters are views of `body`, not copies."""
    reader = Reader(body, options)
    tick = reader.take_tick()
    slices = tuple(_read_slice(reader) for _ in range(options.ring_length))
    reader.finish()
    return Snapshot(options, tick, slices)


def _read_slice(reader: Reader) -> Slice:
    (total,), (floor, count) = reader.unpack(TOTAL), reader.unpack(EXPORTED_HEAD)
    reader.check_candidate_count(count)
    counters = reader.take(reader.options.table_nbytes)
    top = memoryview(EXPORTED_HEAD.pack(floor, count) + reader.take_candidates(count))
    if not (total or floor or count) and is_zero(counters):
        return Slice()
    return Slice(total, (counters, top) if reader.options.top else (counters,))
