"""Keeps the names of *leaders*: keys that are among the heaviest of a window or a slice.

A parcel holds only the counts of one sync, and compaction merges each slice in Redis on its own. A
steady key may be light in each of them, and so never become a top-key candidate. Its name is
therefore copied in from a sketch that has the whole history: the ledger's `undrained` sketch for a
parcel, and the fleet's known counts for a compacted slice. No counts are copied.
"""

from dataclasses import replace

from ..._api.count_min_sketch import CountMinSketch, sketch_from
from ..._api.readable import engine_of
from ..._model.candidates import Candidate, export, from_exported
from ..._model.options import Options
from ..._model.snapshot import Slice, Snapshot


def leaders_of(sketch: CountMinSketch) -> list[Candidate]:
    """The heaviest keys: as many as a slice keeps as candidates for its window's sake."""
    engine = engine_of(sketch)
    return [leader for leader, _ in engine.summary(engine.options.keep // 2).heaviest]


def with_leaders(parcel: Snapshot, undrained: CountMinSketch | None) -> Snapshot:
    """Add leaders to each used slice of `parcel`: its own, and in the newest, the window's too."""
    ages = [age for age, one in enumerate(reversed(parcel.slices)) if one.parts]
    if undrained is None or not ages:
        return parcel
    options, slices = parcel.options.without_window(), list(parcel.slices)
    leaders = {age: leaders_of(undrained) if age == ages[0] else [] for age in ages}
    if parcel.options.window:
        # Read one extra slice, in case the window has rotated since the parcel was read.
        whole = engine_of(undrained).newest_slices(min(ages[-1] + 2, len(slices)))
        for age, one in enumerate(reversed(whole.slices), parcel.tick - whole.tick):
            if age in leaders and one.parts:
                leaders[age] += leaders_of(_alone(one, options))
    for age, keys in leaders.items():
        slices[-1 - age] = admit(keys, slices[-1 - age], options)
    return replace(parcel, slices=tuple(slices))


def _alone(one: Slice, options: Options) -> CountMinSketch:
    return sketch_from(Snapshot(options, 0, (one,)), None)


def admit(leaders: list[Candidate], one: Slice, options: Options) -> Slice:
    """Add `leaders` to a slice's candidates, pruning its own first if they would not all fit.

    A slice has room for `2 * keep`. There are at most `keep` leaders, and a pruning leaves `keep`.
    """
    if not (leaders and one.parts):
        return one
    counters, exported, *registers = one.parts
    floor, own = from_exported(exported, options.depth)
    if len({key.digest for key in own + leaders}) > 2 * options.keep:
        heaviest = engine_of(_alone(one, options)).summary(options.keep).heaviest
        own = [key for key, _ in heaviest]
        if len(heaviest) == options.keep:  # otherwise only keys with no count were dropped
            floor = max(floor, heaviest[-1][1])
    by_digest = {key.digest: key for key in leaders + own}  # the slice's own encoded key wins
    exported = memoryview(export(floor, by_digest.values(), options.depth))
    return Slice(one.total, (counters, exported, *registers))
