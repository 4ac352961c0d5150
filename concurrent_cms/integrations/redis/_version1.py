"""A log whose base is one saved sketch. It is format version 1."""

import zlib
from collections.abc import Iterable

from ..._api.count_min_sketch import CountMinSketch, sketch_with
from ..._api.merging import check_and_merge
from ..._api.readable import engine_of
from ..._model.errors import CorruptSketchError
from ..._model.snapshot import Snapshot
from ..._storage import saved
from ._log import Log, News

# A reader that finds this many parcels in the log folds them into its base.
_COMPACT_AT = 4
# A host whose clock is wrong would expire the fleet's counts with it, so others get to go first.
_COMPACT_AT_WITH_WRONG_CLOCK = 64


class WholeLog(Log):
    script_file = "version1.lua"
    _copy: tuple[bytes, CountMinSketch | None] = b"", None  # the counts up to an id

    def _encode(self, snapshot: Snapshot) -> bytes:
        return zlib.compress(saved.to_bytes(snapshot), 1)

    def _decode(self, encoded: bytes) -> Snapshot:
        """Stops at the largest size that these options allow, which the reader then refuses."""
        try:
            most = saved.largest_version_1_size(self._options) + 1
            return saved.read(zlib.decompressobj().decompress(encoded, most))
        except zlib.error as error:
            raise CorruptSketchError(f"Redis key {self.key!r} is damaged: {error}") from None

    def _place(self) -> tuple[bytes, ...]:
        return self._copy[:1]

    def _take_in(self, news: News) -> None:
        seen_id, counts = self._copy
        if news.ids[-1] == seen_id:
            return
        if news.is_behind or counts is None:
            counts = sketch_with(self._options, self._clock)
        else:
            counts = counts.copy()
        for encoded in *news.base, *news.parcels:
            check_and_merge(engine_of(counts), [self._decode(encoded)])
        self._copy = news.ids[-1], counts

    def _is_due(self, news: News) -> bool:
        skew = abs(self._now() - news.server_time)
        has_wrong_clock = self._options.window and skew > self._options.slice_seconds
        return len(news.ids) > (_COMPACT_AT_WITH_WRONG_CLOCK if has_wrong_clock else _COMPACT_AT)

    def _compact(self, news: News) -> None:
        self._call("compact", news.ids[-1], *map(self._encode, self.contents()))

    def contents(self) -> Iterable[Snapshot]:
        counts = self._copy[1]
        return [] if counts is None else [engine_of(counts).snapshot(is_busy=False)]

    def forget(self) -> None:
        self._copy = b"", None
