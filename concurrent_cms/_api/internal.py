"""What the integrations and the command may ask of a sketch beyond its public methods."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

from .._engines.protocol import Engine, ReadSteps
from .._engines.protocol import now as now
from .._model.options import Clock, Options
from .._model.snapshot import Snapshot
from . import batches
from .count_min_sketch import CountMinSketch
from .opening import like as like
from .opening import open_sketch, unopened
from .questions import merge_together
from .readable import Readable
from .sketch import Sketch

Steps = Engine


def options_of(sketch: Readable) -> Options:
    return sketch._cms_engine.options


def is_shared(source: object) -> bool:
    return isinstance(source, Sketch) and source._cms_engine.path is not None


def snapshot_of(sketch: Sketch) -> Snapshot:
    """Of a sketch that nobody is adding to."""
    return sketch._cms_engine.snapshot(is_busy=False)


def merge_snapshots(sketch: Sketch, snapshots: Iterable[Snapshot]) -> None:
    options, snapshots = options_of(sketch), list(snapshots)
    for snapshot in snapshots:
        if snapshot.options != options:
            options.require_same(snapshot.options.must_match(), "the other sketch")
    merge_together(sketch._cms_engine, snapshots)


def add_many_to_both(first: Sketch, second: Sketch | None, keys: Any, counts: Any) -> None:
    batches.add_many(first._cms_engine, keys, counts, None if second is None else steps_of(second))


def sketch_from(snapshot: Snapshot, clock: Clock | None) -> CountMinSketch:
    return open_sketch(unopened(CountMinSketch, {}), snapshot.options, clock, contents=snapshot)


def empty_sketch(options: Options, clock: Clock | None) -> CountMinSketch:
    return open_sketch(unopened(CountMinSketch, {}), options, clock)


def shared_like(template: Sketch, path: str, mode: int) -> CountMinSketch:
    """A shared sketch with the same options and clock, in a file of version 2 whatever they are."""
    options, clock = (
        replace(options_of(template), shares_as_version_2=True),
        steps_of(template).clock,
    )
    return open_sketch(unopened(CountMinSketch, {}), options, clock, shared=path, mode=mode)


def move_counts(source: CountMinSketch, target: CountMinSketch) -> None:
    """Between shared sketches. A kill leaves the counts in `source`, or else counts the move."""
    engine: Any = source._cms_engine
    engine.move_to(target._cms_engine)


def move_counter_of(source: CountMinSketch) -> Callable[[], int]:
    engine: Any = source._cms_engine
    return engine.moves  # type: ignore[no-any-return]


def steps_of(sketch: Sketch) -> Steps:
    return sketch._cms_engine


def read_steps_of(source: Readable) -> ReadSteps:
    return source._cms_engine


def count_many_of(source: Any) -> Callable[[memoryview], Sequence[int]]:
    if isinstance(source, Sketch):
        return lambda keys: Sketch.count_many(source, keys)
    return source._cms_engine.count_many  # type: ignore[no-any-return]


def seconds_until_below(steps: ReadSteps, key: object, limit: int) -> float:
    """How long until `count` is less than `limit`, which is above 0."""
    tick, outlook = steps.outlook(key)
    rotations = sum(estimate >= limit for estimate in outlook)
    return (tick + rotations) * steps.options.slice_seconds - now(steps)


def drain_into(sketch: Sketch, blank: Sketch) -> None:
    """`drain`, into an empty copy that the caller already has, so that no exception can lose it."""
    sketch._cms_engine.copy_to(blank._cms_engine, True)


def peek(sketch: CountMinSketch) -> Snapshot:
    """A shared file's contents, which stay as they are."""
    return sketch._cms_engine.snapshot(rotate=False)


def follows_wall_clock(shared: CountMinSketch) -> bool:
    engine: Any = shared._cms_engine
    return engine.follows_wall_clock()  # type: ignore[no-any-return]


def is_up_to_date(shared: CountMinSketch) -> bool:
    """Whether it can be read now with no rotation, and so with no change."""
    engine: Any = shared._cms_engine
    return bool(engine.options.window) and engine.stored_tick() == engine.read_position() // 1
