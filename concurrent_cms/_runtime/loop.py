"""One thread's life: a job on a schedule, and errands that other threads ask for.

Under gevent or eventlet the thread is a greenlet, and a server may patch them in after it has
started. So waiting for the thread is done by sleeping, which works in any mixture of the two kinds.
"""

import _thread
import contextlib
import contextvars
import inspect
import logging
import math
import threading
import time
from collections.abc import Callable
from typing import Any

from .greenlets import Ending, current_greenlet

logger = logging.getLogger("concurrent_cms")

Job = Callable[[], object]

_SECONDS_TO_BEGIN = 1.0


def wait_for(condition: Callable[[], object], deadline: float = math.inf) -> bool:
    """False if `time.monotonic()` reached the deadline first."""
    pause = 0.0001
    while not condition():
        if time.monotonic() >= deadline:
            return False
        time.sleep(pause)
        pause = min(2 * pause, 0.002)
    return True


class Errand:
    done = False


class _Thread(threading.Thread):
    def _delete(self) -> None:
        """`threading` finds an ending thread by its ident, which a patch may have changed."""
        with contextlib.suppress(KeyError):
            super()._delete()  # type: ignore[misc]


class Loop:
    """`first` and `last` run in the thread, as it starts and ends. A job's error is logged."""

    def __init__(self, name: str, interval: float, first: Job, job: Job, last: Job) -> None:
        self._interval, self._first, self._job, self._last = interval, first, job, last
        # A daemon, or the interpreter would wait for it before running the exit hook that stops it.
        # With no GIL, it would by default run in the context of the request that started it.
        run = contextvars.Context().run
        self._thread = _Thread(target=run, args=[self._run], name=name, daemon=True)
        self._errands: dict[Job, Errand] = {}
        self._bell = threading.Lock()
        self._ident: int | None = None
        self._busy_greenlet: Any = None
        self._ending: Ending | None = None
        self.started = self.stopping = self._ended = self._abandoned = False

    def start(self) -> None:
        """It never yields: in a fork hook, that would run the application's greenlets again."""
        self.started = True
        try:
            if inspect.isbuiltin(_thread.start_new_thread):
                self._thread.start()
            else:  # a `Thread` would wait for its greenlet
                _thread.start_new_thread(self._run, ())
        except RuntimeError:
            self._ended = True
            raise

    def _run(self) -> None:
        due = time.monotonic() + self._interval
        try:
            self._do(self._first)
            while not self._abandoned and (self._errands or not self.stopping):
                if self._errands:
                    errand = self._errands.pop(job := next(iter(self._errands.copy())))
                    self._do(job)
                    errand.done = True
                elif (wait := due - time.monotonic()) > 0:
                    self._bell.acquire(timeout=min(wait, threading.TIMEOUT_MAX))
                else:
                    self._do(self._job)
                    # Keeps to the grid, and drops the runs that a slow job missed.
                    due += self._interval * (1 + (time.monotonic() - due) // self._interval)
        finally:
            try:
                self._do(self._last)
            finally:
                self._ended = True

    def _do(self, job: Job) -> None:
        self._ident = threading.get_ident()  # for each job, since a patch changes it
        self._busy_greenlet = current_greenlet()
        try:
            if not self._abandoned:
                job()
        except Exception:
            if not self._abandoned:
                logger.exception("%s met an unexpected error, and goes on", self._thread.name)
        except BaseException:
            if not self._abandoned:
                raise
        self._busy_greenlet = None
        if ending := self._ending:
            self._ending = None
            ending.restore_tracer()

    def _ring(self) -> None:
        with contextlib.suppress(RuntimeError):  # it has been rung already
            self._bell.release()

    def takes_errands(self) -> bool:
        """A greenlet that was started from a passing thread never gets to run."""
        deadline = time.monotonic() + _SECONDS_TO_BEGIN
        return self.started and wait_for(lambda: self._ident, deadline) and not self._ended

    def is_current(self) -> bool:
        return self._ident == threading.get_ident() and not self._ended

    def ask(self, job: Job) -> Callable[[], bool]:
        """Returns a function that says whether there is no more to wait for."""
        errand = self._errands.setdefault(job, Errand())
        self._ring()
        return lambda: errand.done or self._ended or self._abandoned

    def stop(self) -> None:
        self.stopping = True
        self._ring()

    def join(self, deadline: float) -> None:
        if self.is_current():
            return
        if not self.takes_errands() or wait_for(lambda: self._ended, deadline):
            wait_for(lambda: not self._thread.is_alive(), time.monotonic() + 0.1)

    def abandon(self) -> None:
        """In a forked child. A thread is gone, but a greenlet would go on with its parent's job."""
        self._abandoned = True
        if self._busy_greenlet and self._busy_greenlet is not current_greenlet():
            self._ending = Ending(self._busy_greenlet)
