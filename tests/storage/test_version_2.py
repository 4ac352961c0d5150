import random
import struct
import sys
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from concurrent_cms import CorruptSketchError, CountMinSketch, LockedSketch
from stress.fuzz import contents_of, exercise, with_checksums, with_contents
from stress.support import Clock

from ..support import GOLDEN, peak_growth
from .reader import Stored

FULL = (GOLDEN / "v2-full.cms").read_bytes()
SMALL_HEADER = CountMinSketch.from_dimensions(4, 1, counter_bits="auto").to_bytes()[:76]
USED_SLICE = bytes(8) + b"\1" + bytes(8)  # with the tick before it


def sparse(count, gaps, values):
    return b"\1" + struct.pack("<QBB", count, len(gaps), len(values)) + b"".join(gaps + values)


@pytest.mark.parametrize(
    ("options", "version"),
    [
        ({"top": 1, "window": 5, "seed": "random", "conservative": True, "counter_bits": 8}, 1),
        ({"counter_bits": "auto"}, 2),
        ({"distinct": True}, 2),
    ],
)
def test_only_the_new_options_write_the_new_version(Sketch, path, options, version):
    CountMinSketch(shared=path, **options).close()
    assert Sketch(**options).to_bytes()[8] == version
    assert path.read_bytes()[8] == (version if sys.platform == "linux" else 2)


def test_the_size_follows_the_keys_and_an_empty_slice_is_a_few_bytes(Sketch, clock):
    sketch = Sketch(0.0001, counter_bits="auto", window=60, clock=clock)
    for _ in range(2):
        clock.now += 6
        sketch.add_many([f"client {number}" for number in range(1000)])
    assert len(sketch.to_bytes()) < 30_000
    assert len(Sketch(counter_bits="auto", window=60, slices=1000).to_bytes()) < 200


def test_a_full_table_takes_little_more_than_its_counters():
    sketch, chance = CountMinSketch(distinct=True), np.random.default_rng(0)
    sketch.add_many(np.arange(20_000), chance.integers(2**61, size=20_000))
    assert 0.9 * sketch.nbytes < len(sketch.to_bytes()) < 1.05 * sketch.nbytes


@pytest.mark.parametrize("bits", ["auto", 8, 64])
def test_tables_come_back_whole_on_both_sides_of_going_dense(Sketch, bits):
    sketch, forms = Sketch.from_dimensions(33, 2, counter_bits=bits, distinct=True), set()
    for key in range(40):
        sketch.add(key, 7**key % 5000)
        data = sketch.to_bytes()
        forms.add(Stored(data).slices[0].sparse)
        for Other in CountMinSketch, LockedSketch:
            assert Other.from_bytes(data).to_bytes() == data
        assert Stored(data).count(key) == sketch[key]
    assert forms == {0, 1}


def test_what_compresses_too_well_is_padded_so_that_it_loads(clock):
    sketch = CountMinSketch(1e-5, counter_bits="auto", window=30, slices=30, clock=clock)
    for _ in range(30):
        clock.now += 1
        sketch.add_many(range(50))
    data = sketch.to_bytes()
    assert CountMinSketch.from_bytes(data, clock=clock) == sketch
    with pytest.raises(CorruptSketchError, match="1,024 times its size"):
        CountMinSketch.from_bytes(with_checksums(data[:-4].rstrip(b"\0") + bytes(8)))


@pytest.mark.posix
@pytest.mark.unsanitized
def test_a_small_file_that_claims_a_huge_table_takes_little_memory(Sketch):
    header = SMALL_HEADER[:12] + struct.pack("<I", 500_000_000) + SMALL_HEADER[16:]
    scattered = sparse(3, [b"\0\0\0"] * 3 + [b"\1\x70\x70"], [b"\4\4\4"])
    data = with_contents(header, USED_SLICE + scattered)
    loading = f"assert {Sketch.__name__}.from_bytes({data!r}).nbytes == 4_000_000_000"
    assert peak_growth("", loading) < 2**23
    one_a_page = sparse(10**6, [bytes(10**6), b"\x18" * 10**6], [b"\4" * 10**6])
    header = header[:16] + b"\2" + header[17:]
    with pytest.raises(CorruptSketchError, match="1,024 times its size"):
        Sketch.from_bytes(
            with_checksums(header + zlib.compress(USED_SLICE + one_a_page) + bytes(4))
        )


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (with_checksums(FULL[:-2]), "does not end"),
        (with_checksums(FULL[:-4] + b"more" + FULL[-4:]), "does not end"),
        (with_checksums(FULL[:76] + bytes(50)), "damaged"),
        (with_contents(FULL[:76], contents_of(FULL) + b"\0"), "trailing"),
        (with_contents(FULL[:76], contents_of(FULL)[:-1]), "truncated"),
        (with_contents(FULL[:76], contents_of(FULL)[:-1] + b"\x36"), "register is above 53"),
        (with_contents(SMALL_HEADER, bytes(8) + b"\2"), "invalid slice"),
        (with_contents(SMALL_HEADER, USED_SLICE + b"\0" + b"\xff" * 32), "spare bit"),
        (with_contents(SMALL_HEADER, USED_SLICE + sparse(1, [b"\x30"], [b"\4"])), "past the end"),
        (with_contents(SMALL_HEADER, USED_SLICE + sparse(2, [b"\1\1"], [b"\4\4"])), "out of range"),
        (with_contents(SMALL_HEADER, USED_SLICE + sparse(1, [], [b"\4"])), "out of range"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_cause_is_named(Sketch, data, cause):
    with pytest.raises(CorruptSketchError, match=cause):
        Sketch.from_bytes(data)


def test_every_truncation_and_altered_byte_is_refused(Sketch):
    for at, byte in enumerate(FULL):
        for data in FULL[:at], FULL[:at] + bytes([byte ^ 1]) + FULL[at + 1 :]:
            with pytest.raises(CorruptSketchError):
                Sketch.from_bytes(data)


@given(seed=st.integers(), name=st.sampled_from(["plain", "fnv", "full"]))
def test_changes_behind_the_compression_are_refused_or_harmless(seed, name):
    saved, chance = (GOLDEN / f"v2-{name}.cms").read_bytes(), random.Random(seed)
    contents, outcomes = bytearray(contents_of(saved)), []
    for at in chance.sample([at for at, byte in enumerate(contents) if byte], 2):
        contents[at] = chance.randrange(256)
    for Sketch in CountMinSketch, LockedSketch:
        try:
            data = with_contents(saved[:76], contents)
            outcomes.append(exercise(Sketch.from_bytes(data, clock=Clock())))
        except CorruptSketchError as error:
            outcomes.append(str(error))
    assert outcomes[0] == outcomes[1]
