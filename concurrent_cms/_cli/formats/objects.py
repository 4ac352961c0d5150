"""Lines that name their own fields: JSON objects and logfmt."""

import contextlib
import json
import re
from abc import abstractmethod
from typing import Any

from ..._model.errors import SketchError
from ..query import Query, folded, unknown_name
from .base import UNREADABLE, LineFormat, Value, as_value

Record = dict[str, Any]
Path = tuple[str | int, ...]

_MOST_NAMES, _DEEPEST_LISTED = 1000, 4
_QUOTED = r'"(?:[^"\\]++|\\.)*+"'
_PAIR = re.compile(rf'(?<!\S)(?:([^\s="]++)=(?:({_QUOTED})|(\S*+))|{_QUOTED})')


# `json.loads` would spend as long in its own Python as in this. Numbers stay as they were spelled.
_scan = json.JSONDecoder(parse_int=str, parse_float=str, strict=False).scan_once  # type: ignore[attr-defined]


class Names:
    """Records differ, so a name is known to be wrong only when all the inputs have ended."""

    def __init__(self, query: Query) -> None:
        self.unmet, self._found = dict.fromkeys(query.names), dict[str, None]()

    def note(self, record: Record, prefix: str = "") -> None:
        for name, value in record.items():
            if isinstance(value, dict) and value and prefix.count(".") < _DEEPEST_LISTED:
                self.note(value, f"{prefix}{name}.")
            elif len(self._found) < _MOST_NAMES:
                self._found[f"{prefix}{name}"[:100]] = None

    def check(self) -> None:
        if self.unmet and self._found:
            raise SketchError(f"the input {unknown_name(next(iter(self.unmet)), self._found)}")


def _path_to(value: Any, parts: list[str]) -> Path | None:
    """A dot may be part of a name, as well as lead into an object or an array."""
    if not parts:
        return ()
    if isinstance(value, list):
        value = dict(enumerate(value))
    for length in range(len(parts), 0, -1) if isinstance(value, dict) else ():
        name = ".".join(parts[:length])
        alike = [name] if name in value else [k for k in value if folded(str(k)) == folded(name)]
        for key in alike:
            if (rest := _path_to(value[key], parts[length:])) is not None:
                return key, *rest
    return None


def _at(value: Any, path: Path) -> Any:
    for step in path:
        if isinstance(value, str):
            raise TypeError
        value = value[step]
    return value


class _Objects(LineFormat):
    def __init__(self, query: Query, names: Names) -> None:
        if len(query.names) < len(query.fields):
            raise SketchError("has fields with names, such as --field user, and not numbers")
        self._wanted, self._names = query.names, names
        self._paths: dict[str, Path] = {}  # how the first record with each name spelled it

    @abstractmethod
    def record_of(self, line: str) -> Record | None: ...

    def value_of(self, line: str) -> Value:
        try:
            if (record := self.record_of(line)) is None:
                return UNREADABLE
            return as_value([self._text_of(record, name, line) for name in self._wanted])
        except RecursionError:
            return UNREADABLE

    def _text_of(self, record: Record, name: str, line: str) -> str:
        try:
            value = _at(record, path := self._paths[name])
        except (LookupError, TypeError):
            if (found := _path_to(record, name.split("."))) is None:
                if self._names.unmet:
                    self._names.note(record)
                return ""
            self._paths.setdefault(name, path := found)
            self._names.unmet.pop(name, None)
            value = _at(record, path)
        if isinstance(value, str) or value is None:
            return value or ""
        with contextlib.suppress(ValueError):
            if isinstance(value, dict | list):  # whose numbers have become text
                value = _at(json.loads(line, strict=False), path)
        return json.dumps(value, ensure_ascii=False, sort_keys=True, separators=(",", ":"))


class Json(_Objects):
    fault = "is not a JSON object"

    def record_of(self, line: str) -> Record | None:
        return json_object(line)

    def read(self, lines: list[str], is_last: bool) -> list[Value]:
        if len(self._wanted) > 1 or not (path := self._paths.get(self._wanted[0])):
            return super().read(lines, is_last)
        # The usual case, with no call in Python for a line that has just what is expected.
        values, in_full = list[Value](), super().read
        for line in lines:
            try:
                value, end = _scan(line, 0)
                for step in path:
                    value = value[step] if type(value) is not str else None
                if end == len(line) and type(value) is str:
                    values.append(value)
                    continue
            except (LookupError, TypeError, ValueError, StopIteration, RecursionError):
                pass
            values += in_full([line], is_last)
        return values


class Logfmt(_Objects):
    fault = "has no name=value, or has an unclosed quote"

    def record_of(self, line: str) -> Record | None:
        return logfmt_pairs(line)


def json_object(line: str) -> Record | None:
    try:
        record, end = _scan(line := line.strip(), 0)
    except (ValueError, StopIteration, RecursionError):
        return None
    return record if end == len(line) and isinstance(record, dict) else None


def logfmt_pairs(line: str) -> Record | None:
    record = {}
    for name, quoted, bare in _PAIR.findall(line):
        if bare.startswith('"'):
            return None
        if name:
            record[name] = _unquoted(quoted) if quoted else bare
    return record or None


def _unquoted(quoted: str) -> str:
    try:
        return str(_scan(quoted, 0)[0])
    except ValueError:  # an escape that JSON lacks
        return re.sub(r'\\(["\\])', r"\1", quoted[1:-1])
