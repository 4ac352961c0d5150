"""A log whose base is kept slice by slice, so that only what has changed needs to travel.

A reader keeps the base and the parcels apart. Folding parcels into the base gives every reader the
same counts, so one that has seen them all does that itself, and fetches nothing.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from ..._api.count_min_sketch import sketch_with
from ..._api.merging import check_and_merge
from ..._api.readable import engine_of
from ..._model.candidates import Candidate
from ..._model.errors import CorruptSketchError
from ..._model.options import Clock, Options
from ..._model.snapshot import Slice, Snapshot
from ..._storage import saved
from ._connection import Connection
from ._leaders import admit
from ._log import Log, News

_DAY, _WINDOWS_UNTIL_EXPIRY = 86_400, 3


class _Parcel(NamedTuple):
    id: bytes
    counts: Snapshot


class _Copy(NamedTuple):
    base_id: bytes
    base: dict[int, Slice]  # by tick
    parcels: list[_Parcel]


class SlicedLog(Log):
    script_file = "version2.lua"
    _copy: _Copy
    _last_encoded: tuple[bytes, Snapshot | None]

    def __init__(
        self,
        connection: Connection,
        key: str,
        options: Options,
        clock: Clock | None,
        fleets_leaders: Callable[[], list[Candidate]],
    ) -> None:
        super().__init__(connection, key, options, clock)
        self._fleets_leaders = fleets_leaders
        lifetime = _DAY + _WINDOWS_UNTIL_EXPIRY * math.ceil(options.window or 0)
        self._preamble.append(lifetime if options.window else 0)
        self._slice_options = options.without_window()
        self.forget()

    def _encode(self, snapshot: Snapshot) -> bytes:
        encoded = saved.to_bytes(snapshot)
        self._last_encoded = encoded, snapshot  # a parcel comes straight back with the next fetch
        return encoded

    def _decode(self, encoded: bytes, options: Options) -> Snapshot:
        ours, snapshot = self._last_encoded
        if snapshot is None or encoded != ours:
            snapshot = saved.read(encoded)
        if snapshot.options != options:
            raise CorruptSketchError(f"Redis key {self.key!r} holds a sketch with other options")
        return snapshot

    def _place(self) -> tuple[bytes, ...]:
        base_id, _, parcels = self._copy
        return parcels[-1].id if parcels else base_id, base_id

    def _take_in(self, news: News) -> None:
        base_id, (_, base, parcels) = news.ids[0], self._copy
        if news.is_behind:
            parcels = []
        elif folded := [parcel for parcel in parcels if parcel.id <= base_id]:
            base, parcels = base | self._fold(_by_tick(folded)), parcels[len(folded) :]
        listing, *changed = news.base
        ticks = {int(entry.partition(b"=")[0]) for entry in listing.split()}
        base = {tick: base[tick] for tick in ticks & base.keys()}
        for tick, encoded in zip(changed[::2], changed[1::2], strict=True):
            base[int(tick)] = self._decode(encoded, self._slice_options).slices[0]
        ids = news.ids[len(news.ids) - len(news.parcels) :]
        new = [
            _Parcel(id, self._decode(encoded, self._options))
            for id, encoded in zip(ids, news.parcels, strict=True)
        ]
        self._copy = _Copy(base_id, base, parcels + new)

    def _fold(self, additions: dict[int, list[Slice]]) -> dict[int, Slice]:
        """The base's slices at these ticks, with the additions."""
        folded, leaders = {}, self._fleets_leaders() if additions else []
        for tick, slices in additions.items():
            counts = sketch_with(self._slice_options, None)
            terms = self._copy.base.get(tick, Slice()), *slices
            check_and_merge(
                engine_of(counts), (Snapshot(self._slice_options, 0, (one,)) for one in terms)
            )
            (together,) = engine_of(counts).snapshot(is_busy=False).slices
            folded[tick] = admit(leaders, together, self._slice_options)
        return folded

    def _is_due(self, news: News) -> bool:
        return bool(news.is_chosen_to_compact)

    def _compact(self, news: News) -> None:
        (base_id, base, parcels), length = self._copy, self._options.ring_length
        now, server_now = map(self._tick_at, (self._now(), news.server_time))

        def is_live(tick: int) -> bool:
            """By either clock, in case ours is wrong. A slice more allows for small differences."""
            return any(newest - length <= tick <= newest + 1 for newest in (now, server_now))

        additions = _by_tick(parcels)
        # Counts from the future have happened all the same, and must not wait there.
        future = sorted(t for t in base.keys() | additions.keys() if t > now and not is_live(t))
        for tick in future:
            additions[now] += base.get(tick, Slice()), *additions.pop(tick, ())
        changed = self._fold({tick: slices for tick, slices in additions.items() if is_live(tick)})
        encoded = {
            tick: self._encode(Snapshot(self._slice_options, 0, (one,)))
            for tick, one in changed.items()
        }
        kept = ((tick, encoded.get(tick, b"")) for tick in sorted(filter(is_live, base | changed)))
        self._call("compact", news.ids[-1], base_id, int(bool(future)), *itertools.chain(*kept))

    def _tick_at(self, seconds: float) -> int:
        return math.floor(self._options.position_at(seconds)) if self._options.window else 0

    def contents(self) -> Iterator[Snapshot]:
        base, length = self._copy.base, self._options.ring_length
        ticks = sorted(base)
        while ticks:
            ring = range(ticks[-1] - length + 1, ticks[-1] + 1)
            yield Snapshot(self._options, ring[-1], tuple(base.get(t, Slice()) for t in ring))
            ticks = [tick for tick in ticks if tick < ring.start]
        yield from (parcel.counts for parcel in self._copy.parcels)

    def forget(self) -> None:
        self._copy, self._last_encoded = _Copy(b"", {}, []), (b"", None)


def _by_tick(parcels: Iterable[_Parcel]) -> defaultdict[int, list[Slice]]:
    found = defaultdict(list)
    for parcel in parcels:
        for age, one in enumerate(reversed(parcel.counts.slices)):
            if one.parts:
                found[parcel.counts.tick - age].append(one)
    return found
