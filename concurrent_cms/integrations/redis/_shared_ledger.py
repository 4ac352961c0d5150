"""A ledger in a folder of shared files, for all the workers of a machine.

_ledger.py explains the sketches, and docs/format.md lays out the files. A *move* drains the fresh
sketch into the parcel's. Moves are numbered, so a move's number identifies its parcel. A flag such
as "has landed" is stored as the number of the move that it is true of, and so the next move clears
every flag at once. A *publication* switches readers to the other of the two known sketches.

The process that is syncing may be killed at any instruction. So each change takes effect through
one store, after what it depends on is in place, and no reader ever waits for a change to finish.
"""

import hashlib
import math
import os
import struct
import time
from collections.abc import Iterable
from dataclasses import replace

from ..._api.count_min_sketch import CountMinSketch, shared_engine_of, sketch_with
from ..._api.readable import engine_of, options_of
from ..._model.snapshot import Snapshot
from ..._storage import files, folders
from ..._storage.roles import Role
from ._ledger import Layers, Ledger, rebuild

_MAGIC_AND_VERSION = b"\x89CML\r\n\x1a\n" + struct.pack("<I", 2)
_SIZE = 512
# Indexes of 32-bit words in the `ledger` file. All but the first hold a move's number modulo 2**32,
# and `_INCLUDED` has a word for each known sketch.
_PUBLICATIONS, _TICKET_FOR, _LANDED, _INCLUDED = 3, 4, 5, 6
_FETCHED_AT = struct.Struct("<32xd")
_TICKET, _KNOWN_IDS, _ERROR = slice(48, 64), (slice(64, 80), slice(80, 96)), slice(128, _SIZE)
_WORD = 2**32


class SharedLedger(Ledger):
    def __init__(
        self,
        template: CountMinSketch,
        folder: str,
        key: str,
        mode: int,
        error_type: type[Exception],
    ) -> None:
        # Each set of options and Redis key gets its own subfolder, so that their counts never mix.
        name = hashlib.sha256(key.encode("utf-8", "surrogatepass")).hexdigest()[:16]
        prefix = folders.file_name(options_of(template)).removesuffix(".sketch")
        folder = os.path.join(folder, f"{prefix}-{name}")
        folders.make(folder, mode)

        def sketch(part: str) -> CountMinSketch:
            # The folder's files are in format version 2, whatever the sketch's options.
            options = replace(options_of(template), shares_as_version_2=True)
            path = os.path.join(folder, f"{part}.sketch")
            return sketch_with(options, engine_of(template).clock, shared=path, mode=mode)

        parts = map(sketch, ("fresh", "parcel", "known0", "known1"))
        self.fresh, self._parcel_sketch, *self._known = parts
        self.undrained = sketch("undrained") if template.top_size else None
        model, path = str(self.fresh.shared), os.path.join(folder, "ledger")
        self._bytes = files.map_like(
            path, model, _MAGIC_AND_VERSION, _SIZE, "the ledger of a RedisSketch"
        )
        self._words = memoryview(self._bytes).cast("I")  # never sliced: see `memory.own_view`
        # Two file locks. The courier is the worker that syncs on schedule, but any worker may take
        # the second lock for a single sync.
        self.courier_role = Role(os.path.join(folder, "courier"), model)
        self._syncer = Role(os.path.join(folder, "turn"), model)  # the format fixes this name
        self._moves = shared_engine_of(self.fresh).moves
        # The cached result of `earlier`, with the publication and move numbers that it is for.
        self._layers: tuple[tuple[int, int], Layers] = (-1, -1), ()
        self._own_error: Exception | None = None
        self._error_type = error_type  # for the errors of other processes

    def earlier(self) -> Layers:
        state, (seen, layers) = (self._words[_PUBLICATIONS], self._moves()), self._layers
        if state != seen:
            publications, moves = state
            known = self._known[publications % 2]
            is_included = self._words[_INCLUDED + publications % 2] == moves % _WORD
            layers = (known,) if is_included else (known, self._parcel_sketch)
            self._layers = state, layers
        return layers

    def try_to_sync(self, holder: object) -> bool:
        return self._syncer.try_take(holder)

    def end_sync(self, holder: object) -> None:
        self._syncer.give_up(holder)

    def parcel(self) -> CountMinSketch | None:
        return self._parcel_sketch if len(self.earlier()) > 1 else None

    def make_parcel(self) -> None:
        shared_engine_of(self.fresh).move_to(engine_of(self._parcel_sketch))

    def _is_flag_set(self, word: int) -> bool:
        return self._words[word] == self._moves() % _WORD

    def _set_flag(self, word: int, value: bool) -> None:
        self._words[word] = (self._moves() - (not value)) % _WORD

    @property
    def ticket(self) -> bytes | None:
        return self._bytes[_TICKET] if self._is_flag_set(_TICKET_FOR) else None

    @ticket.setter
    def ticket(self, ticket: bytes | None) -> None:
        self._set_flag(_TICKET_FOR, False)
        if ticket is not None:
            self._bytes[_TICKET] = ticket
            self._set_flag(_TICKET_FOR, True)

    @property
    def has_landed(self) -> bool:
        return self._is_flag_set(_LANDED)

    @has_landed.setter
    def has_landed(self, has_landed: bool) -> None:
        self._set_flag(_LANDED, has_landed)

    def known_id(self) -> bytes:
        found = self._bytes[_KNOWN_IDS[self._words[_PUBLICATIONS] % 2]]
        return found if found.isdigit() else b""

    def publish(self, log_id: bytes, contents: Iterable[Snapshot]) -> None:
        publication = (self._words[_PUBLICATIONS] + 1) % _WORD
        spare = publication % 2
        rebuild(self._known[spare], contents)
        self._bytes[_KNOWN_IDS[spare]] = log_id[:16].rjust(16, b"0")
        self._set_flag(_INCLUDED + spare, self.parcel() is None or self.has_landed)
        self._words[_PUBLICATIONS] = publication

    def note_fetch(self, seconds_ago: float) -> None:
        # The wall clock, because the folder outlives a reboot.
        self._bytes[32:40] = struct.pack("<d", time.time() - seconds_ago)

    def staleness(self) -> float:
        (fetched_at,) = _FETCHED_AT.unpack_from(self._bytes)
        return abs(time.time() - fetched_at) if fetched_at else math.inf

    @property
    def last_error(self) -> Exception | None:
        text, own_error = self._bytes[_ERROR].rstrip(b"\0"), self._own_error
        if own_error is not None and _as_stored(own_error) == text:
            return own_error
        return self._error_type(text.decode(errors="replace")) if text else None

    @last_error.setter
    def last_error(self, error: Exception | None) -> None:
        self._own_error = error
        text = b"" if error is None else _as_stored(error)
        self._bytes[_ERROR] = text.ljust(_SIZE - _ERROR.start, b"\0")

    def forget_parent(self) -> None:
        """Nothing to drop: the counts belong to the machine, and a child inherits no file lock."""


def _as_stored(error: Exception) -> bytes:
    return f"{type(error).__name__}: {error}".encode(errors="replace")[: _SIZE - _ERROR.start]
