import itertools
from array import array
from collections import Counter, OrderedDict
from types import MappingProxyType

import numpy as np
import pytest

from concurrent_cms import CountMinSketch, SketchError, register_key

from ..support import peak_growth, zipf

OPTIONS = [
    {},
    {"conservative": True},
    {"top": 3},
    {"hash": "fnv1a"},
    {"counter_bits": 8},
    {"counter_bits": "auto"},
    {"distinct": True},
    {"counter_bits": "auto", "conservative": True, "distinct": True, "hash": "fnv1a"},
]


def looped(sketch, keys, counts=None):
    for key, count in zip(keys, itertools.repeat(1) if counts is None else counts, strict=False):
        sketch.add(key, count)
    return sketch.to_bytes()


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("container", [list, tuple, iter, itertools.chain])
def test_a_long_batch_equals_a_loop(Sketch, container, options):
    keys = [*zipf(8500, 500), 1, None, ("a", 2.5), "é" * 600, b"\xff"]
    sketch = Sketch(0.05, 0.1, **options)
    sketch.add_many(container(keys))
    assert sketch.to_bytes() == looped(CountMinSketch(0.05, 0.1, **options), keys)
    assert sketch.count_many(container(keys[-600:])) == [sketch[key] for key in keys[-600:]]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_batch_on_a_table_larger_than_the_cache_equals_a_loop(options):
    keys, sketch = np.arange(5000) % 700, CountMinSketch(0.00001, 0.1, **options)
    sketch.add_many(keys)
    assert sketch.to_bytes() == looped(CountMinSketch(0.00001, 0.1, **options), keys.tolist())


def test_a_batch_of_millions_is_exact():
    sketch = CountMinSketch()
    sketch.add_many(np.arange(2_500_000) % 10)
    assert (sketch.count_many(range(10)), sketch.total_count) == ([250_000] * 10, 2_500_000)


@pytest.mark.parametrize("options", [{}, {"top": 3}], ids=str)
@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", ">i4", ">u8"])
def test_an_integer_buffer_counts_as_its_integers(Sketch, dtype, options):
    limits = np.iinfo(np.dtype(dtype))
    keys = np.array([limits.min, limits.max, *range(100)], dtype)
    for view in keys, keys[::-3], keys[:0]:
        sketch = Sketch(0.05, **options)
        sketch.add_many(view)
        assert sketch.to_bytes() == looped(Sketch(0.05, **options), view.tolist())
        assert sketch.count_many(view) == array("Q", [sketch[key] for key in view.tolist()])


def test_other_arrays_count_as_their_items(Sketch):
    sketch = Sketch()
    for keys in np.array([1.0, 2.5]), np.array(["a"]), np.array([True]), array("d", [2.5]):
        sketch.add_many(keys)
    assert sketch.count_many([1, 2.5, "a"]) == [2, 2, 1]


@pytest.mark.parametrize("keys_as", [list, iter, np.array])
@pytest.mark.parametrize("counts_as", [list, iter, np.array])
def test_counts_go_with_their_keys(Sketch, keys_as, counts_as):
    keys, counts = list(range(1200)), [n % 7 for n in range(1200)]
    sketch = Sketch()
    sketch.add_many(keys_as(keys), counts_as(counts))
    assert sketch.to_bytes() == looped(CountMinSketch(), keys, counts)


@pytest.mark.parametrize("kind", [dict, Counter, OrderedDict, MappingProxyType])
def test_a_mapping_gives_its_counts(Sketch, kind):
    sketch, mapping = Sketch(), kind({"a": 2, "b": 1, "c": 1})
    sketch.add_many(mapping)
    assert sketch.count_many(["a", "b", "c", "d"]) == [2, 1, 1, 0]
    assert sketch.count_many(mapping) == [2, 1, 1]


@pytest.mark.parametrize("part", [dict.keys, dict.values, dict.items])
def test_a_view_of_a_mapping_counts_as_its_items(Sketch, part):
    sketch, view = Sketch(), part({"a": 5, "b": 6})
    sketch.add_many(view)
    assert (sketch.count_many(view), sketch.total_count) == ([1, 1], 2)
    assert all(item in sketch for item in view)


