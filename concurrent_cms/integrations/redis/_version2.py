"""Format version 2 of the fleet's log, whose base is stored by slice. _log.py explains the log.

Only the slices that have changed are transferred. A client keeps the base and the parcels apart.
*Folding* (merging) parcels into the base gives every client the same counts. So after a compaction,
a client that had seen all those parcels folds them itself, and does not fetch the new base.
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
from ._log import Log, ReadReply

# A Redis key with a window expires a day and three windows after its last use.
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
        # Cached for `_decode`, because our own parcel comes back with the next fetch.
        self._last_encoded = encoded, snapshot
        return encoded

    def _decode(self, encoded: bytes, options: Options) -> Snapshot:
        ours, snapshot = self._last_encoded
        if snapshot is None or encoded != ours:
            snapshot = saved.read(encoded)
        if snapshot.options != options:
            raise CorruptSketchError(f"Redis key {self.key!r} holds a sketch with other options")
        return snapshot

    def _cursor(self) -> tuple[bytes, ...]:
        base_id, _, parcels = self._copy
        return parcels[-1].id if parcels else base_id, base_id

    def _update_copy(self, reply: ReadReply) -> None:
        base_id, (_, base, parcels) = reply.ids[0], self._copy
        if reply.is_behind:
            parcels = []
        elif folded := [parcel for parcel in parcels if parcel.id <= base_id]:
            base, parcels = base | self._fold(_by_tick(folded)), parcels[len(folded) :]
        # `TICK=ID` for each slice of the base, and then alternate ticks and slices that we lack.
        listing, *changed = reply.base
        ticks = {int(entry.partition(b"=")[0]) for entry in listing.split()}
        base = {tick: base[tick] for tick in ticks & base.keys()}
        for tick, encoded in zip(changed[::2], changed[1::2], strict=True):
            base[int(tick)] = self._decode(encoded, self._slice_options).slices[0]
        ids = reply.ids[len(reply.ids) - len(reply.parcels) :]
        new = [
            _Parcel(id, self._decode(encoded, self._options))
            for id, encoded in zip(ids, reply.parcels, strict=True)
        ]
        self._copy = _Copy(base_id, base, parcels + new)

    def _fold(self, additions: dict[int, list[Slice]]) -> dict[int, Slice]:
        """For each tick in `additions`, the base's slice merged with those slices."""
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

    def _is_compaction_due(self, reply: ReadReply) -> bool:
        return bool(reply.is_chosen_to_compact)

    def _compact(self, reply: ReadReply) -> None:
        (base_id, base, parcels), length = self._copy, self._options.ring_length
        now, server_now = map(self._tick_at, (self._now(), reply.server_time))

        def is_live(tick: int) -> bool:
            """Whether `tick` is in the window, give or take a slice, by our clock or Redis's."""
            return any(newest - length <= tick <= newest + 1 for newest in (now, server_now))

        additions = _by_tick(parcels)
        # A host with a fast clock has sent these. The events are real, so move them to the present.
        future = sorted(t for t in base.keys() | additions.keys() if t > now and not is_live(t))
        for tick in future:
            additions[now] += base.get(tick, Slice()), *additions.pop(tick, ())
        changed = self._fold({tick: slices for tick, slices in additions.items() if is_live(tick)})
        encoded = {
            tick: self._encode(Snapshot(self._slice_options, 0, (one,)))
            for tick, one in changed.items()
        }
        # An empty value tells the script to keep a slice as it is. Unlisted slices are deleted.
        kept = ((tick, encoded.get(tick, b"")) for tick in sorted(filter(is_live, base | changed)))
        self._call("compact", reply.ids[-1], base_id, int(bool(future)), *itertools.chain(*kept))

    def _tick_at(self, seconds: float) -> int:
        return math.floor(self._options.slice_time_at(seconds)) if self._options.window else 0

    def contents(self) -> Iterator[Snapshot]:
        base, length = self._copy.base, self._options.ring_length
        ticks = sorted(base)
        # The base can span more ticks than one ring holds, if the hosts' clocks differ.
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
