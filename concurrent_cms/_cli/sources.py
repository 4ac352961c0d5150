"""Reading a file of either kind, without changing it."""

import os
from typing import NamedTuple

from .._api import internal
from .._api.count_min_sketch import CountMinSketch
from .._api.rate_limiter import ADMITTED, REFUSED
from .._model.errors import CorruptSketchError, SketchError
from .._model.options import FIRST_TICK
from .._model.snapshot import Snapshot
from .._storage import files, saved


class Source(NamedTuple):
    kind: str
    sketch: CountMinSketch  # a private copy
    moment: float  # where its clock stands still


def of_limiter(path: str) -> dict[str, str]:
    """The folders of a shared limiter's two sketches, or nothing if `path` is not a limiter's."""
    found = {name: os.path.join(path, name) for name in (ADMITTED, REFUSED)}
    return found if all(map(os.path.isdir, found.values())) else {}


def check_output(path: str) -> None:
    """Raise unless a sketch can be saved there, in place of nothing but another."""
    if os.path.isfile(path) and os.path.getsize(path):
        read(path)
    with files.draft_beside(files.target_of(path)):
        pass


def read(path: str) -> Source:
    """A window is shown as it last stood, unless it is live and goes by the wall clock."""
    if parts := of_limiter(path):
        raise SketchError(
            f"{path!r} is a limiter's folder: name {' or '.join(map(repr, parts.values()))}"
        )
    if os.path.isdir(path) or files.is_shared_file(path):
        kind, (snapshot, now) = "shared", internal.peek(path)
    else:
        try:
            kind, snapshot, now = "saved", saved.read(files.load(path)), None
        except CorruptSketchError as error:
            raise CorruptSketchError(f"{path!r}: {error}") from None
    moment = _late_in_newest_slice(snapshot) if now is None else now
    return Source(kind, internal.sketch_from(snapshot, lambda: moment), moment)


def _late_in_newest_slice(snapshot: Snapshot) -> float:
    """How far it had got is not stored. Too early a guess would make steady keys seem to rise."""
    tick = max(snapshot.tick, FIRST_TICK // 2)
    share = 0.999 if abs(tick) < 2**41 else 0.5  # which rounding cannot take into the next
    return (tick + share) * snapshot.options.slice_seconds
