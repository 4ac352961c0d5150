"""Detecting and ending greenlets, which unlike threads live on in a forked child.

The `greenlet` module is used only if the application has imported it.
"""

import _thread
import sys
from typing import Any


def current_greenlet() -> Any:
    """Return the running greenlet, or None in a plain thread or its main greenlet."""
    getcurrent = getattr(sys.modules.get("greenlet"), "getcurrent", None)
    return getcurrent() if getcurrent and getcurrent().parent is not None else None


class GreenletKiller:
    """Raises `GreenletExit` in a suspended greenlet before it runs any more code, without yielding.

    The hub may be about to resume the greenlet, ahead of any `throw` that we could schedule, and
    the greenlet could then read a reply from the parent's socket. Only a trace function runs
    sooner, so the exception is raised from one.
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
                self._tracer_to_restore = tracer  # installed after ours, and chained to it
            raise self._module.GreenletExit

    def restore_tracer(self) -> None:
        """Reinstall the application's tracer, since `greenlet` removes a tracer that raises.

        The killed greenlet calls this as it ends.
        """
        self._module.settrace(self._tracer_to_restore)
