"""`Reporter`: drains a sketch on a schedule, and passes the counts to a callback.

The processes that report one shared sketch elect a single reporter through a `Role`, a file lock.
"""

import contextlib
import errno
import inspect
import logging
import os
from collections.abc import Callable
from datetime import timedelta
from typing import Generic, Self

from .._engines.protocol import Engine
from .._model.checks import as_seconds, check_callable, wrong_type
from .._runtime.background import Background, Jobs
from .._runtime.greenlets import current_greenlet
from .._runtime.hosts import is_uwsgi_master, refuse_isolated_interpreter
from .._storage.roles import Role
from .opening import blank_like
from .periods import Periods
from .readable import engine_of, with_period
from .sketch import AnySketch, Sketch

logger = logging.getLogger("concurrent_cms")

_NOT_ASYNC = "callback must be a plain function, not an async one: its thread has no event loop"
_TRANSIENT_ERRORS = errno.EMFILE, errno.ENFILE, errno.ENOLCK


class Reporter(Generic[AnySketch]):
    """Every `interval` seconds, empties `sketch` and passes a snapshot of its counts to `callback`.

    The reporter runs in its own thread, from `start` to `stop` or during a `with` block. Each
    snapshot is a private sketch, whose `period` is the time that it covers. If the callback raises,
    the error is logged and those counts are included in the next snapshot. A forked child reports
    its own counts. If several processes have reporters for one shared sketch, only one process at a
    time reports it.
    """

    __module__ = "concurrent_cms"

    def __init__(
        self,
        sketch: AnySketch,
        callback: Callable[[AnySketch], object],
        interval: float | timedelta,
    ) -> None:
        refuse_isolated_interpreter("Reporter")
        if not isinstance(sketch, Sketch):
            raise wrong_type("sketch", "a CountMinSketch or a LockedSketch", sketch)
        check_callable(callback, "callback")
        if inspect.iscoroutinefunction(callback):
            raise TypeError(_NOT_ASYNC)
        self._sketch, self._callback = sketch, callback
        self._unreported: list[Engine] = []  # counts of failed reports, to be put back
        self._role = None
        if (path := sketch._cms_engine.path) is not None:
            self._role = Role(f"{os.path.realpath(path)}.reporter", path, whole_process=True)
        jobs = Jobs(
            scheduled=self._report_if_ours,
            flush=self._flush,
            forget_parent=self._forget_parent,
            before_thread=self._take_role,
            after_thread=self._put_back_or_log,
            finish=self._finish,
            before_waiting=sketch._cms_engine.check_not_held,
        )
        seconds = as_seconds(interval, "interval")
        self._periods = Periods(sketch._cms_engine, self._role, seconds)
        self._background = Background(
            "concurrent-cms-reporter", seconds, jobs, shared=path is not None
        )

    def start(self) -> Self:
        """Start the thread, unless it is running, and return this reporter."""
        self._periods.begin()
        self._background.start()
        return self

    def stop(self) -> None:
        """Report any remaining counts, and end the thread. Python's normal exit does this too."""
        self._background.stop()

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *exception: object) -> None:
        self.stop()

    def _take_role(self) -> bool:
        """Return whether this process should report. Only one at a time reports a shared file."""
        try:
            return (role := self._role) is None or role.try_take(self)
        except OSError as error:
            if error.errno in _TRANSIENT_ERRORS:
                return False
            logger.warning("every process will report this shared sketch, not just one: %s", error)
            self._role = None
            return True

    def _give_up_role(self) -> None:
        if (role := self._role) is not None:
            role.give_up(self)

    def _report_if_ours(self) -> None:
        if self._take_role():
            self._report()
        else:
            self._periods.restart()
        # uWSGI's master has no thread to make later reports, so it leaves the role to a worker.
        if is_uwsgi_master():
            self._give_up_role()

    def _report(self) -> None:
        unreported = self._unreported
        try:
            self._put_back()  # so that earlier counts go out with these
            self._hand_over(blank_like(self._sketch), unreported)
        except BaseException as error:
            # A signal handler can run in any greenlet, so there a `SystemExit` may be the
            # application's own.
            is_exit = isinstance(error, SystemExit) and current_greenlet() is not None
            if is_exit or isinstance(error, KeyboardInterrupt):
                raise
            if unreported is not self._unreported:  # a forked child, in its parent's report
                return
            logger.exception("a report failed; its counts are kept")
            if self._sketch._cms_engine.path is not None:  # in the file, the counts survive a kill
                self._put_back_or_log()

    def _hand_over(self, counts: AnySketch, unreported: list[Engine]) -> None:
        period = None
        try:
            if type(self._sketch).drain is Sketch.drain:
                engine_of(self._sketch).copy_to(engine_of(counts), True)
            else:
                counts = self._sketch.drain()
            period = self._periods.close()
            # A copy, so that a callback which changes its snapshot and then fails loses nothing.
            snapshot = with_period(counts.copy(), period)
            if inspect.iscoroutine(result := self._callback(snapshot)):
                result.close()
                raise TypeError(_NOT_ASYNC)
        except BaseException:
            unreported.append(counts._cms_engine)
            if period is not None and unreported is self._unreported:
                self._periods.reopen(period)
            raise

    def _put_back(self) -> None:
        """Return the counts of failed reports to the sketch.

        `take_back` empties its argument, so this is safe to interrupt and repeat.
        """
        for counts in self._unreported[:]:
            self._sketch._cms_engine.take_back(counts)
            with contextlib.suppress(ValueError):
                self._unreported.remove(counts)

    def _put_back_or_log(self) -> None:
        try:
            self._put_back()
        except Exception:
            logger.exception("an error came up while unreported counts went back into the sketch")

    def _flush(self) -> None:
        try:
            if self._unreported or not self._sketch.is_empty:
                self._report_if_ours()
            self._put_back_or_log()
        except Exception as error:
            logger.warning("there was no last report: %s", error)

    def _finish(self) -> None:
        try:
            self._flush()
        finally:
            self._put_back_or_log()  # again, in case Ctrl-C interrupted the attempt in `_flush`
            self._give_up_role()

    def _forget_parent(self) -> None:
        self._unreported = []
        self._periods.restart()
        # The parent reports a private sketch's inherited counts. A shared sketch's counts belong to
        # whichever process drains them.
        if self._sketch._cms_engine.path is None:
            self._sketch.reset()
