"""The Python side of the native engine: memory, files, and whatever does not run per key."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

from ..._model import candidates
from ..._model.memory import zeroed
from ..._model.options import Clock, Options, Path
from ..._model.snapshot import Slice, Snapshot, Summary
from ..._storage import forgiven
from ..._storage.shared import SharedFile, join
from ..clocks import ClockReader
from . import _core

_NO_ROOM = 1  # bytes: too few for any slice, but a mapping cannot be empty


class NativeEngine(_core.Core):
    """The operations that are not defined here are C methods of `Core`."""

    name = "native"
    vector_rank: ClassVar[int] = 0  # which SIMD path batches use; 0 is this processor's best

    options: Options
    clock: Clock | None
    path: str | None
    _forgives = False
    # For a shared file. C calls it at most once a second, and also before whole-sketch reads.
    look_for_file: Callable[[], None]
    # C calls this in place of the system's clock, given a `clock=` or a patched `time.time`.
    read_slice_time: Callable[[], float]

    def __new__(
        cls,
        options: Options,
        clock: Clock | None,
        block: memoryview,
        file: SharedFile | None = None,
    ) -> Self:
        # Only the C side keeps the block, so that `close` can unmap it.
        engine = super().__new__(
            cls,
            _shape(options),
            options.hasher,
            options.slice_seconds,
            clock is not None,
            file is not None,
            file.side_file if file else None,
            block,
        )
        engine.options, engine.clock = options, clock
        engine.read_slice_time = ClockReader(options, clock).slice_time
        engine.path = file.path_watch.path if file else None
        if file:
            engine.look_for_file = file.path_watch.check
        return engine

    @classmethod
    def private(cls, options: Options, clock: Clock | None) -> Self:
        return cls(options, clock, zeroed(_block_size(options)))

    @classmethod
    def shared(cls, path: Path, options: Options | None, clock: Clock | None, mode: int) -> Self:
        """Open a shared file. With `options`, create it if need be, and insist that they match."""
        return join(
            path,
            options,
            mode,
            _block_size,
            lambda file: cls(file.options, clock, file.block, file),
            has_robust_mutex=bool(_core.HAS_ROBUST_MUTEX),
        )

    @property
    def settings(self) -> dict[str, Any]:
        return {}

    @property
    def nbytes(self) -> int:
        return self.options.table_nbytes * self.options.most_tables

    @property
    def reserved_nbytes(self) -> int:
        return _block_size(self.options) + self.buffers_size()

    def start_forgiving(self) -> None:
        if not self._forgives:
            length = self.options.forgiven_length
            self.keep_for_limits(forgiven.table_for(self.path, length), zeroed(8 * length))
            self._forgives = True

    def new_batch(self, integers: memoryview | None, /) -> _core.Batch:
        return _core.Batch(self, integers, self.vector_rank)

    def summary(self, most_keys: int, /) -> Summary:
        total, exported, estimates, registers = self.summarize(most_keys)
        _, heaviest = candidates.from_exported(exported, self.options.depth)
        ranked = list(zip(heaviest, memoryview(estimates).cast("Q"), strict=True))
        return Summary(total, ranked, registers)

    def estimates(self, locations: bytes, ages: range | None = None, /) -> list[int]:
        ends = () if ages is None else (ages.start, ages.stop)
        return memoryview(self.sum_estimates(locations, *ends)).cast("Q").tolist()

    def snapshot(self, *, rotate: bool = True, is_busy: bool = True) -> Snapshot:
        room = zeroed(self.slice_size() * self.options.ring_length, to_fill=is_busy)
        return self._export(room, rotate=rotate, dense=False)

    def newest_slices(self, how_many: int, /) -> Snapshot:
        room = zeroed(self.slice_size() * how_many or _NO_ROOM, to_fill=True)
        return self._export(room, rotate=True, dense=True)

    def is_up_to_date(self) -> bool:
        return bool(self.options.window) and self.stored_tick() == self.read_slice_time() // 1

    def stored_tick(self) -> int:
        """The newest slice's tick, without reading the clock."""
        return self._export(zeroed(_NO_ROOM), rotate=False, dense=True).tick

    def _export(self, room: memoryview, *, rotate: bool, dense: bool) -> Snapshot:
        tick, slices = self.export_slices(room, rotate, dense)
        view = room.toreadonly()
        return Snapshot(
            self.options,
            tick,
            tuple(Slice(total, tuple(view[a:b] for a, b in spans)) for total, spans in slices),
        )

    def merge(self, snapshot: Snapshot, /, *, replace: bool = False) -> None:
        self.merge_slices(snapshot.tick, snapshot.slices, replace)

    def load(self, snapshot: Snapshot, /) -> None:
        self.load_slices(snapshot.tick, snapshot.slices)

    def blank(self, options: Options, clock: Clock | None, /) -> Self:
        return type(self)(options, clock, zeroed(_block_size(options), to_fill=True))

    def check_not_held(self) -> None:
        """Python code never runs while the native lock is held."""


def _shape(options: Options) -> "_core.Shape":
    return (
        options.width,
        options.depth,
        options.layout.code,
        options.conservative,
        options.distinct,
        options.version > 1,
        options.hash == "siphash13",
        options.keep,
        options.slices,
    )


def _block_size(options: Options) -> int:
    return _core.block_size(_shape(options))
