"""Candidates, the keys that may be among a slice's heaviest, and their exported bytes.

_engines/locked/top.py explains how they are chosen, and labels.py what is kept of each key.
"""

import struct
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple, Self

from . import labels
from .labels import LABEL_SIZE

# An export starts with the slice's floor and the number of candidates.
EXPORTED_HEAD = struct.Struct("<QI")
_RECORD_START = struct.Struct("<QHH")  # as `record_head`, up to the columns


class Candidate(NamedTuple):
    digest: int
    columns: tuple[int, ...]  # kept, because a long key cannot be hashed again from its label
    label: bytes  # the encoded key, or what fits of it
    forms: bytes
    truncated: bool

    @classmethod
    def of(cls, digest: int, columns: tuple[int, ...], key: bytes, forms: bytes) -> Self:
        return cls(digest, columns, *labels.label_of(key, forms), len(key) > LABEL_SIZE)

    @property
    def key_size(self) -> int:
        """The size as stored, in which `LABEL_SIZE + 1` stands for any longer key."""
        return len(self.label) + self.truncated

    def key(self) -> Any:
        # The digest tells apart long keys that start alike.
        marker = f"...[truncated {self.digest:016x}]" if self.truncated else ""
        return labels.key_of(self.label, self.forms, marker)


def record_head(depth: int) -> struct.Struct:
    """A candidate's digest, key size, form count and columns. Its label and forms follow."""
    return struct.Struct(f"<QHH{depth}I")


def export(floor: int, candidates: Collection[Candidate], depth: int) -> bytes:
    head = record_head(depth)
    return EXPORTED_HEAD.pack(floor, len(candidates)) + b"".join(
        head.pack(c.digest, c.key_size, len(c.forms), *c.columns) + c.label + c.forms
        for c in candidates
    )


def from_exported(exported: bytes | memoryview, depth: int) -> tuple[int, list[Candidate]]:
    """The floor and the candidates."""
    data, head, at = bytes(exported), record_head(depth), EXPORTED_HEAD.size
    floor, count = EXPORTED_HEAD.unpack_from(data)
    found = []
    for _ in range(count):
        fields = head.unpack_from(data, at)
        label_at, truncated = at + head.size, fields[1] > LABEL_SIZE
        forms_at = label_at + fields[1] - truncated
        at = forms_at + fields[2]
        label, forms = data[label_at:forms_at], data[forms_at:at]
        found.append(Candidate(fields[0], fields[3:], label, forms, truncated))
    return floor, found


class Records:
    """The candidates of several exports, keeping the first record of each digest.

    Most are wanted only for their counts, so each stays as bytes until it is asked for by index.
    """

    def __init__(self, exports: Iterable[bytes | memoryview], depth: int) -> None:
        self._depth, head_size = depth, record_head(depth).size
        self._head_size, first = head_size, dict[int, bytes]()
        for data in map(bytes, exports):
            at = EXPORTED_HEAD.size
            for _ in range(EXPORTED_HEAD.unpack_from(data)[1]):
                digest, key_size, form_count = _RECORD_START.unpack_from(data, at)
                start, at = at, at + head_size + key_size - (key_size > LABEL_SIZE) + form_count
                if digest not in first:
                    first[digest] = data[start:at]
        self._records = list(first.values())

    def __len__(self) -> int:
        return len(self._records)

    def __getitem__(self, number: int) -> Candidate:
        return from_exported(EXPORTED_HEAD.pack(0, 1) + self._records[number], self._depth)[1][0]

    def locations(self, numbers: Iterable[int]) -> bytes:
        records, columns = self._records, slice(_RECORD_START.size, self._head_size)
        return b"".join([records[number][:8] + records[number][columns] for number in numbers])

    def label_and_forms(self, number: int) -> bytes:
        """The candidate's label and forms, as bytes that break ties between equal counts."""
        return self._records[number][self._head_size :]


def locations(keys: Iterable[tuple[int, Iterable[int]]], depth: int) -> bytes:
    """Each key's digest and columns, which are all that it takes to find its counters."""
    record = struct.Struct(f"<Q{depth}I")
    return b"".join(record.pack(digest, *columns) for digest, columns in keys)


def from_locations(data: bytes, depth: int) -> Iterator[tuple[int, tuple[int, ...]]]:
    return ((fields[0], fields[1:]) for fields in struct.iter_unpack(f"<Q{depth}I", data))
