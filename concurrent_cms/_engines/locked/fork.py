"""Keeps every `LockedSketch` consistent, and its lock usable, across `os.fork`.

A child inherits only the thread that forked. If another thread were in the middle of a call, the
child would get half of an update, and a lock that nobody will release. So the forking thread first
pauses the other threads' calls on every sketch, and the child then abandons each inherited lock.

Importing this module registers the fork hooks. As in guard.py, a signal handler can run at any call
or loop, so clean-ups restore their state before they call anything.
"""

import contextlib
import threading
import weakref
from collections.abc import Iterator

from ..._atomic import repairs_after_fork
from ..._system import process
from .guard import GaveUpError, Guard, ThreadHandles, alive

# How long to wait for the writer lock before checking whether an `exclusive` block has it.
_FORK_WAIT_SECONDS = 0.2

_this_thread = threading.local()
_guards: "weakref.WeakValueDictionary[int, Guard]" = weakref.WeakValueDictionary()


def protect_across_forks(guard: Guard) -> None:
    _guards[id(guard)] = guard


@contextlib.contextmanager
def _others_paused(handles: ThreadHandles) -> Iterator[None]:
    """Wait until no other thread is in the middle of a call, and keep it so."""
    while not (handles.busy or handles.is_owner):
        with contextlib.suppress(GaveUpError), handles.writer_held(_FORK_WAIT_SECONDS):
            yield
            return
        # An `exclusive` block may last any time, and may be waiting for this very fork. So wait
        # only for a gap between its calls: the block itself keeps every other thread out.
        owners_call = handles.shared.owners_call
        try:  # as `_atomic.holding` does, but around a `yield`
            handles.busy = True  # other fork hooks run meanwhile, in this thread
            owners_call.acquire()
            if handles.shared.is_owned:
                yield
                return
        finally:
            handles.busy = False
            try:  # noqa: SIM105
                owners_call.release()
            except RuntimeError:
                pass
    yield


def _forget_other_threads(handles: ThreadHandles) -> None:
    """In a forked child, abandon the inherited lock, and wait for no thread but this one."""
    handles.shared.lock.abandoned = handles.shared.lock.inherited = True
    for other in alive(handles.shared.threads):
        other.holds_lock &= other is handles
    handles.shared.renew_mutexes(is_owned=handles.is_owner)


def _before_fork() -> None:
    pauses = _this_thread.pauses = contextlib.ExitStack()
    for guard in alive(_guards):
        pauses.enter_context(_others_paused(guard.handles()))


def _after_fork() -> None:
    # uWSGI can run the child's hook without having run `_before_fork`.
    vars(_this_thread).pop("pauses", contextlib.ExitStack()).close()


def _after_fork_in_child() -> None:
    for guard in alive(_guards):
        _forget_other_threads(guard.handles())
    _after_fork()


repairs_after_fork.append(_after_fork_in_child)
process.at_fork(before=_before_fork, after_in_parent=_after_fork)
