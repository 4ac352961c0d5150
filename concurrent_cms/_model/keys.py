"""Encodes a key as the bytes that are hashed. Stored data depends on this: see docs/format.md.

Equal keys, such as 1, 1.0 and `True`, give equal bytes. Beside the bytes go the key's *forms*: a
byte for each leaf, which is a value that is not a tuple. A form records the leaf's type and is
never hashed, so that `top` can give `True` back for `True` and 1 for 1.
"""

import abc
import contextlib
import dataclasses
import datetime
import enum
import functools
import inspect
import ipaddress
import math
import operator
import struct
import sys
import uuid
from collections.abc import Callable
from typing import Any, TypeVar

from .checks import check_callable, shown, wrong_type
from .errors import SketchError
from .memory import own_view

MAX_NESTING = 32
_MOST_CACHED_TYPES = 256  # The cache keeps types alive, and a program may go on making new ones.

# No UTF-8 text starts with one of these bytes, so text needs no tag.
ESCAPE, NATURAL, NEGATIVE, FLOAT, NONE, TUPLE = (bytes([tag]) for tag in range(0xF8, 0xFE))
AS_PLAIN, AS_BYTES, AS_BOOL, AS_FLOAT = (bytes([form]) for form in range(4))

DOUBLE, ITEM_SIZE = struct.Struct("<d"), struct.Struct("<I")
_NAN = bytes.fromhex("000000000000f87f")
_BUILT_IN = (str, bytes, bytearray, memoryview, int, float, tuple, type(None))

T = TypeVar("T")
KeyFunction = Callable[[Any], object]

_registered: list[tuple[type, KeyFunction]] = []
# The registrations for which the cache is valid, and the key function of each type seen so far.
_function_cache: tuple[object, dict[type, KeyFunction]] = (None, {})


def encode(key: object, nesting: int = 0) -> tuple[bytes, bytes]:
    """The key's bytes and its forms."""
    if type(key) is str and key.isascii():  # a fast path for the usual case
        return key.encode(), AS_PLAIN
    for _ in range(MAX_NESTING):
        if isinstance(key, str):
            return str.encode(key, "utf-8", "surrogatepass"), AS_PLAIN
        if isinstance(key, int):
            return _integer(operator.index(key)), AS_BOOL if type(key) is bool else AS_PLAIN
        if isinstance(key, bytes | bytearray | memoryview):
            raw = bytes(own_view(key))
            return (raw if raw[:1] < ESCAPE else ESCAPE + raw), AS_BYTES
        if isinstance(key, tuple):
            return _tuple(key, nesting + 1)
        if isinstance(key, float):
            return _float(key), AS_FLOAT
        if key is None:
            return NONE, AS_PLAIN
        key = _function_for(key.__class__)(key)
    raise SketchError(
        f"a key must map to a built-in type within {MAX_NESTING} steps, "
        f"but is still a {type(key).__name__}"
    )


