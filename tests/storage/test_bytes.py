import copy
import pickle

import pytest
from hypothesis import given
from hypothesis import strategies as st
from readerwriterlock.rwlock import RWLockWrite

from concurrent_cms import CorruptSketchError, CountMinSketch, LockedSketch
from stress.fuzz import exercise, with_checksums
from stress.support import Clock, repeating, resident_bytes

from ..support import GOLDEN, any_key
from .reader import Stored

FULL = (GOLDEN / "v1-full.cms").read_bytes()


def altered(offset, replacement):
    return FULL[:offset] + replacement + FULL[offset + len(replacement) :]


@given(keys=st.lists(any_key, max_size=5), hash=st.sampled_from(["siphash13", "fnv1a"]))
@pytest.mark.parametrize("options", [{}, {"counter_bits": "auto"}, {"distinct": True}], ids=str)
def test_an_independent_reader_gets_the_same_counts(Sketch, options, keys, hash):
    sketch = Sketch(0.1, 0.1, hash=hash, seed=5**50, **options)
    sketch.add_many(keys, [33**n for n in range(len(keys))])
    assert list(map(Stored(sketch.to_bytes()).count, keys)) == sketch.count_many(keys)


@pytest.mark.parametrize("container", [bytes, bytearray, memoryview])
def test_bytes_come_back_unchanged(Sketch, clock, container):
    assert Sketch.from_bytes(container(FULL), clock=clock).to_bytes() == FULL


@pytest.mark.parametrize(
    "duplicate",
    [
        copy.copy,
        copy.deepcopy,
        lambda s: pickle.loads(pickle.dumps(s)),
        lambda s: pickle.loads(pickle.dumps(s, 0)),
    ],
)
def test_pickles_and_copies_keep_everything(Sketch, duplicate):
    sketch = Sketch.from_bytes(FULL, clock=Clock())
    sketch.tags = ["mine"]
    again = duplicate(sketch)
    sketch.reset()
    assert (type(again), again.to_bytes(), again.tags) == (Sketch, FULL, ["mine"])
    assert (again.tags is sketch.tags) == (duplicate is copy.copy)


def test_a_pickle_keeps_the_lock_class():
    assert b"RWLockWrite" in pickle.dumps(
        pickle.loads(pickle.dumps(LockedSketch(lock=RWLockWrite)))
    )


def test_every_truncation_is_refused(Sketch):
    for size in range(len(FULL)):
        with pytest.raises(CorruptSketchError, match="truncated"):
            Sketch.from_bytes(FULL[:size])


def test_every_altered_byte_is_refused(Sketch):
    for offset, byte in enumerate(FULL):
        with pytest.raises(CorruptSketchError, match="checksum" if offset >= 12 else None):
            Sketch.from_bytes(altered(offset, bytes([byte ^ 1])))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"GIF89a" + bytes(200), "not a sketch"),
        (FULL + b"\n", "trailing data"),
        (altered(8, b"\3"), "version 3 is newer"),
        (with_checksums(altered(8, b"\2")), "not those of format version 2"),
        ((GOLDEN / "v1-full.shared").read_bytes(), "shared sketch"),
        (with_checksums(altered(12, b"\xff" * 4)), "more data than there is"),
        (with_checksums(altered(17, b"\7")), "counter_bits"),
        (with_checksums(altered(76, b"\x7f" * 8)), "window position"),
        (with_checksums(altered(100, b"\xff" * 4)), "too many"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_cause_is_named(Sketch, data, cause):
    with pytest.raises(CorruptSketchError, match=cause):
        Sketch.from_bytes(data)


def test_text_is_a_type_error(Sketch):
    with pytest.raises(TypeError, match="must be bytes"):
        Sketch.from_bytes("text")


@given(st.lists(st.tuples(st.integers(12, len(FULL) - 1), st.integers(0, 255)), max_size=6))
def test_changes_behind_the_checksum_are_refused_or_harmless(changes):
    data = bytearray(FULL)
    for offset, byte in changes:
        data[offset] = byte
    outcomes = []
    for Sketch in CountMinSketch, LockedSketch:
        try:
            outcomes.append(exercise(Sketch.from_bytes(with_checksums(data), clock=Clock())))
        except CorruptSketchError as error:
            outcomes.append(str(error))
    assert outcomes[0] == outcomes[1]


@pytest.mark.posix
@pytest.mark.unsanitized
def test_small_input_with_large_options_takes_little_memory(Sketch):
    data = LockedSketch.from_dimensions(1, 1, top=10_000, window=1, slices=100).to_bytes()
    before = resident_bytes()
    sketch = Sketch.from_bytes(data)
    assert (sketch.top(), len(data) < 3000) == ([], True)
    assert resident_bytes() - before < 2**22


@pytest.mark.usefixtures("eager_switching")
def test_saving_under_adds_gives_a_consistent_sketch(Sketch):
    sketch = Sketch(0.01, conservative=True, top=1)
    with repeating(lambda: sketch.add("a"), lambda: sketch.add_many(["a"] * 5000)):
        for _ in range(30):
            (part,) = Stored(sketch.to_bytes()).slices
            assert {sum(row) for row in part.rows} == {part.total}
