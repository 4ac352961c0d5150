"""One sketch for a fleet of machines, kept in plain Redis.

Adds are counted locally, in a *ledger*. At each sync a *courier* drains the new counts into a
*parcel*, appends that to a *log* in Redis, and fetches what the others have sent. A single-use
*ticket* makes the append idempotent, so each parcel *lands* in the log exactly once.

  _sketch.py                   the public class, and when it syncs
  _counts.py, _operations.py   adding to the ledger, and reading from it
  _ledger.py                   the ledger; _shared_ledger.py keeps one for a whole machine
  _courier.py                  one sync, from start to end
  _log.py, tickets.lua         the log; each format version adds a .py and a .lua file
  _leaders.py                  carrying the names of the top keys
  _connection.py               a private connection to Redis
"""

import importlib.util

from .._extras import needs_extra
from ._connection import LIBRARIES as _LIBRARIES

with needs_extra("redis", next(filter(importlib.util.find_spec, _LIBRARIES), "redis")):
    from ._sketch import RedisSketch

__all__ = ["RedisSketch"]