def _integer(number: int) -> bytes:
    size = max(8, (number.bit_length() + 7) // 8)
    return (NEGATIVE if number < 0 else NATURAL) + abs(number).to_bytes(size, "little")


def _float(number: float) -> bytes:
    if number.is_integer():
        return _integer(int(number))
    return FLOAT + (_NAN if math.isnan(number) else DOUBLE.pack(number))


def _tuple(items: tuple[object, ...], nesting: int) -> tuple[bytes, bytes]:
    if nesting > MAX_NESTING:
        raise SketchError(f"a key may nest tuples {MAX_NESTING} deep, not {nesting} or more")
    parts, forms = [TUPLE], []
    for item in items:
        encoded, form = encode(item, nesting)
        if len(encoded) >= 2**32:
            raise SketchError(f"a tuple's item must be under 4 GiB, not {len(encoded):,} bytes")
        parts += ITEM_SIZE.pack(len(encoded)), encoded
        forms.append(form)
    return b"".join(parts), b"".join(forms)


def _function_for(kind: type) -> KeyFunction:
    """The function that maps keys of this type towards a built-in type.

    The cache is our own: that of `singledispatch` uses weak references, which take a lock that
    every thread shares.
    """
    global _function_cache
    as_of, functions = _function_cache
    registrations = len(_registered), abc.get_cache_token()
    if as_of != registrations or len(functions) > _MOST_CACHED_TYPES:
        _, functions = _function_cache = registrations, {}
    if kind not in functions:
        functions[kind] = _choose_function(kind)
    return functions[kind]


def _choose_function(kind: type) -> KeyFunction:
    dispatcher = functools.singledispatch(_default_key_function)
    for registered, function in _registered:
        dispatcher.register(registered, function)
    chosen = dispatcher.dispatch(kind)
    if (
        chosen is _default_key_function
        and dataclasses.is_dataclass(kind)
        and kind.__dataclass_params__.frozen  # type: ignore[attr-defined]
    ):
        compared = tuple(field.name for field in dataclasses.fields(kind) if field.compare)
        return lambda key: (kind.__qualname__, *[getattr(key, name) for name in compared])
    return chosen


def _default_key_function(key: Any) -> object:
    """The value to count for a key that is not built in, registered or a frozen dataclass."""
    if _is_missing(key):
        return None
    if hasattr(key, "__array_interface__"):
        # Of NumPy's objects, only single numbers are keys. A whole array was probably meant for
        # `add_many`, and a time's value depends on its unit.
        is_number = getattr(key, "shape", None) == () and key.dtype.kind in "biuf"
        if is_number and not hasattr(key, "mask"):
            return key.item()
    elif hasattr(key, "__index__"):
        return operator.index(key)
    else:
        with contextlib.suppress(TypeError, ValueError):
            # An array of objects holds addresses, which differ between processes.
            if "O" not in (view := memoryview(key)).format:
                return view
    raise TypeError(
        "a key must be a str, bytes, int, float, None, a tuple of these or a type given to "
        f"register_key, not {shown(key)} ({type(key).__name__})"
    )


def _is_missing(key: object) -> bool:
    """Whether the key is pandas' `NA` or `NaT`, which exist only if pandas has been imported."""
    pandas = sys.modules.get("pandas")
    return key is getattr(pandas, "NA", None) or key is getattr(pandas, "NaT", None)


def register_key(type: type[T], function: Callable[[T], object]) -> None:
    """Let instances of `type` and its subclasses be keys. Each counts as `function(instance)`."""
    if not inspect.isclass(type):
        raise wrong_type("type", "a class", type)
    check_callable(function, "function")
    if type is object or issubclass(type, _BUILT_IN):
        raise SketchError(
            f"{type.__name__} cannot be registered: str, bytes, int, float, None, tuple and their "
            "subclasses always count as the values that they equal"
        )
    _registered.append((type, function))


def _moment(moment: datetime.datetime) -> str | None:
    if _is_missing(moment):
        return None
    # Equal moments in different zones are one key.
    return (moment if moment.utcoffset() is None else moment.astimezone(datetime.UTC)).isoformat()


def _ipv6(address: ipaddress.IPv6Address) -> str:
    # Python 3.13 changed how IPv4-mapped addresses print, and a key must not depend on the version.
    if not address.ipv4_mapped:
        return str(address)
    return f"::ffff:{address.ipv4_mapped}" + (f"%{address.scope_id}" if address.scope_id else "")


register_key(uuid.UUID, str)
register_key(ipaddress.IPv4Address, str)
register_key(ipaddress.IPv4Network, str)
register_key(ipaddress.IPv6Address, _ipv6)
register_key(ipaddress.IPv6Interface, lambda ip: f"{_ipv6(ip.ip)}/{ip.network.prefixlen}")
register_key(ipaddress.IPv6Network, lambda net: f"{_ipv6(net.network_address)}/{net.prefixlen}")
register_key(datetime.date, datetime.date.isoformat)
register_key(datetime.datetime, _moment)
register_key(enum.Enum, lambda member: f"{type(member).__qualname__}.{member.name}")
register_key(enum.Flag, lambda flags: f"{type(flags).__qualname__}({flags.value})")
