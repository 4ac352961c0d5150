"""Keeps a `LockedSketch`'s lock usable when a call is interrupted, re-entered or nested.

Python code can run in the middle of any call, as a signal handler or `__del__`.

- If that code calls the same sketch, the lock would deadlock. The thread's handles are marked busy,
  so the inner call raises RuntimeError instead, or is postponed if it is an add.
- If that code raises, the lock may be left in any state, so it is abandoned and replaced.

Take care when editing: the interpreter runs such code only at calls and loops, which is why the
clean-ups below restore their state before they call anything. fork.py deals with forks.
"""

import contextlib
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable, Iterator
from typing import TypeVar, TypeVarTuple

from readerwriterlock.rwlock import Lockable

from ..._atomic import holding
from .lock import AbandonedError, Lock, LockFactory, deadline_after

# A thread that holds one sketch's lock may deadlock waiting for another's, so that wait times out.
NESTED_WAIT_SECONDS = 5.0
_REPLACEMENT_POLL_SECONDS = 0.0005
# Interruptions that postpone adds as fast as they are run would keep a call from ever returning.
_MOST_REINTERRUPTIONS = 1000

T = TypeVar("T")
Args = TypeVarTuple("Args")

_this_thread = threading.local()


class Guard:
    """One sketch's lock. Each thread takes it through its own `ThreadHandles`."""

    def __init__(self, factory: LockFactory) -> None:
        self._shared = _Shared(factory)
        self._threads = threading.local()

    def handles(self) -> "ThreadHandles":
        """The calling thread's handles, which are made on first use."""
        try:
            handles: ThreadHandles = self._threads.handles
        except AttributeError:
            thread = vars(_this_thread).setdefault("state", _ThreadState())
            handles = vars(self._threads).setdefault("handles", ThreadHandles(self._shared, thread))
        return handles


class _Shared:
    """What the threads that use one guard have in common."""

    def __init__(self, factory: LockFactory) -> None:
        self._factory, self.lock = factory, Lock(factory)
        self.threads = weakref.WeakValueDictionary[int, ThreadHandles]()
        self.renew_mutexes(is_owned=False)

    def renew_mutexes(self, *, is_owned: bool) -> None:
        self.is_owned = is_owned  # whether some thread is in an `exclusive` block
        # That thread holds this during each call in the block, so a fork can wait for a gap.
        self.owners_call = threading.RLock()
        self._replacing = threading.RLock()

    def working_lock(self, timeout: float) -> Lock:
        """The current lock. An abandoned one is replaced as soon as its last holder has left."""
        deadline = deadline_after(timeout)
        while (lock := holding(self._replacing, self._replace_if_unused)).abandoned:
            if time.monotonic() > deadline:
                raise GaveUpError
            time.sleep(_REPLACEMENT_POLL_SECONDS)
        return lock

    def _replace_if_unused(self) -> Lock:
        if self.lock.abandoned and not any(one.holds_lock for one in alive(self.threads)):
            self.lock = Lock(self._factory)
        return self.lock

    def disown(self) -> None:
        self.is_owned = False


class _ThreadState:
    def __init__(self) -> None:
        self.lock_count = 0  # how many sketches' locks the thread holds or is waiting for


