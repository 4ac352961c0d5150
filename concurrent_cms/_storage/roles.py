"""Roles: duties, such as reporting a shared sketch, that one process of a machine has at a time.

A process keeps a role until it gives the role up or dies. A role is a lock on a file, of the kind
that a forked child never inherits. Closing any descriptor of the file could drop such a lock, so a
process opens the file only once, in its `_Claim`. The file is empty unless a holder has written a
*note*: a few bytes of state for the next holder.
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
    """This process's lock on a role's file, and the objects that hold the role through it."""

    descriptor: int | None = None

    def __init__(self, first: object) -> None:
        self.holders = {first}


class Role:
    """The role whose lock file is `path`, created with the permissions and owner of file `model`.

    With `whole_process`, several holders in one process may have the role together.
    """

    def __init__(self, path: str, model: str, *, whole_process: bool = False) -> None:
        self._path, self._model = os.path.realpath(path), model
        self._whole_process = whole_process

    def try_take(self, holder: object) -> bool:
        """Take the role for `holder` without waiting. Return True if `holder` then has it."""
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
