import abc
import dataclasses
import datetime
import enum
import gc
import ipaddress
import math
import os
import uuid
from array import array
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given

from concurrent_cms import CountMinSketch, LockedSketch, SketchError, register_key

from ..support import any_key, run_python


class Colour(enum.Enum):
    RED = 1


class Access(enum.Flag):
    READ = 1
    WRITE = 2


class Method(enum.StrEnum):
    GET = "get"


class Status(enum.IntEnum):
    OK = 1


class Pair(NamedTuple):
    first: object
    second: object


@dataclasses.dataclass(frozen=True)
class Route:
    path: str
    note: str = dataclasses.field(default="", compare=False)


NOON = datetime.datetime(2020, 1, 2, 12, tzinfo=datetime.UTC)

# Each list is one key, and no two lists are. Stored sketches depend on these.
ALIKE = [
    [1, 1.0, True, np.int32(1), np.float32(1), np.bool_(True), Status.OK],
    [0, -0.0, False],
    [-1, -1.0, np.int64(-1)],
    [2**64 - 1, np.uint64(2**64 - 1)],
    [2**100, 2.0**100],
    [0.5, np.float16(0.5)],
    [math.nan, -math.nan],
    [math.inf],
    [None],
    ["1", b"1", bytearray(b"1"), memoryview(b"1"), np.str_("1"), array("B", b"1")],
    ["", b""],
    ["é", "é".encode()],
    ["\ud800", b"\xed\xa0\x80"],
    ["get", Method.GET],
    [b"\xfc"],
    [b"\xf8\xfc"],
    [b"\xf9\x01\0\0\0\0\0\0\0"],
    [()],
    [((),)],
    [("",)],
    [(1,), (True,)],
    [("a", "bc"), (b"a", "bc"), Pair("a", "bc")],
    [("ab", "c")],
    [("x" * 2000, 1), (b"x" * 2000, 1.0)],
    [uuid.UUID(int=1), "00000000-0000-0000-0000-000000000001"],
    [ipaddress.ip_address("192.0.2.1"), "192.0.2.1"],
    [ipaddress.ip_address("::ffff:c000:201"), "::ffff:192.0.2.1"],
    [ipaddress.ip_network("2001:db8::/32"), "2001:db8::/32"],
    [NOON.date(), "2020-01-02"],
    [NOON, NOON.astimezone(datetime.timezone.max), "2020-01-02T12:00:00+00:00"],
    [Colour.RED, "Colour.RED"],
    [Access.READ | Access.WRITE, "Access(3)"],
    [Route("/"), Route("/", "ignored"), ("Route", "/")],
]


@pytest.mark.parametrize("hash", ["siphash13", "fnv1a"])
def test_equal_keys_are_one_and_different_keys_are_not(Sketch, hash):
    sketch = Sketch(hash=hash)
    for keys in ALIKE:
        assert [sketch.add(key) for key in keys] == list(range(1, len(keys) + 1)), keys


@given(any_key)
def test_both_engines_encode_any_key_alike(key):
    native, locked = CountMinSketch(0.01, top=1), LockedSketch(0.01, top=1)
    native.add(key)
    locked.add(key)
    assert native.to_bytes() == locked.to_bytes()


@pytest.mark.parametrize(
    "key",
    [[1], {1}, {}, object(), 1j, ("a", [1]), np.arange(3), np.datetime64(1, "ns"), np.ma.masked],
    ids=type,
)
def test_an_unsupported_key_points_to_register_key(Sketch, key):
    with pytest.raises(TypeError, match="register_key"):
        Sketch().add(key)


def test_tuples_nest_32_deep(Sketch):
    key = "leaf"
    for _ in range(32):
        key = (key,)
    assert Sketch().add(key) == 1
    for _ in range(1000):
        key = (key, key)
        with pytest.raises(SketchError, match="32 deep"):
            Sketch().add(key)


def test_a_registered_type_counts_as_what_it_maps_to(Sketch):
    class User:
        name = "root"

    class Admin(User):
        pass

    register_key(User, lambda user: ("user", user.name))
    sketch = Sketch(top=1)
    sketch.add_many([User(), Admin(), ("user", "root")])
    assert sketch.top() == [(("user", "root"), 3)]


def test_a_type_is_a_key_once_it_joins_a_registered_abstract_class(Sketch):
    Named, User = abc.ABCMeta("Named", (), {}), type("User", (), {})
    register_key(Named, lambda _: "name")
    sketch = Sketch()
    with pytest.raises(TypeError, match="register_key"):
        sketch.add(User())
    Named.register(User)
    assert (sketch.add(User()), sketch["name"]) == (1, 1)


def test_types_that_a_program_goes_on_making_are_not_all_kept():
    sketch, base = CountMinSketch(), type("Base", (), {})
    register_key(base, lambda _: "key")
    for _ in range(1000):
        sketch.add(type("Passing", (base,), {})())
    gc.collect()
    assert sketch["key"] == 1000
    assert len(base.__subclasses__()) < 300


def test_a_key_function_may_use_the_sketch_but_not_loop(Sketch):
    class Nosy:
        pass

    sketch = Sketch()
    register_key(Nosy, lambda _: sketch.add("inner"))
    assert sketch.add(Nosy()) == 1
    register_key(Nosy, lambda nosy: nosy)
    with pytest.raises(SketchError, match="still a Nosy"):
        sketch.add(Nosy())


def test_built_in_types_cannot_be_registered():
    with pytest.raises(SketchError, match="cannot be registered"):
        register_key(Pair, repr)
    with pytest.raises(TypeError, match="function"):
        register_key(Route, None)


def test_results_do_not_depend_on_the_process():
    source = """
        from concurrent_cms import CountMinSketch
        sketch = CountMinSketch(0.1)
        sketch.add_many(["a", b"b", None, ("c", 1.5)])
        print(sketch.to_bytes())
    """
    first, second = (run_python(source, env={**os.environ, "PYTHONHASHSEED": n}) for n in "12")
    assert first.stdout == second.stdout != ""