@pytest.mark.parametrize(
    ("keys", "counts", "error"),
    [
        (["a"] * 9000 + [[]], None, TypeError),
        (("a", object()), None, TypeError),
        ({"a": 1, "b": -1}, None, SketchError),
        ({"a": 1, "b": 1.5}, None, TypeError),
        ({"a": 1}, [1], TypeError),
        (np.arange(2), np.array([1, -1]), SketchError),
        (np.array(["a", []], dtype=object), None, TypeError),
        ([1, 2], np.ma.array([1, 2], mask=[0, 1]), TypeError),
        (np.zeros((2, 2), int), None, TypeError),
        (["a", "b"], [1], SketchError),
        (["a", "b"], itertools.repeat(1), SketchError),
        ("abc", None, TypeError),
        (b"abc", None, TypeError),
        (5, None, TypeError),
    ],
)
def test_one_bad_item_in_a_collection_adds_nothing(Sketch, keys, counts, error):
    sketch = Sketch()
    with pytest.raises(error):
        sketch.add_many(keys, counts)
    assert sketch.to_bytes() == Sketch().to_bytes()


def test_an_iterator_counts_up_to_its_bad_item(Sketch):
    sketch = Sketch()
    with pytest.raises(TypeError, match="added 9000 items"):
        sketch.add_many(iter(["a"] * 9000 + [[], "a"]))
    with pytest.raises(SketchError, match="added 2 items"):
        sketch.add_many(iter("bbb"), [1, 2, -1])
    with pytest.raises(ZeroDivisionError) as raised:
        sketch.add_many(1 // n for n in (1, 0))
    assert raised.value.__notes__ == ["add_many had added 1 item before this"]
    assert sketch.count_many(["a", "b", 1]) == [9000, 3, 1]


@pytest.mark.parametrize("weighted", [False, True])
def test_a_streamed_key_counts_before_the_next_is_asked_for(Sketch, clock, weighted):
    sketch = Sketch(0.1, window=60, slices=60, clock=clock)

    def one_a_second():
        for number in range(3600):
            assert sketch["a"] == min(number, 61)
            clock.now += 1
            yield "a"

    sketch.add_many(one_a_second(), [1] * 3600 if weighted else None)
    assert sketch["a"] == 61


@pytest.mark.posix
@pytest.mark.unsanitized
@pytest.mark.parametrize("options", [{"top": 3}, {"hash": "fnv1a", "delta": 0.5}], ids=str)
@pytest.mark.parametrize(
    "keys", ["[key] * 3000", "iter([key] * 3000)", "(key for _ in range(3000))"]
)
def test_long_keys_are_not_held_whole(Sketch, keys, options):
    sketch, key = f"{Sketch.__name__}(**{options})", "x" * 50_000
    assert peak_growth(f"sketch, key = {sketch}, {key!r}", f"sketch.add_many({keys})") < 2**23


@pytest.mark.posix
@pytest.mark.unsanitized
def test_an_array_of_counts_is_read_where_it_lies(Sketch):
    length = 3_000_000 if Sketch is CountMinSketch else 100_000
    setup = f"import numpy; sketch, n = {Sketch.__name__}(0.1, 0.5), numpy.arange({length})"
    assert peak_growth(setup, "sketch.add_many(n, n)") < 8 * length


@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", ">i4"])
def test_counts_may_be_any_integer_buffer(Sketch, dtype):
    counts = np.array([np.iinfo(np.dtype(dtype)).max, *range(100)] * 12, dtype)[::-2]
    keys, sketch = list(range(len(counts))), Sketch(0.05)
    sketch.add_many(keys, counts)
    assert sketch.to_bytes() == looped(CountMinSketch(0.05), keys, counts.tolist())
    if counts.dtype.kind == "i":
        counts[-1] = -128
        with pytest.raises(SketchError, match="0 or more, not -128"):
            sketch.add_many(keys, counts)


@pytest.mark.parametrize("change", [list.clear, lambda keys: keys.extend(range(5000))])
def test_a_list_may_change_while_it_is_read(Sketch, change):
    class Meddler:
        pass

    keys = [f"key{n}" for n in range(100)]
    keys[50] = Meddler()
    register_key(Meddler, lambda _: change(keys))
    sketch = Sketch()
    sketch.add_many(keys)
    assert sketch.count_many(["key0", "key49", None]) == [1, 1, 1]
