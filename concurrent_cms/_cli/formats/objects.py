"""Reads lines that name their own fields: JSON objects and logfmt."""

import contextlib
import json
import re
from abc import abstractmethod
from typing import Any

from ..._model.errors import SketchError
from ..notes import Note, Reason
from .base import Context, LineFormat, Value, as_value, without_colours
from .names import Names, Path, Record

_LEAST_NUMBER_AS_NAME = 100  # such as a status or a year
_LIKE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")
_QUOTED = r'"(?:[^"\\]++|\\.)*+"'
_PAIR = re.compile(rf'(?<!\S)(?:([^\s="]++)=(?:({_QUOTED})|(\S*+))|{_QUOTED})', re.ASCII)
# What Docker Compose puts before a line: the container's name, and the time if asked.
_PREFIX = re.compile(r"\s*(?:[\w.-]+ +\| *)?(?:\d{4}-\d\d-\d\dT[\d:.]+(?:Z|[+-][\d:]+) +)?")

# The decoder's C scanner, called directly: the Python wrapper in `json.loads` would double the
# time. Numbers are kept as the text that was written.
_scan = json.JSONDecoder(parse_int=str, parse_float=str, strict=False).scan_once  # type: ignore[attr-defined]


def _at(value: Any, path: Path) -> Any:
    for step in path:
        if isinstance(value, str):
            raise TypeError
        value = value[step]
    return value


class _Objects(LineFormat):
    def __init__(self, context: Context, names: Names) -> None:
        fields = context.query.fields
        if any(isinstance(field, int) and field < _LEAST_NUMBER_AS_NAME for field in fields):
            raise SketchError("has fields with names, such as --field user, and not numbers")
        self._wanted, self._names = list(map(str, fields)), names
        self._has_sum = context.query.sum is not None
        self._exact_paths: dict[str, Path] = {}
        # The last loose match of each name, cached with the keys of the record that it was found
        # in.
        self._last_paths: dict[str, tuple[list[str], Path]] = {}

    @abstractmethod
    def record_of(self, line: str) -> Record | None: ...

    def value_of(self, line: str) -> Value:
        try:
            if (record := self.record_of(line)) is None:
                return self.unreadable(line)
            value = as_value(self._texts_of(record, line))
        except RecursionError:
            return self.unreadable(line)
        if self._names.were_misread:
            self._names.were_misread = False
            return Note(Reason.DOUBTFUL, "has the very name, so earlier ones gave another", value)
        return value

    def _texts_of(self, record: Record, line: str) -> list[str]:
        return [self._text_of(record, name, line) for name in self._wanted]

    def _text_of(self, record: Record, name: str, line: str) -> str:
        try:
            value = _at(record, path := self._exact_paths[name])
        except (LookupError, TypeError):
            if (found := self._path_to(name, record)) is None:
                return ""
            value = _at(record, path := found)
        if isinstance(value, str) or value is None:
            return value or ""
        with contextlib.suppress(ValueError):
            if isinstance(value, dict | list):  # parse again, since `_scan` made its numbers text
                value = _at(json.loads(_without_prefix(line), strict=False), path)
        return json.dumps(value, ensure_ascii=False, sort_keys=True, separators=(",", ":"))

    def _path_to(self, name: str, record: Record) -> Path | None:
        if name in self._last_paths and self._last_paths[name][0] == list(record):
            return self._last_paths[name][1]
        self._last_paths.pop(name, None)
        if (path := self._names.path_to(name, record)) is None:
            return None
        if self._names.is_exact_so_far(name):
            self._exact_paths.setdefault(name, path)
        else:
            self._exact_paths.pop(name, None)
            if len(path) == 1:
                self._last_paths[name] = list(record), path
        return path


class Json(_Objects):
    fault = "is not a JSON object"

    def record_of(self, line: str) -> Record | None:
        return json_object(line)

    def _texts_of(self, record: Record, line: str) -> list[str]:
        texts = super()._texts_of(record, line)
        if self._has_sum and _LIKE_THOUSANDS.fullmatch(texts[-1]) and f'"{texts[-1]}"' not in line:
            # A JSON number's point is always decimal. A fourth place keeps it from being read as
            # thousands.
            texts[-1] += "0"
        return texts

    def read(self, lines: list[str], is_last: bool) -> list[Value]:
        if len(self._wanted) > 1 or self._has_sum:
            return super().read(lines, is_last)
        # Fast path for one field: no Python function is called for a line that has it as expected.
        values, in_full = list[Value](), super().read
        path = self._exact_paths.get(self._wanted[0])
        for line in lines:
            if path:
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
            path = self._exact_paths.get(self._wanted[0])
        return values


class Logfmt(_Objects):
    fault = "has no name=value, or has an unclosed quote"

    def record_of(self, line: str) -> Record | None:
        return None if "{" in line and json_object(line) is not None else logfmt_pairs(line)


def _without_prefix(line: str) -> str:
    if not line.startswith("{"):
        line = _PREFIX.sub("", without_colours(line), count=1)
    return line.strip()


def json_object(line: str) -> Record | None:
    try:
        record, end = _scan(line := _without_prefix(line), 0)
    except (ValueError, StopIteration, RecursionError):
        return None
    return record if end == len(line) and isinstance(record, dict) else None


def logfmt_pairs(line: str) -> Record | None:
    record = {}
    for name, quoted, bare in _PAIR.findall(without_colours(line)):
        if bare.startswith('"'):
            return None
        if name:
            record[name] = _unquoted(quoted) if quoted else bare
    return record or None


def has_only_pairs(line: str) -> bool:
    return not _PAIR.sub("", _without_prefix(line)).strip()


def _unquoted(quoted: str) -> str:
    try:
        return str(_scan(quoted, 0)[0])
    except ValueError:  # an escape that JSON lacks
        return re.sub(r'\\(["\\])', r"\1", quoted[1:-1])
