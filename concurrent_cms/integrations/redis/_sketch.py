"""`RedisSketch`: decides when to sync with Redis, and which process does so.

The counts wait in a local *ledger* (_ledger.py), and a `Courier` (_courier.py) performs each sync.
With `shared=`, a machine's workers have one ledger, and only the worker that holds the courier's
role, a file lock, syncs on schedule.
"""

import logging
import math
import time
from datetime import timedelta
from typing import Any, Self

from ..._api.count_min_sketch import CountMinSketch
from ..._api.readable import options_of
from ..._model.checks import as_seconds
from ..._model.errors import SketchError
from ..._runtime.background import NETWORK_SECONDS, Background, Jobs, notice_fork
from ..._runtime.hosts import is_uwsgi_master, refuse_isolated_interpreter
from ..._runtime.loop import wait_for
from ..._storage.folders import as_folder
from ._connection import Client, Connection, InheritedCallError, connector_for, library_of
from ._counts import LocalCounts
from ._courier import Courier
from ._ledger import PrivateLedger
from ._log import key_of, reason
from ._shared_ledger import SharedLedger
from ._version1 import WholeLog
from ._version2 import SlicedLog

logger = logging.getLogger("concurrent_cms")

# The constructor promises to wait at most 2 seconds.
_FIRST_SYNC_SECONDS = 1.9


class RedisSketch(LocalCounts):
    """A sketch that all processes with the same Redis, `name` and options count into.

    Adds stay on this machine, and a thread exchanges them with Redis every `interval` seconds, over
    a connection of its own with the settings of `client`. Answers are the fleet's counts at the
    last sync, plus those added here since. Only the constructor, `sync` and `close` wait for Redis.

    The options are those of `CountMinSketch`. With `shared=`, a folder, the workers of a machine
    count together and one of them syncs for all, so no count is lost when a worker is killed.
    """

    __module__ = "concurrent_cms.integrations.redis"

    def __init__(
        self, client: Client, name: str, interval: float | timedelta = 1.0, **sketch_options: Any
    ) -> None:
        refuse_isolated_interpreter("RedisSketch")
        if isinstance(seed := sketch_options.get("seed"), str) and seed == "random":
            raise SketchError('seed cannot be "random" for a RedisSketch: hosts need the same one')
        shared, seconds = sketch_options.pop("shared", None), as_seconds(interval, "interval")
        template = CountMinSketch(**sketch_options)
        self._library = library_of(client)
        self._connect = connector_for(client, self._library)
        self._key = key_of(name, options_of(template))
        if shared is None:
            self._role = None
            super().__init__(PrivateLedger(template))
        else:
            mode = sketch_options.get("mode", 0o600)
            ledger = SharedLedger(
                template, as_folder(shared), self._key, mode, self._library.RedisError
            )
            super().__init__(ledger)
            self._role = ledger.courier_role
        self._running, self._is_failing = True, False
        # A forked child keeps its parent's couriers alive, so that no finalizer runs on them.
        self._couriers: list[Courier] = []
        self._new_courier()
        jobs = Jobs(
            scheduled=self._sync_on_schedule,
            flush=self._send_or_log,
            forget_parent=self._forget_parent,
            after_thread=self._stop_syncing,
            finish=self._stop_syncing,
        )
        self._background = Background(
            "concurrent-cms-redis", seconds, jobs, shared=shared is not None, network=True
        )
        self._background.start()
        self._sync_first()

    def _cms_identity(self) -> object:
        return self._key

    def _new_courier(self) -> None:
        options, clock = self._cms_engine.options, self._cms_engine.clock
        where = Connection(self._connect, self._library), self._key, options, clock
        log = WholeLog(*where) if options.version == 1 else SlicedLog(*where, self._ledger.leaders)
        self._courier = Courier(self._ledger, log, stays_connected=self._stays_connected)
        self._couriers.append(self._courier)

    def _forget_parent(self) -> None:
        self._ledger.forget_parent()
        self._new_courier()

    def _stays_connected(self) -> bool:
        is_courier = self._role is None or self._role.is_held_by(self)
        return self._running and is_courier and not is_uwsgi_master()

    def _try_to_be_courier(self) -> bool:
        return self._role is None or (not is_uwsgi_master() and self._role.try_take(self))

    def _stop_syncing(self) -> None:
        self._running = False
        if self._role is not None:
            self._role.give_up(self)
        self._courier.disconnect()

    def _sync_first(self) -> None:
        """The constructor's sync. It raises for wrong options, but only warns of an outage."""
        deadline, errors = time.monotonic() + _FIRST_SYNC_SECONDS, list[SketchError]()

        def sync() -> None:
            try:
                is_courier = self._try_to_be_courier()
                if is_courier or self.staleness == math.inf:
                    self._courier.sync(lambda: is_courier or self.staleness == math.inf)
            except Exception as error:
                if isinstance(error, SketchError) and time.monotonic() < deadline:
                    errors.append(error)
                else:
                    self._warn(error)

        if not wait_for(self._background.submit(sync), deadline):
            self._warn(TimeoutError("no answer yet; starting without the fleet's counts"))
        if errors:
            self._background.stop()
            raise errors[0]

    @property
    def staleness(self) -> float:
        """Seconds since the fleet's counts were fetched. Infinite if they never were."""
        return self._ledger.staleness()

    @property
    def last_error(self) -> Exception | None:
        """Why the latest sync failed, or None if it did not."""
        return self._ledger.last_error

    def sync(self) -> None:
        """Send what is new and fetch the fleet's counts, now. If it raises, nothing is lost."""
        self._background.call(lambda: self._courier.sync())  # a fork may replace `_courier`

    def close(self) -> None:
        """Send the rest and stop the thread. If the sending raises, the thread goes on trying.

        With `shared=`, it tries for 5 seconds and does not raise: the rest is safe in the folder.
        """
        notice_fork()
        self._closed, deadline = True, time.monotonic() + NETWORK_SECONDS
        if self._role is None:
            self._background.call(lambda: self._courier.sync(self._ledger.has_unsent))
        elif self._running:
            wait_for(self._background.submit(self._send_or_log), deadline)
        self._background.stop(deadline)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _sync_on_schedule(self) -> None:
        try:
            if not self._try_to_be_courier():
                return
            self._courier.sync()
        except Exception as error:
            self._warn(error)
        else:
            if self._is_failing:
                logger.info("%r is syncing again", self._key)
            self._is_failing = False

    def _send_or_log(self) -> None:
        try:
            if self._ledger.has_unsent():
                self._courier.sync(self._ledger.has_unsent)
        except Exception as error:
            level = logging.ERROR if self._role is None else logging.WARNING
            logger.log(level, "cannot flush %r, so counts are unsent: %s", self._key, reason(error))

    def _warn(self, error: Exception) -> None:
        if isinstance(error, InheritedCallError):
            return
        if not self._is_failing:
            logger.warning("cannot sync %r, so counts are kept here: %s", self._key, reason(error))
        self._is_failing = True
