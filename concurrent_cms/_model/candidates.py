"""Top-key candidates, and the way back from one to the key that a user added."""

import struct
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple, Self

from . import keys

LABEL_SIZE = 512
MAX_FORMS = 128  # no more leaves than this fit in a label

# Exported candidates start with their slice's floor, and with how many they are.
EXPORTED_HEAD = struct.Struct("<QI")

_FORMS = [bytes([form]) for form in range(256)]
_NUMBER_TYPES = {keys.AS_BOOL: bool, keys.AS_FLOAT: float}


class Candidate(NamedTuple):
    digest: int
    columns: tuple[int, ...]  # kept, because a long key cannot be hashed again from its label
    label: bytes  # the start of the encoded key
    forms: bytes
    truncated: bool

    @classmethod
    def of(cls, digest: int, columns: tuple[int, ...], key: bytes, forms: bytes) -> Self:
        return cls(digest, columns, key[:LABEL_SIZE], forms[:MAX_FORMS], len(key) > LABEL_SIZE)

    @property
    def key_size(self) -> int:
        """As stored: one more than a label's size stands for any longer key."""
        return len(self.label) + self.truncated

    def key(self) -> Any:
        try:
            key = _decode(self.label, map(_FORMS.__getitem__, self.forms), self.truncated)
        except (ValueError, OverflowError, struct.error):
            key = self.label  # damaged in a shared file, where no checksum covers it
        if not self.truncated:
            return key
        # The digest keeps long keys with one prefix apart.
        mark = f"...[truncated {self.digest:016x}]"
        if isinstance(key, bytes):
            return key + mark.encode()
        return (key if isinstance(key, str) else repr(key)) + mark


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


def locations(keys: Iterable[tuple[int, Iterable[int]]], depth: int) -> bytes:
    """Each key's digest and columns, which are all that it takes to find its counters."""
    record = struct.Struct(f"<Q{depth}I")
    return b"".join(record.pack(digest, *columns) for digest, columns in keys)


def from_locations(data: bytes, depth: int) -> Iterator[tuple[int, tuple[int, ...]]]:
    return ((fields[0], fields[1:]) for fields in struct.iter_unpack(f"<Q{depth}I", data))


def _decode(encoded: bytes, forms: Iterator[bytes], truncated: bool) -> object:
    tag, body = encoded[:1], encoded[1:]
    if tag == keys.TUPLE:
        return tuple(_items(body, forms))
    form = next(forms, keys.AS_PLAIN)
    if tag < keys.ESCAPE:
        if form == keys.AS_BYTES:
            return encoded
        return encoded.decode("utf-8", "ignore" if truncated else "surrogatepass")
    if tag == keys.ESCAPE:
        return body
    if truncated:
        return ...  # part of a number is another number
    if tag in (keys.NATURAL, keys.NEGATIVE):
        number = int.from_bytes(body, "little") * (-1 if tag == keys.NEGATIVE else 1)
        return _NUMBER_TYPES.get(form, int)(number)
    if tag == keys.FLOAT:
        return keys.DOUBLE.unpack(body)[0]
    if encoded == keys.NONE:
        return None
    raise ValueError("unknown tag")


def _items(body: bytes, forms: Iterator[bytes]) -> Iterator[object]:
    prefix = keys.ITEM_SIZE
    while len(body) >= prefix.size:
        end = prefix.size + prefix.unpack_from(body)[0]
        yield _decode(body[prefix.size : end], forms, truncated=end > len(body))
        body = body[end:]
