import ctypes
import itertools
import mmap
import os
import sys
from array import array

import pytest
from hypothesis import given
from hypothesis import strategies as st

from concurrent_cms import CountMinSketch
from concurrent_cms._engines.locked import hash as locked_hash
from concurrent_cms._engines.native import _core
from concurrent_cms._engines.native.engine import NativeEngine
from concurrent_cms._model import hashing

from ..support import run_python

VECTOR_PATHS = list(itertools.takewhile(bool, map(_core.vector_path, itertools.count())))


@pytest.mark.parametrize("hash_seed", [0, 12345])
def test_siphash_matches_cpython(hash_seed):
    # CPython hashes bytes with SipHash-1-3, and shows its key to whoever asks through ctypes.
    source = """
        import ctypes
        secret = (ctypes.c_char * 16).in_dll(ctypes.pythonapi, "_Py_HashSecret")
        print(int.from_bytes(secret, "little"))
        print(*(hash(bytes(range(size))) for size in range(1, 70)))
    """
    output = run_python(source, env={**os.environ, "PYTHONHASHSEED": str(hash_seed)}).stdout
    seed, *digests = map(int, output.split())
    in_c = locked_hash.locator(hashing.Hasher.seeded(seed, 1, 1, fnv=False), 1)
    messages = [bytes(range(size)) for size in range(1, 70)]
    kept = 2**sys.hash_info.width
    digests = [digest % kept for digest in digests]
    assert [hashing.siphash13(seed, message) % kept for message in messages] == digests
    assert [in_c(message)[0] % kept for message in messages] == digests
    assert bool(seed) == bool(hash_seed)


def test_both_hashes_match_published_values():
    assert hashing.siphash13(0, b"abc") == 0xC03BC3A0042630F2
    assert hashing.fnv1a(b"") == 0xCBF29CE484222325
    assert hashing.fnv1a(b"a") == 0xAF63DC4C8601EC8C
    assert hashing.fnv1a(b"foobar") == 0x85944171F73967E8


@given(
    st.binary(max_size=300),
    st.integers(0, 2**128 - 1),
    st.integers(1, 2**32 - 1),
    st.integers(1, 64),
    st.booleans(),
)
def test_the_c_hash_matches_the_python_one(key, seed, width, depth, fnv):
    hasher = hashing.Hasher.seeded(seed, width, depth, fnv=fnv)
    digest, cells = locked_hash.locator(hasher, 0)(key)
    assert (digest, list(cells)) == hasher.locate(key)


def test_rows_are_independent():
    # With columns at h1 + row * h2, hundreds of these keys collide with a heavy one in every row.
    sketch = CountMinSketch(0.01, 1e-6)
    sketch.add_many({f"heavy{n}": 1000 for n in range(90)})
    unseen = sketch.count_many(array("q", range(300_000)))
    assert sum(estimate > sketch.error_bound for estimate in unseen) <= 1


@pytest.mark.parametrize(("width", "alike"), [(32, True), (31, False), (2048, False)])
def test_fnv_at_a_small_power_of_two_width_has_the_documented_flaw(Sketch, width, alike):
    sketch = Sketch.from_dimensions(width, 7, hash="fnv1a")
    sketch.add("alice")
    assert ("ALICE" in sketch) == alike


def test_the_seed_moves_the_columns(Sketch):
    def colliding(seed):
        sketch = Sketch.from_dimensions(16, 1, seed=seed)
        sketch.add("victim")
        return frozenset(key for key in range(200) if key in sketch)

    assert len({colliding(seed) for seed in (0, 1, 2**64, 2**127)}) == 4


@pytest.mark.parametrize("width", [1, 61, 2719, 3_000_017])
@pytest.mark.parametrize("name", VECTOR_PATHS)
@pytest.mark.parametrize("bits", [16, "auto"])
def test_each_vector_path_matches_single_adds(name, width, bits, monkeypatch):
    monkeypatch.setattr(NativeEngine, "vector_rank", VECTOR_PATHS.index(name))
    batches = [
        [f"{n}:{'x' * 40}"[: n % 41] for n in range(1237)],
        array("q", [-(2**63), 2**63 - 1, *range(-600, 600)]),
        array("Q", [2**64 - 1 - n * 2**53 for n in range(1001)]),
    ]
    batched = CountMinSketch.from_dimensions(
        width, 5, seed=3**70, counter_bits=bits, distinct=bits == "auto"
    )
    looped = batched.copy()
    for keys in batches:
        batched.add_many(keys)
        for key in keys:
            looped.add(key)
        assert list(batched.count_many(keys)) == [looped[key] for key in keys]
    assert batched == looped


def forbid_page(page):
    size = ctypes.c_size_t(mmap.PAGESIZE)
    if sys.platform == "win32":
        no_access = 1
        assert ctypes.windll.kernel32.VirtualProtect(page, size, no_access, (ctypes.c_ulong * 1)())
    else:
        assert ctypes.CDLL(None).mprotect(page, size, 0) == 0


@pytest.mark.parametrize("spare_bytes", [0, 3], ids=["aligned", "unaligned"])
@pytest.mark.parametrize("name", VECTOR_PATHS)
def test_no_path_reads_past_the_end_of_an_array(name, spare_bytes, monkeypatch):
    monkeypatch.setattr(NativeEngine, "vector_rank", VECTOR_PATHS.index(name))
    memory, readable = mmap.mmap(-1, 5 * mmap.PAGESIZE), 4 * mmap.PAGESIZE
    forbid_page(ctypes.byref(ctypes.c_char.from_buffer(memory, readable)))
    for length in 1, 8, 13, 1200, 1203:
        keys = memoryview(memory)[readable - spare_bytes - 8 * length :][: 8 * length].cast("q")
        keys[:] = array("q", range(-5, length - 5))
        batched, listed = CountMinSketch(), CountMinSketch()
        batched.add_many(keys), listed.add_many(keys.tolist())
        assert batched == listed
