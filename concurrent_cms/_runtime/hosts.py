"""The servers and task queues whose processes skip Python's own hooks for a fork or an exit.

None of them is imported unless the application has.
"""

import _thread
import contextlib
import functools
import importlib
import os
import sys
from collections.abc import Callable
from typing import Any

Hook = Callable[[], None]

_FIRST_PID = os.getpid()


def refuse_isolated_interpreter(name: str) -> None:
    """One has no daemon threads. And a role is the whole process's, so two could both take it."""
    if not getattr(_thread, "daemon_threads_allowed", lambda: True)():
        raise RuntimeError(
            f"a {name} cannot run in an isolated subinterpreter. Count there into a "
            f"CountMinSketch with shared=, and make the {name} in the main interpreter"
        )


def is_uwsgi_master() -> bool:
    """It forks from C with no regard for other threads, so a busy one would hang the new worker."""
    uwsgi: Any = sys.modules.get("uwsgi")
    if not hasattr(uwsgi, "worker_id") or os.getpid() != _FIRST_PID:
        return False
    return not (uwsgi.worker_id() or uwsgi.mule_id() or getattr(uwsgi, "i_am_the_spooler", bool)())


def look_up_hosts_without_threads() -> None:
    """For each thread at exit, where gevent may be unable to start its resolver's threads.

    Python 3.12 starts none by then, and no Python can still import gevent's pool of them.
    """
    monkey = sys.modules.get("gevent.monkey")
    if not (monkey and monkey.is_module_patched("socket")):
        return
    if sys.version_info[:2] == (3, 12) or "gevent.threadpool" not in sys.modules:
        hub = sys.modules["gevent"].get_hub()
        if hub.resolver_class.__module__ == "gevent.resolver.thread":
            hub.resolver = importlib.import_module("gevent.resolver.blocking").Resolver()


def watch(after_fork: Hook, at_exit: Hook) -> None:
    """Hook into those that have been imported so far. A repeat does nothing."""
    if "uwsgi" in sys.modules:
        _watch_uwsgi(after_fork)
    if hasattr(sys.modules.get("celery.signals"), "worker_process_shutdown"):
        _watch_celery(at_exit)
    if hasattr(sys.modules.get("multiprocessing.util"), "Finalize"):
        _watch_multiprocessing(at_exit)


@functools.cache
def _watch_uwsgi(after_fork: Hook) -> None:
    uwsgi: Any = sys.modules["uwsgi"]
    hooks = [after_fork, getattr(uwsgi, "post_fork_hook", None)]
    with contextlib.suppress(Exception):  # it raises a bare one where there is no master
        importlib.import_module("uwsgidecorators")  # or a later import would replace our hook
    hooks.append(getattr(uwsgi, "post_fork_hook", None))
    uwsgi.post_fork_hook = lambda: [hook() for hook in dict.fromkeys(hooks) if hook]


@functools.cache
def _watch_celery(at_exit: Hook) -> None:
    signal = sys.modules["celery.signals"].worker_process_shutdown
    signal.connect(lambda **_: at_exit(), weak=False)


@functools.cache
def _watch_multiprocessing(at_exit: Hook) -> None:
    util: Any = sys.modules["multiprocessing.util"]

    def register(_: object = None) -> None:
        if sys.modules["multiprocessing"].parent_process() is not None:
            util.Finalize(None, at_exit, exitpriority=100)

    register()
    util.register_after_fork(at_exit, register)  # a new worker forgets earlier exit hooks
