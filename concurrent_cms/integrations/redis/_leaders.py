"""Keeping the names of keys that lead a window, but are heavy in no parcel or slice.

A parcel is drained at each sync, and a slice of the base is folded alone. Neither has the history
that shows a steady key to be a leader, so each is told who leads by a sketch that has it.
"""

from dataclasses import replace

from ..._api import internal
from ..._api.count_min_sketch import CountMinSketch
from ..._model.candidates import Candidate, export, from_exported
from ..._model.options import Options
from ..._model.snapshot import Slice, Snapshot, of_candidates


def leaders_of(sketch: CountMinSketch | None) -> list[Candidate]:
    """As many as a slice keeps for leading its window."""
    if sketch is None:
        return []
    steps = internal.steps_of(sketch)
    return [leader for leader, _ in steps.summary(steps.options.keep // 2).heaviest]


def only(leaders: list[Candidate], like: Snapshot) -> Snapshot:
    """With these candidates in its newest slice, and nothing else."""
    newest = of_candidates(export(0, leaders, like.options.depth), like.options)
    return replace(like, slices=(*[Slice()] * like.options.slices, newest))


def with_leaders(snapshot: Snapshot, leaders: list[Candidate]) -> Snapshot:
    """They become candidates of the newest slice that is in use."""
    slices, used = list(snapshot.slices), [n for n, one in enumerate(snapshot.slices) if one.parts]
    if leaders and used:
        slices[used[-1]] = _admit(leaders, slices[used[-1]], snapshot.options.without_window())
    return replace(snapshot, slices=tuple(slices))


def _admit(leaders: list[Candidate], one: Slice, options: Options) -> Slice:
    counters, exported, *registers = one.parts
    floor, own = from_exported(exported, options.depth)
    if len({key.digest for key in own + leaders}) > 2 * options.keep:
        alone = internal.sketch_from(Snapshot(options, 0, (one,)), None)
        heaviest = internal.steps_of(alone).summary(options.keep).heaviest
        own = [key for key, _ in heaviest]
        if len(heaviest) == options.keep:  # or else only keys with no count have gone
            floor = max(floor, heaviest[-1][1])
    by_digest = {key.digest: key for key in leaders + own}  # spelled as the slice has them
    exported = memoryview(export(floor, by_digest.values(), options.depth))
    return Slice(one.total, (counters, exported, *registers))
