"""`CountMinSketch`: the native engine where it was built, and the Python engine elsewhere."""

import inspect
import os
import warnings
from typing import TYPE_CHECKING, Any, Self, cast

from .._engines.protocol import Engine, SharedEngine
from .._model.options import Clock, Options, Path
from .._model.snapshot import Snapshot
from .._system import process
from .locked_sketch import LockedSketch
from .opening import open_sketch, unopened
from .sketch import Sketch

_warnings_due: list[str] = []


class _Fallback(LockedSketch):
    """The base class where the C extension is missing. The first sketch warns about that."""

    def _use_cms_engine(self, engine: Engine) -> None:
        try:
            message = _warnings_due.pop()
        except IndexError:
            pass
        else:
            warnings.warn(message, RuntimeWarning, stacklevel=_depth_of_caller())
        super()._use_cms_engine(engine)


def _depth_of_caller() -> int:
    """Return the stack level of the user's own code, whichever constructor it called."""
    depth, frame = 0, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("concurrent_cms."):
        depth, frame = depth + 1, frame.f_back
    return depth


try:
    from .._engines.native import _core
    from .._engines.native.engine import NativeEngine
except ImportError as error:
    _warnings_due.append(
        f"concurrent_cms has no C extension ({error}), so CountMinSketch is running on the "
        f"much slower Python engine. {process.HOW_TO_GET_THE_EXTENSION}"
    )

HAS_EXTENSION = not _warnings_due

if TYPE_CHECKING or HAS_EXTENSION:

    class _Base(_core.KeyMethods, Sketch):
        """Supplies the per-key methods in C, since a Python call would double their cost."""

        def _make_cms_engine(
            self, options: Options | None, clock: Clock | None, shared: Path | None, mode: int
        ) -> Engine:
            if shared is not None:
                return NativeEngine.shared(shared, options, clock, mode)
            assert options is not None
            return NativeEngine.private(options, clock)

        def _use_cms_engine(self, engine: Any) -> None:
            _core.bind(self, engine, type(self) is not CountMinSketch)
            super()._use_cms_engine(engine)

else:
    _Base = _Fallback


class CountMinSketch(_Base):
    """Counts events by key in fixed memory. Threads, signal handlers and processes can share it.

    An estimate is never too low. With probability `1 - delta`, it is too high by at most
    `error_bound`.

    >>> hits = CountMinSketch(counter_bits="auto")
    >>> hits.add("/login")
    1
    >>> hits["/login"], hits["/logout"]
    (1, 0)
    """

    __module__ = "concurrent_cms"

    @classmethod
    def attach(cls, path: Path, *, clock: Clock | None = None) -> Self:
        """Open the existing shared sketch in a file or a folder, with the options stored there."""
        return open_sketch(unopened(cls, {}), None, clock, shared=os.fspath(path))


if HAS_EXTENSION:
    _core.adopt_methods(CountMinSketch, _core.KeyMethods)


def sketch_with(
    options: Options, clock: Clock | None, *, shared: Path | None = None, mode: int = 0
) -> CountMinSketch:
    """Make a `CountMinSketch` from options that have already been validated."""
    return open_sketch(unopened(CountMinSketch, {}), options, clock, shared=shared, mode=mode)


def sketch_from(snapshot: Snapshot, clock: Clock | None) -> CountMinSketch:
    return open_sketch(unopened(CountMinSketch, {}), snapshot.options, clock, contents=snapshot)


def shared_engine_of(shared: CountMinSketch) -> SharedEngine:
    """Return the engine of a sketch that the caller knows to be in a shared file."""
    return cast(SharedEngine, shared._cms_engine)