class ThreadHandles:
    """One thread's access to one guard. Threads cannot share a `readerwriterlock`'s handles."""

    def __init__(self, shared: _Shared, thread: _ThreadState) -> None:
        self.busy = False  # in the middle of a call
        self.holds_lock = False  # while true, the lock must not be replaced
        self.shared, self._thread = shared, thread
        shared.threads[id(self)] = self
        self.is_owner = False  # in an `exclusive` block
        self._postponed: deque[Callable[[], object]] = deque()
        self._running_postponed = False
        self._reinterruptions = 0  # postponed calls that were themselves interrupted
        self._switch_to(shared.lock)

    def _switch_to(self, lock: Lock) -> None:
        self._lock, self._handles = lock, (lock.rwlock.gen_rlock(), lock.rwlock.gen_wlock())

    def read(self, operation: Callable[[*Args], T], *args: *Args) -> T:
        return self.run(False, operation, args)

    def write(self, operation: Callable[[*Args], T], *args: *Args) -> T:
        return self.run(True, operation, args)

    def run(self, writing: bool, operation: Callable[[*Args], T], args: tuple[*Args]) -> T:
        """Call `operation` under the lock, as the writer or as a reader."""
        if self.busy:
            raise _reentered()
        thread = self._thread
        try:
            self.busy = True
            thread.lock_count += 1
            if self.is_owner:
                return holding(self.shared.owners_call, operation, *args)
            handle = self._acquire(writing, NESTED_WAIT_SECONDS if thread.lock_count > 1 else None)
            result = operation(*args)
            try:  # noqa: SIM105 - `suppress` would cost a tenth of an add
                handle.release()
            except AbandonedError:
                pass
            return result
        except BaseException:
            self._lock.abandoned = True
            raise
        finally:
            self.holds_lock = self.is_owner
            thread.lock_count -= 1
            self.busy = False
            if self._postponed:
                self._run_postponed()

    def _acquire(self, writing: bool, timeout: float | None) -> Lockable:
        while True:
            lock, handle = self._lock, self._handles[writing]
            try:
                if not lock.abandoned:
                    if not (handle.acquire(timeout=timeout) if timeout else handle.acquire()):
                        raise GaveUpError
                    self.holds_lock = True
                    # Check again: a replacement made before the line above did not wait for us.
                    if not lock.abandoned:
                        return handle
                    self.holds_lock = False
            except AbandonedError:
                pass
            self._switch_to(self.shared.working_lock(timeout or -1))

    @contextlib.contextmanager
    def writer_held(self, timeout: float | None) -> Iterator[None]:
        """Hold the writer lock for a block of code, as `run` does for one call."""
        try:
            self.busy = True
            self._thread.lock_count += 1
            handle = self._acquire(True, timeout)
            yield
            if not self._lock.inherited:
                with contextlib.suppress(AbandonedError):
                    handle.release()
        except BaseException:
            self._lock.abandoned = True
            raise
        finally:
            self.holds_lock = False
            self._thread.lock_count -= 1
            self.busy = False
            self._run_postponed()

    @contextlib.contextmanager
    def exclusive(self) -> Iterator[None]:
        """Hold the writer lock for a block in which this thread may go on calling the sketch."""
        if self.busy:
            raise _reentered()
        if self.is_owner:
            yield
            return
        with self.writer_held(NESTED_WAIT_SECONDS if self._thread.lock_count else None):
            try:
                self.is_owner = self.shared.is_owned = True
                self.busy = False
                self._run_postponed()
                yield
                self.busy = True
                # Wait for any fork under way, which relies on this block to keep others out.
                holding(self.shared.owners_call, self.shared.disown)
            finally:
                self.busy, self.is_owner, self.shared.is_owned = True, False, False

    def check_not_held(self) -> None:
        if self.busy:
            raise _reentered()
        if self.is_owner:
            raise RuntimeError("this would wait for a thread that exclusive() is keeping out")

    def postpone(self, call: Callable[[], object]) -> None:
        """Queue a call, to be made as soon as the interrupted call ends."""
        if self._reinterruptions >= _MOST_REINTERRUPTIONS:
            raise RuntimeError("a LockedSketch is being re-entered faster than it can count")
        self._postponed.append(call)

    def _run_postponed(self) -> None:
        if self._running_postponed:  # each postponed call comes here too, and must not recurse
            return
        try:
            self._running_postponed = True
            while waiting := len(self._postponed):
                self._postponed.popleft()()
                self._reinterruptions += len(self._postponed) >= waiting
        finally:
            self._running_postponed, self._reinterruptions = False, 0


class GaveUpError(RuntimeError):
    def __init__(self) -> None:
        super().__init__(
            f"gave up on a LockedSketch's lock after {NESTED_WAIT_SECONDS:g} seconds, because this "
            "thread holds another sketch's lock and may be in a deadlock"
        )


def _reentered() -> RuntimeError:
    return RuntimeError(
        "a LockedSketch was re-entered in the middle of a call, as from a signal handler or "
        "__del__, where only add() can be used; CountMinSketch has no such limit"
    )


def alive(weak: "weakref.WeakValueDictionary[int, T]") -> list[T]:
    # `valuerefs` copies its list atomically, so other threads may be adding entries meanwhile.
    return [one for reference in weak.valuerefs() if (one := reference())]
