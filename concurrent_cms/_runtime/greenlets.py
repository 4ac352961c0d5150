"""Greenlets, which unlike threads live on in a forked child. The module is never imported here."""

import _thread
import sys
from typing import Any


def current_greenlet() -> Any:
    """None in a real thread."""
    getcurrent = getattr(sys.modules.get("greenlet"), "getcurrent", None)
    return getcurrent() if getcurrent and getcurrent().parent is not None else None


class Ending:
    """Raises `GreenletExit` in a waiting greenlet before it takes another step. It never yields.

    The hub may already be about to resume it, ahead of any throw that we could schedule, and one
    step is enough to take a reply from the parent's socket. Only a tracer runs sooner.
    """

    def __init__(self, greenlet: Any) -> None:
        self._module, self._greenlet = sys.modules["greenlet"], greenlet
        self._earlier_tracer = self._tracer_to_restore = self._module.settrace(self._trace)
        _thread.start_new_thread(self._wake, ())

    def _wake(self) -> None:
        if self._greenlet is not None:
            self._greenlet.throw()

    def _trace(self, event: str, origin_and_target: tuple[Any, Any]) -> None:
        if self._earlier_tracer:
            self._earlier_tracer(event, origin_and_target)
        if origin_and_target[1] is self._greenlet:
            self._greenlet = None
            if (tracer := self._module.gettrace()) != self._trace:
                self._tracer_to_restore = tracer  # a later one, which calls ours
            raise self._module.GreenletExit

    def restore_tracer(self) -> None:
        """For the greenlet to call as it ends, since a tracer that raises is dropped."""
        self._module.settrace(self._tracer_to_restore)
