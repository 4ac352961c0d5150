"""Labels: what a top-key candidate keeps of its key, and how the key is rebuilt from that.

A label is the whole encoded key, if that fits. A longer tuple keeps all of its leaves where it can,
with the longest ones cut short and flagged in their forms. Any other long key keeps only its start.
keys.py defines leaves and forms.
"""

import struct
from collections.abc import Iterator
from typing import Any

from . import keys

LABEL_SIZE = 512
MAX_FORMS = 128  # no more leaves than this fit in a label

_CUT = 0x80  # the flag, in a form, of a leaf that was cut short
_LEAST_SHARE = 9  # bytes for each leaf, so that a 64-bit number and its tag are never cut
_MOST_MISSING = 8  # markers for a tuple's lost items, of which there could be a hundred
_NUMBER_TYPES = {keys.AS_BOOL: bool, keys.AS_FLOAT: float}


class Labelled(bytes):
    """Stands for a long key that was not kept: its label, and one more byte to make it too long."""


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
    """Each item of an encoded tuple, and whether the bytes end before the item does."""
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
    """Decode a label. A `marker` says that the key was truncated, and ends each piece that was."""
    is_start = bool(marker) and max(forms, default=0) < _CUT
    unread = iter(forms)
    try:
        key = _decode(label, unread, is_start, marker)
    except (ValueError, OverflowError, struct.error):
        return label + marker.encode()  # damaged in a shared file, where no checksum covers it
    if is_start and isinstance(key, tuple):  # whole items may be missing from its end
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
        return ending  # the start of a number would decode as a different number
    if tag in (keys.NATURAL, keys.NEGATIVE):
        number = int.from_bytes(body, "little") * (-1 if tag == keys.NEGATIVE else 1)
        return _NUMBER_TYPES.get(form, int)(number)
    if tag == keys.FLOAT:
        return keys.DOUBLE.unpack(body)[0]
    if encoded == keys.NONE:
        return None
    raise ValueError("unknown tag")
