"""Merging several snapshots into one engine."""

from collections.abc import Iterable

from .._engines.protocol import Engine
from .._model.snapshot import Snapshot


def merge_together(engine: Engine, snapshots: Iterable[Snapshot]) -> None:
    """Merge all the counters first, so that top-key candidates are ranked by their full counts."""
    snapshots = list(snapshots)
    if engine.options.top:
        counters = map(Snapshot.without_candidates, snapshots)
        snapshots = [*counters, *map(Snapshot.only_candidates, snapshots)]
    for snapshot in snapshots:
        engine.merge(snapshot)


def check_and_merge(engine: Engine, snapshots: Iterable[Snapshot]) -> None:
    """Merge snapshots from elsewhere. If any has incompatible options, raise and merge none."""
    snapshots = list(snapshots)
    for snapshot in snapshots:
        if snapshot.options != engine.options:
            engine.options.require_same(snapshot.options.must_match(), "the other sketch")
    merge_together(engine, snapshots)
