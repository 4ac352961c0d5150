"""A background thread that runs one job on a schedule, and tasks that other threads submit.

Under gevent or eventlet the thread is a greenlet, and a server may monkey-patch `threading` after
the thread has started. So callers wait for the thread by polling with `time.sleep`, which works in
any mixture of real threads and greenlets.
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

from .greenlets import GreenletKiller, current_greenlet

logger = logging.getLogger("concurrent_cms")

Job = Callable[[], object]

_START_TIMEOUT_SECONDS = 1.0


def wait_for(condition: Callable[[], object], deadline: float = math.inf) -> bool:
    """Poll until `condition()` is true. Return False if `time.monotonic()` reaches `deadline`."""
    pause = 0.0001
    while not condition():
        if time.monotonic() >= deadline:
            return False
        time.sleep(pause)
        pause = min(2 * pause, 0.002)
    return True


class Task:
    """The status of a job that another thread has submitted."""

    done = False


class _Thread(threading.Thread):
    def _delete(self) -> None:
        """Ignore a failed look-up of this thread's ident, which a monkey patch can change."""
        with contextlib.suppress(KeyError):
            super()._delete()  # type: ignore[misc]


class Loop:
    """A thread that runs `first`, then `job` every `interval` seconds, and `last` as it ends.

    An exception from any job is logged, and the thread goes on.
    """

    def __init__(self, name: str, interval: float, first: Job, job: Job, last: Job) -> None:
        self._interval, self._first, self._job, self._last = interval, first, job, last
        # The thread is a daemon, or the interpreter would join it before running the exit hook that
        # stops it. It gets an empty context, since with no GIL it would by default inherit the
        # context of the request that started it.
        run = contextvars.Context().run
        self._thread = _Thread(target=run, args=[self._run], name=name, daemon=True)
        self._tasks: dict[Job, Task] = {}
        # An auto-reset event: `release` signals it, and `acquire` waits for it.
        self._wake_up = threading.Lock()
        self._ident: int | None = None
        self._busy_greenlet: Any = None
        self._killer: GreenletKiller | None = None
        self.started = self.stopping = self._ended = self._abandoned = False

    def start(self) -> None:
        """Start without yielding, which in a fork hook would rerun the application's greenlets."""
        self.started = True
        try:
            if inspect.isbuiltin(_thread.start_new_thread):
                self._thread.start()
            else:  # monkey-patched, so `Thread.start` would yield to wait for the greenlet
                _thread.start_new_thread(self._run, ())
        except RuntimeError:
            self._ended = True
            raise

    def _run(self) -> None:
        due = time.monotonic() + self._interval
        try:
            self._do(self._first)
            while not self._abandoned and (self._tasks or not self.stopping):
                if self._tasks:
                    task = self._tasks.pop(job := next(iter(self._tasks.copy())))
                    self._do(job)
                    task.done = True
                elif (wait := due - time.monotonic()) > 0:
                    self._wake_up.acquire(timeout=min(wait, threading.TIMEOUT_MAX))
                else:
                    self._do(self._job)
                    # Keep to the original schedule, and skip the times that a slow job missed.
                    due += self._interval * (1 + (time.monotonic() - due) // self._interval)
        finally:
            try:
                self._do(self._last)
            finally:
                self._ended = True

    def _do(self, job: Job) -> None:
        self._ident = threading.get_ident()  # read for each job, since patching changes it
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
        if killer := self._killer:
            self._killer = None
            killer.restore_tracer()

    def _wake(self) -> None:
        with contextlib.suppress(RuntimeError):  # the event is already signalled
            self._wake_up.release()

    def accepts_tasks(self) -> bool:
        """Return whether the loop is running, after a short wait for it to begin.

        The wait has a timeout because a greenlet never runs if the thread that started it has
        ended.
        """
        deadline = time.monotonic() + _START_TIMEOUT_SECONDS
        return self.started and wait_for(lambda: self._ident, deadline) and not self._ended

    def is_current(self) -> bool:
        return self._ident == threading.get_ident() and not self._ended

    def submit(self, job: Job) -> Callable[[], bool]:
        """Submit `job` as a task, unless it is queued already.

        Returns a function that is true once the task is done, or the loop can no longer do it.
        """
        task = self._tasks.setdefault(job, Task())
        self._wake()
        return lambda: task.done or self._ended or self._abandoned

    def stop(self) -> None:
        self.stopping = True
        self._wake()

    def join(self, deadline: float) -> None:
        if self.is_current():
            return
        if not self.accepts_tasks() or wait_for(lambda: self._ended, deadline):
            wait_for(lambda: not self._thread.is_alive(), time.monotonic() + 0.1)

    def abandon(self) -> None:
        """End the parent's loop in a forked child.

        A real thread does not survive the fork, but a greenlet would go on with its parent's job.
        """
        self._abandoned = True
        if self._busy_greenlet and self._busy_greenlet is not current_greenlet():
            self._killer = GreenletKiller(self._busy_greenlet)
