"""Finding a name in records that each name their own fields, and may spell it loosely."""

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
    EXACT, CASE, SPACING, EDGES = range(4)  # `_id` is seldom a spelling of `id`


class Names:
    """Records differ, so a name is known to be wrong only when all the inputs have ended."""

    def __init__(self, context: Context) -> None:
        self._start_again = context.start_again
        self._unmet = dict.fromkeys(map(str, context.query.fields))
        self._found: dict[str, None] = {}
        self._counted = defaultdict[str, set[str]](set)  # each name's loose spellings
        self._ruled_out = defaultdict[str, set[str]](set)
        self._closest: dict[str, _Distance] = {}
        self.were_misread = False  # whether spellings since ruled out have been counted

    def is_exact_so_far(self, name: str) -> bool:
        return self._closest.get(name) is _Distance.EXACT and not self._counted[name]

    def path_to(self, name: str, record: Record) -> Path | None:
        """A spelling that shares a record with a closer one is another field's."""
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
    """A dot may be part of a name, as well as lead into an object or an array."""
    if not parts:
        yield ()
    if isinstance(value, list):
        value = dict(enumerate(value))
    for length in range(len(parts), 0, -1) if isinstance(value, dict) else ():
        name = folded(".".join(parts[:length]))
        for key in [key for key in value if folded(str(key)) == name]:
            yield from ((key, *rest) for rest in _paths(value[key], parts[length:]))
