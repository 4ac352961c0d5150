"""Format version 1 of the fleet's log, whose base is one saved sketch. _log.py explains the log.

The client keeps the base and all the parcels merged into one local sketch.
"""

import zlib
from collections.abc import Iterable

from ..._api.count_min_sketch import CountMinSketch, sketch_with
from ..._api.merging import check_and_merge
from ..._api.readable import engine_of
from ..._model.errors import CorruptSketchError
from ..._model.snapshot import Snapshot
from ..._storage import saved
from ._log import Log, ReadReply

# A client that finds this many parcels in the log merges them into the base.
_COMPACT_AT = 4
# A host with a wrong clock would expire the fleet's counts, so it leaves compaction to the others
# for longer.
_COMPACT_AT_WITH_WRONG_CLOCK = 64


class WholeLog(Log):
    script_file = "version1.lua"
    _copy: tuple[bytes, CountMinSketch | None] = b"", None  # a log id, and the counts up to it

    def _encode(self, snapshot: Snapshot) -> bytes:
        return zlib.compress(saved.to_bytes(snapshot), 1)

    def _decode(self, encoded: bytes) -> Snapshot:
        """Inflation stops just past the largest valid size, and `saved.read` rejects the excess."""
        try:
            most = saved.largest_version_1_size(self._options) + 1
            return saved.read(zlib.decompressobj().decompress(encoded, most))
        except zlib.error as error:
            raise CorruptSketchError(f"Redis key {self.key!r} is damaged: {error}") from None

    def _cursor(self) -> tuple[bytes, ...]:
        return self._copy[:1]

    def _update_copy(self, reply: ReadReply) -> None:
        seen_id, counts = self._copy
        if reply.ids[-1] == seen_id:
            return
        if reply.is_behind or counts is None:
            counts = sketch_with(self._options, self._clock)
        else:
            counts = counts.copy()
        for encoded in *reply.base, *reply.parcels:
            check_and_merge(engine_of(counts), [self._decode(encoded)])
        self._copy = reply.ids[-1], counts

    def _is_compaction_due(self, reply: ReadReply) -> bool:
        skew = abs(self._now() - reply.server_time)
        has_wrong_clock = self._options.window and skew > self._options.slice_seconds
        return len(reply.ids) > (_COMPACT_AT_WITH_WRONG_CLOCK if has_wrong_clock else _COMPACT_AT)

    def _compact(self, reply: ReadReply) -> None:
        self._call("compact", reply.ids[-1], *map(self._encode, self.contents()))

    def contents(self) -> Iterable[Snapshot]:
        counts = self._copy[1]
        return [] if counts is None else [engine_of(counts).snapshot(is_busy=False)]

    def forget(self) -> None:
        self._copy = b"", None
