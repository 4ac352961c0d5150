"""Keeping the names of keys that lead a window or a slice, but are heavy in no one parcel.

A parcel is drained at each sync, and a slice of the base is folded alone. Neither has the history
that shows a steady key to be a leader, so each is told who leads by a sketch that has it.
"""

from dataclasses import replace

from ..._api.count_min_sketch import CountMinSketch, sketch_from
from ..._api.readable import engine_of
from ..._model.candidates import Candidate, export, from_exported
from ..._model.options import Options
from ..._model.snapshot import Slice, Snapshot


def leaders_of(sketch: CountMinSketch) -> list[Candidate]:
    """As many as a slice keeps for leading its window."""
    engine = engine_of(sketch)
    return [leader for leader, _ in engine.summary(engine.options.keep // 2).heaviest]


def with_leaders(parcel: Snapshot, undrained: CountMinSketch | None) -> Snapshot:
    """Each slice that is in use names its own leaders, and the newest the window's too."""
    ages = [age for age, one in enumerate(reversed(parcel.slices)) if one.parts]
    if undrained is None or not ages:
        return parcel
    options, slices = parcel.options.without_window(), list(parcel.slices)
    leaders = {age: leaders_of(undrained) if age == ages[0] else [] for age in ages}
    if parcel.options.window:
        # One more, in case a slice has ended since the parcel was read.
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
    """They are at most `keep`, and so fit beside what a pruning leaves of the slice's own."""
    if not (leaders and one.parts):
        return one
    counters, exported, *registers = one.parts
    floor, own = from_exported(exported, options.depth)
    if len({key.digest for key in own + leaders}) > 2 * options.keep:
        heaviest = engine_of(_alone(one, options)).summary(options.keep).heaviest
        own = [key for key, _ in heaviest]
        if len(heaviest) == options.keep:  # or else only keys with no count have gone
            floor = max(floor, heaviest[-1][1])
    by_digest = {key.digest: key for key in leaders + own}  # spelled as the slice has them
    exported = memoryview(export(floor, by_digest.values(), options.depth))
    return Slice(one.total, (counters, exported, *registers))
