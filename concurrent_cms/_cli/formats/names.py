"""Matches the requested field names to those of JSON and logfmt records.

A record may spell a name loosely, as `userId` for `user_id`. If a closer spelling later shows that
the loose one was another field, the count starts again.
"""

from collections import defaultdict
from collections.abc import Iterator
from enum import IntEnum
from typing import Any

from ..._model.errors import SketchError
from ..query import folded, unknown_name
from .base import Context

Record = dict[str, Any]
Path = tuple[str | int, ...]

_MOST_NAMES, _DEEPEST_LISTED = 1000, 4


class _Distance(IntEnum):
    """How far a spelling is from a name. `EDGES` differs in a leading or trailing underscore."""

    EXACT, CASE, SPACING, EDGES = range(4)  # `_id` is seldom a spelling of `id`


class Names:
    """Tracks each name's spellings. A name is unknown only if no record of any input has it."""

    def __init__(self, context: Context) -> None:
        self._start_again = context.start_again
        self._unmet = dict.fromkeys(map(str, context.query.fields))
        self._found: dict[str, None] = {}
        self._counted = defaultdict[str, set[str]](set)  # loose spellings that were counted
        self._ruled_out = defaultdict[str, set[str]](set)
        self._closest: dict[str, _Distance] = {}
        # set if a counted spelling was ruled out, too late to start again
        self.were_misread = False

    def is_exact_so_far(self, name: str) -> bool:
        return self._closest.get(name) is _Distance.EXACT and not self._counted[name]

    def path_to(self, name: str, record: Record) -> Path | None:
        """The keys and indexes that lead to `name` in `record`, or None if it has no such field.

        A spelling that appears in the same record as a closer one is ruled out, as a different
        field.
        """
        paths = {
            ".".join(map(str, path)): path for path in [*_paths(record, name.split("."))][::-1]
        }
        if not paths:
            if self._unmet:
                self._note(record)
            return None
        best = min(reversed(paths), key=lambda one: _distance(one, name))
        distance, counted = _distance(best, name), self._counted[name]
        closest = self._closest[name] = min(self._closest.get(name, distance), distance)
        others = {one for one in paths if _distance(one, name) > distance}
        if closest < _Distance.EDGES:
            others |= {one for one in (best, *counted) if _distance(one, name) is _Distance.EDGES}
        if len(self._ruled_out[name]) < _MOST_NAMES or others & counted:
            self._ruled_out[name] |= others
        if others & counted:
            counted -= others
            self._start_again()
            self.were_misread = True
        if best in others or best in self._ruled_out[name]:
            return None
        if distance and len(counted) < _MOST_NAMES:
            counted.add(best)
        self._unmet.pop(name, None)
        return paths[best]

    def _note(self, record: Record, prefix: str = "") -> None:
        for name, value in record.items():
            if isinstance(value, dict) and value and prefix.count(".") < _DEEPEST_LISTED:
                self._note(value, f"{prefix}{name}.")
            elif len(self._found) < _MOST_NAMES:
                self._found[f"{prefix}{name}"[:100]] = None

    def check(self) -> None:
        if self._unmet and self._found:
            raise SketchError(f"the input {unknown_name(next(iter(self._unmet)), self._found)}")


def _distance(spelling: str, name: str) -> _Distance:
    if spelling.casefold() == name.casefold():
        return _Distance.EXACT if spelling == name else _Distance.CASE
    edges = [
        [(part[:1] == "_", part[-1:] == "_") for part in one.split(".")] for one in (spelling, name)
    ]
    return _Distance.SPACING if edges[0] == edges[1] else _Distance.EDGES


def _paths(value: Any, parts: list[str]) -> Iterator[Path]:
    """Every path that loosely matches `parts`. A dot may be within a name, or lead a level down."""
    if not parts:
        yield ()
    if isinstance(value, list):
        value = dict(enumerate(value))
    for length in range(len(parts), 0, -1) if isinstance(value, dict) else ():
        name = folded(".".join(parts[:length]))
        for key in [key for key in value if folded(str(key)) == name]:
            yield from ((key, *rest) for rest in _paths(value[key], parts[length:]))
