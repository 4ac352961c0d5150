"""The courier performs a sync: it sends the local counts to Redis, and fetches the fleet's.

  1. Drain the ledger's fresh counts into a *parcel*.
  2. Reserve a *ticket* from Redis, and store it in the ledger.
  3. Send the parcel with its ticket. Redis uses up the ticket as it appends the parcel to the
     log, so a repeated send does nothing. The parcel has then *landed*.
  4. Fetch the log, and publish its sum as the ledger's known counts.

The ledger records how far the parcel has got, so after a failure the next sync resumes there.
"""

import logging
import math
import os
import threading
import time
from collections.abc import Callable

from ..._api.readable import engine_of
from ..._runtime.hosts import is_uwsgi_master
from ..._runtime.loop import wait_for
from ._connection import InheritedCallError
from ._leaders import with_leaders
from ._ledger import Ledger
from ._log import Log

logger = logging.getLogger("concurrent_cms")

_TRIES_AT_A_FULL_LOG = 5
# How long uWSGI's master, which has no background thread, waits for another process's sync.
_SECONDS_IN_UWSGI_MASTER = 0.5


class Courier:
    """Syncs for one process. `stays_connected` says whether to keep the connection afterwards."""

    def __init__(self, ledger: Ledger, log: Log, stays_connected: Callable[[], bool]) -> None:
        self._ledger, self._log, self._stays_connected = ledger, log, stays_connected
        self._nonce = _new_nonce()
        self._syncing_threads: set[int] = set()

    def sync(self, is_needed: Callable[[], bool] = lambda: True) -> None:
        """Wait for any other sync of this ledger to finish, and then sync if `is_needed()`."""
        deadline = time.monotonic() + (_SECONDS_IN_UWSGI_MASTER if is_uwsgi_master() else math.inf)
        thread, holder = threading.get_ident(), object()
        if thread in self._syncing_threads:
            raise RuntimeError("a RedisSketch cannot sync or close in the middle of its sync")
        try:
            self._syncing_threads.add(thread)
            if not wait_for(lambda: self._ledger.try_to_sync(holder), deadline):
                raise TimeoutError("another process is in the middle of a sync")
            try:
                if is_needed():
                    self._sync()
            finally:
                if not self._stays_connected():
                    self._log.connection.close()
                    self._log.forget()
        finally:
            self._ledger.end_sync(holder)
            self._syncing_threads.discard(thread)

    def disconnect(self) -> None:
        """Close the connection, unless a sync is under way: that closes it when it ends."""
        if not self._syncing_threads:
            self._log.connection.close()

    def _sync(self) -> None:
        ledger = self._ledger
        try:
            # A parcel that an earlier sync left unfinished goes first, as the ledger holds only
            # one.
            if has_parcel := ledger.parcel() is not None:
                self._exchange()
            if not ledger.fresh.is_empty:
                ledger.make_parcel()
                self._exchange()
            elif not has_parcel:
                self._fetch()
        except InheritedCallError:
            raise
        except Exception as error:
            ledger.last_error = error
            raise
        ledger.last_error = None

    def _exchange(self) -> None:
        for _ in range(_TRIES_AT_A_FULL_LOG):
            has_landed = self._deliver()
            self._fetch()  # this also tries to compact a full log
            if has_landed:
                return
            if self._log.cannot_compact:
                break
        raise self._log.connection.library.RedisError(
            f"the log of {self._log.key!r} is full, and is not being compacted"
        )

    def _deliver(self) -> bool:
        """Send the parcel until it has landed. Returns False if the log is full."""
        ledger = self._ledger
        while (parcel := ledger.parcel()) is not None and not ledger.has_landed:
            if (ticket := ledger.ticket) is None:
                ticket = self._log.reserve(self._nonce)
                # Renew the nonce before storing the ticket: a reused nonce could give two parcels
                # the same ticket.
                self._nonce = _new_nonce()
                ledger.ticket = ticket
            contents = with_leaders(engine_of(parcel).snapshot(is_busy=False), ledger.undrained)
            outcome = self._log.send(ticket, contents)
            if outcome == "full":
                return False
            if outcome == "ok":
                ledger.has_landed = True
            else:
                logger.warning("Redis has forgotten a send to %r; sending it again", self._log.key)
                ledger.ticket = None
        return True

    def _fetch(self) -> None:
        ledger, asked_at = self._ledger, time.monotonic()
        reply, has_lost_data = self._log.fetch(ledger.known_id())
        # The first of the earlier sketches has the known counts. If it is empty, nothing was lost.
        if has_lost_data and not all(layer.is_empty for layer in (ledger.earlier() or ())[:1]):
            logger.warning(
                "Redis has lost counts that had landed in %r, as after a failover, a restart with "
                "no persistence, or the key's deletion",
                self._log.key,
            )
            if ledger.undrained is not None:  # its top keys would be ones that the fleet has lost
                ledger.undrained.reset()
        if reply.ids[-1] != ledger.known_id() or ledger.parcel() is not None:
            ledger.publish(reply.ids[-1], self._log.contents())
        ledger.note_fetch(time.monotonic() - asked_at)
        self._log.compact_if_due(reply)


def _new_nonce() -> bytes:
    return os.urandom(8).hex().encode()
