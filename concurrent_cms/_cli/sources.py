"""Opens saved and shared sketches for the commands that read them, without changing them."""

import contextlib
import itertools
import os
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from .._api.count_min_sketch import CountMinSketch, shared_engine_of, sketch_from
from .._api.rate_limiter import ADMITTED, REFUSED
from .._api.readable import engine_of
from .._api.request_stats import RequestStats, path_beside
from .._model.errors import CorruptSketchError, SketchError
from .._model.options import FIRST_TICK
from .._model.row import MEASURES
from .._model.snapshot import Snapshot
from .._storage import files, saved
from .._system import process


class Source(NamedTuple):
    kind: str
    sketch: CountMinSketch  # a private copy
    moment: float  # the time at which the copy's clock is stopped


def of_limiter(path: str) -> dict[str, str]:
    """The folders of a shared limiter's two sketches, or nothing if `path` is not a limiter's."""
    return _subfolders(path, (ADMITTED, REFUSED))


def of_request_stats(path: str) -> dict[str, str]:
    return _subfolders(path, MEASURES)


def _subfolders(path: str, names: Iterable[str]) -> dict[str, str]:
    found = {name: os.path.join(path, name) for name in names}
    return found if all(map(os.path.isdir, found.values())) else {}


@contextlib.contextmanager
def request_stats(folder: str) -> Iterator[RequestStats]:
    """Open the `RequestStats` in a folder.

    A sketch that is in use is read in place, since copying it would hold up requests for longer.
    """
    with contextlib.ExitStack() as attached:

        def attach(path: str) -> CountMinSketch:
            return attached.enter_context(CountMinSketch.attach(path))

        requests, clock = attach(os.path.join(folder, "requests")), None
        if not shared_engine_of(requests).follows_wall_clock():
            clock = itertools.repeat(_late_in_newest_slice(_peek(requests))).__next__

        def open_measure(name: str) -> CountMinSketch:
            sketch = requests if name == "requests" else attach(path_beside(requests, folder, name))
            if clock is None and shared_engine_of(sketch).is_up_to_date():
                return sketch
            return sketch_from(_peek(sketch), clock)

        yield RequestStats.from_sketches(open_measure)


def check_output(path: str) -> None:
    """Raise unless a sketch can be saved at `path`. Only a sketch or an empty file is replaced."""
    if os.path.isfile(path) and os.path.getsize(path):
        read(path)
    with files.draft_beside(files.target_of(path)):
        pass


def read(path: str) -> Source:
    """Copy a sketch from a file or folder, and stop the copy's clock.

    A shared window that follows the wall clock is shown as of now, and any other as it last stood.
    """
    if parts := of_limiter(path) or of_request_stats(path):
        kind = "a limiter's folder" if ADMITTED in parts else "the folder of a RequestStats"
        raise SketchError(f"{path!r} is {kind}: name {' or '.join(map(repr, parts.values()))}")
    if os.path.isdir(path) or files.is_shared_file(path):
        with CountMinSketch.attach(path) as sketch:
            kind, snapshot = "shared", _peek(sketch)
            now = process.wall_time() if shared_engine_of(sketch).follows_wall_clock() else None
    else:
        try:
            kind, snapshot, now = "saved", saved.read(files.load(path)), None
        except CorruptSketchError as error:
            raise CorruptSketchError(f"{path!r}: {error}") from None
    moment = _late_in_newest_slice(snapshot) if now is None else now
    return Source(kind, sketch_from(snapshot, lambda: moment), moment)


def _late_in_newest_slice(snapshot: Snapshot) -> float:
    """A time near the end of the newest slice, since the time of the last write is not stored.

    Too early a guess would make steady keys seem to rise.
    """
    tick = max(snapshot.tick, FIRST_TICK // 2)
    # A huge tick leaves few bits for the fraction, and 0.999 could round into the next slice.
    share = 0.999 if abs(tick) < 2**41 else 0.5
    return (tick + share) * snapshot.options.slice_seconds


def _peek(shared: CountMinSketch) -> Snapshot:
    """A shared file's contents. Its window is not rotated, so the file stays as it is."""
    return engine_of(shared).snapshot(rotate=False)
