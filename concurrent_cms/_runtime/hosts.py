"""Support for *hosts*: servers and task queues whose processes skip Python's fork or exit hooks.

A host's modules are used only if the application has imported that host.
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
    """Raise in an isolated subinterpreter, where background work cannot run.

    Such an interpreter has no daemon threads. Also, the file locks that elect a reporter or a
    courier belong to the whole process, so two interpreters could both be elected.
    """
    if not getattr(_thread, "daemon_threads_allowed", lambda: True)():
        raise RuntimeError(
            f"a {name} cannot run in an isolated subinterpreter. Count there into a "
            f"CountMinSketch with shared=, and make the {name} in the main interpreter"
        )


def is_uwsgi_master() -> bool:
    """Return whether this is uWSGI's master process, in which no background thread may run.

    The master forks from C with no regard for other threads, so a busy thread could hang a new
    worker.
    """
    uwsgi: Any = sys.modules.get("uwsgi")
    if not hasattr(uwsgi, "worker_id") or os.getpid() != _FIRST_PID:
        return False
    return not (uwsgi.worker_id() or uwsgi.mule_id() or getattr(uwsgi, "i_am_the_spooler", bool)())


def avoid_threaded_resolver() -> None:
    """At exit, switch this thread to gevent's blocking DNS resolver if the threaded one would fail.

    Python 3.12 starts no threads at exit, and no version can import gevent's thread pool by then.
    """
    monkey = sys.modules.get("gevent.monkey")
    if not (monkey and monkey.is_module_patched("socket")):
        return
    if sys.version_info[:2] == (3, 12) or "gevent.threadpool" not in sys.modules:
        hub = sys.modules["gevent"].get_hub()
        if hub.resolver_class.__module__ == "gevent.resolver.thread":
            hub.resolver = importlib.import_module("gevent.resolver.blocking").Resolver()


def watch(after_fork: Hook, at_exit: Hook) -> None:
    """Register the hooks with each host that has been imported so far. A repeat does nothing."""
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
    with contextlib.suppress(Exception):  # the import raises a bare one if there is no master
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
    util.register_after_fork(at_exit, register)  # a new worker drops inherited exit hooks
