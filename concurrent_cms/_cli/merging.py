"""The `merge` command: sums sketches, and checks whether the sum's top keys are complete."""

from dataclasses import replace

from .._api.count_min_sketch import CountMinSketch, sketch_with
from .._api.readable import engine_of, options_of
from .._model.errors import IncompatibleSketchError, SketchError
from .._model.snapshot import Snapshot
from . import sources


def sum_of(paths: list[str]) -> tuple[CountMinSketch, str | None]:
    """Returns the sum, and a warning if a key that belongs among its top keys may be missing."""
    # The latest goes first, so that older windows expire against it.
    parts = sorted(((sources.read(path), path) for path in paths), key=lambda it: -it[0].moment)
    (first, first_path), least_top = parts[0], min(part.sketch.top_size for part, _ in parts)
    if not least_top and any(part.sketch.top_size for part, _ in parts):
        plain = next(path for part, path in parts if not part.sketch.top_size)
        raise SketchError(f"cannot merge: {plain!r} keeps no top keys, so the sum would lose all")
    options = replace(options_of(first.sketch), top=least_top)
    total = sketch_with(options, lambda: first.moment)
    candidates: list[Snapshot] = []
    for part, path in parts:
        snapshot = engine_of(part.sketch).snapshot(is_busy=False)
        try:
            options.require_same(
                snapshot.options.must_match() | {"top": least_top}, "the other sketch"
            )
        except IncompatibleSketchError as error:
            raise SketchError(f"cannot merge {first_path!r} with {path!r}: {error}") from None
        engine_of(total).merge(snapshot.without_candidates() if least_top else snapshot)
        candidates += [snapshot.only_candidates()] if least_top else []
    for snapshot in candidates:  # after all the counters, so that they are ranked by the whole
        engine_of(total).merge(snapshot)
    return total, _check_list(total, candidates) if candidates else None


def _check_list(total: CountMinSketch, parts: list[Snapshot]) -> str | None:
    """A warning, if a key that no input lists could outrank a listed key.

    A key that is not among a slice's candidates has at most that slice's floor there. So the sum of
    the floors bounds the count of any unlisted key.
    """
    oldest_tick = parts[0].tick + 1 - len(parts[0].slices)
    most_unlisted = sum(
        floor
        for part in parts
        for age, floor in enumerate(reversed(part.floors()))
        if part.tick - age >= oldest_tick
    )
    counts = [count for _, count in total.top()]
    lightest = counts[-1] if len(counts) == total.top_size else 0
    if not total.window:  # raise the sum's floor, so that a later merge has the bound too
        for part in parts:
            engine_of(total).merge(part.without_candidates(min(most_unlisted, lightest)))
    if most_unlisted <= lightest:
        return None
    sure = sum(count >= most_unlisted for count in counts)
    return (
        f"a key with a count of up to {most_unlisted:,} may be missing from the sum's top keys, so "
        f"{f'only the first {sure:,}' if sure else 'none'} of the {len(counts):,} can be sure of "
        "their rank; tally the inputs together, or each with a larger -n"
    )
