"""A role that one process of a machine has at a time, until it gives it up or dies.

It is a lock on a file, of the kind that a forked child never inherits. Closing any
descriptor of the file could drop the lock, so only the claim that holds it opens the file. That is
empty, unless a holder has left a note in it for the next.
"""

import contextlib
import errno
import os
import threading

from .._atomic import PerProcess, holding
from .._system import filesystem, locks
from .files import create_like, open_to_share

_claims: "PerProcess[dict[str, _Claim]]" = PerProcess(dict)  # by path
_changing = PerProcess(threading.RLock)


class _Claim:
    descriptor: int | None = None

    def __init__(self, first: object) -> None:
        self.holders = {first}


class Role:
    """Its file is made like the file `model`. With `whole_process`, holders in one may share it."""

    def __init__(self, path: str, model: str, *, whole_process: bool = False) -> None:
        self._path, self._model = os.path.realpath(path), model
        self._whole_process = whole_process

    def try_take(self, holder: object) -> bool:
        """True if `holder` has the role, now or already."""
        return holding(_changing.get(), self._try_take, holder, _claims.get())

    def _try_take(self, holder: object, claims: dict[str, _Claim]) -> bool:
        new = _Claim(holder)
        if (claim := claims.setdefault(self._path, new)) is not new:
            if self._whole_process and claim.descriptor is not None:
                claim.holders.add(holder)
            return holder in claim.holders and claim.descriptor is not None
        try:
            new.descriptor = self._lock()
        finally:
            if new.descriptor is None:
                del claims[self._path]
        return new.descriptor is not None

    def _lock(self) -> int | None:
        if not os.path.lexists(self._path):
            create_like(self._path, os.stat(self._model))
        with contextlib.ExitStack() as unless_locked:
            descriptor = open_to_share(self._path)
            unless_locked.callback(os.close, descriptor)
            if not locks.try_for_this_process(descriptor):
                return None
            unless_locked.pop_all()
        return descriptor

    def is_held_by(self, holder: object) -> bool:
        claim = _claims.get().get(self._path)
        return claim is not None and holder in claim.holders

    def read_note(self, size: int) -> bytes:
        return holding(_changing.get(), lambda: filesystem.read_at(self._descriptor(), size, 0))

    def write_note(self, note: bytes) -> None:
        holding(_changing.get(), lambda: filesystem.write_at(self._descriptor(), note, 0))

    def _descriptor(self) -> int:
        claim = _claims.get().get(self._path)
        if claim is None or claim.descriptor is None:
            raise OSError(errno.ENOLCK, "this process does not have the role", self._path)
        return claim.descriptor

    def give_up(self, holder: object) -> None:
        holding(_changing.get(), self._give_up, holder, _claims.get())

    def _give_up(self, holder: object, claims: dict[str, _Claim]) -> None:
        claim = claims.get(self._path)
        if claim is None or holder not in claim.holders:
            return
        claim.holders.discard(holder)
        if not claim.holders:
            descriptor, claim.descriptor = claim.descriptor, None
            try:
                if descriptor is not None:
                    locks.close_and_release(descriptor)
            finally:
                claims.pop(self._path, None)
