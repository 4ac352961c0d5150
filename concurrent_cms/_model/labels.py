"""What a top-key candidate keeps of a key, and the way back from that to the key.

A label is the encoded key, if that fits. Of a longer tuple it is every leaf, with the longest ones
cut short and their forms flagged. Of any other key it is the start.
"""

import struct
from collections.abc import Iterator
from typing import Any

from . import keys

LABEL_SIZE = 512
MAX_FORMS = 128  # no more leaves than this fit in a label

_CUT = 0x80  # in a form
_LEAST_SHARE = 9  # of a label, for each leaf: a 64-bit number is never cut
_MOST_MISSING = 8  # so that a mark is not repeated a hundred times
_NUMBER_TYPES = {keys.AS_BOOL: bool, keys.AS_FLOAT: float}


class Labelled(bytes):
    """In place of a long key that is no longer held: its label, and a byte to show its length."""


def label_of(key: bytes, forms: bytes) -> tuple[bytes, bytes]:
    """An encoded key's label, and the forms to go with it."""
    is_long_tuple = len(key) > LABEL_SIZE and key[:1] == keys.TUPLE
    if is_long_tuple and len(forms) < MAX_FORMS and not isinstance(key, Labelled):
        sizes = list(_leaf_sizes(key))
        room = LABEL_SIZE - (len(key) - sum(sizes))
        if room >= sum(min(size, _LEAST_SHARE) for size in sizes):
            shares = _share_out(room, sizes)
            flags = (_CUT * (share < size) for share, size in zip(shares, sizes, strict=True))
            return _cut(key, iter(shares)), bytes(map(int.__or__, forms, flags))
    return key[:LABEL_SIZE], forms[:MAX_FORMS]


def _items(encoded: bytes) -> Iterator[tuple[bytes, bool]]:
    """Those of a tuple, and whether the bytes end before each does."""
    at, prefix = len(keys.TUPLE), keys.ITEM_SIZE
    while len(encoded) - at >= prefix.size:
        start = at + prefix.size
        at = start + prefix.unpack_from(encoded, at)[0]
        yield encoded[start:at], at > len(encoded)


def _leaf_sizes(encoded: bytes) -> Iterator[int]:
    if encoded[:1] != keys.TUPLE:
        yield len(encoded)
        return
    for item, _ in _items(encoded):
        yield from _leaf_sizes(item)


def _share_out(room: int, sizes: list[int]) -> list[int]:
    """Max-min fair: short leaves get all that they need, and the rest get equal shares."""
    shares = [0] * len(sizes)
    for done, leaf in enumerate(sorted(range(len(sizes)), key=sizes.__getitem__)):
        shares[leaf] = min(sizes[leaf], room // (len(sizes) - done))
        room -= shares[leaf]
    return shares


def _cut(encoded: bytes, shares: Iterator[int]) -> bytes:
    if encoded[:1] != keys.TUPLE:
        return encoded[: next(shares)]
    items = (_cut(item, shares) for item, _ in _items(encoded))
    return keys.TUPLE + b"".join(keys.ITEM_SIZE.pack(len(item)) + item for item in items)


def key_of(label: bytes, forms: bytes, marker: str) -> Any:
    """With a `marker`, the key was longer than its label, and whatever was cut ends in that."""
    is_start = bool(marker) and max(forms, default=0) < _CUT
    unread = iter(forms)
    try:
        key = _decode(label, unread, is_start, marker)
    except (ValueError, OverflowError, struct.error):
        return label + marker.encode()  # damaged in a shared file, where no checksum covers it
    if is_start and isinstance(key, tuple):  # of which whole items may be missing
        missing = min(len(bytes(unread)), _MOST_MISSING) or marker not in repr(key)
        return key + (marker,) * missing
    return key


def _decode(encoded: bytes, forms: Iterator[int], is_cut: bool, marker: str) -> object:
    tag, body = encoded[:1], encoded[1:]
    if tag == keys.TUPLE:
        return tuple(_decode(item, forms, is_short, marker) for item, is_short in _items(encoded))
    flagged = next(forms, 0)
    form, ending = bytes([flagged & ~_CUT]), marker if is_cut or flagged & _CUT else ""
    if tag < keys.ESCAPE:
        if form == keys.AS_BYTES:
            return encoded + ending.encode()
        return encoded.decode("utf-8", "ignore" if ending else "surrogatepass") + ending
    if tag == keys.ESCAPE:
        return body + ending.encode()
    if ending:
        return ending  # part of a number is another number
    if tag in (keys.NATURAL, keys.NEGATIVE):
        number = int.from_bytes(body, "little") * (-1 if tag == keys.NEGATIVE else 1)
        return _NUMBER_TYPES.get(form, int)(number)
    if tag == keys.FLOAT:
        return keys.DOUBLE.unpack(body)[0]
    if encoded == keys.NONE:
        return None
    raise ValueError("unknown tag")
