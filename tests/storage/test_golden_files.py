"""Files that released versions wrote. They are never made again: a new format adds new ones."""

import pickle
import shutil

import pytest

from concurrent_cms import CountMinSketch
from stress.fuzz import contents_of
from stress.support import Clock

from ..support import GOLDEN
from .reader import Stored, encode

CONTENTS = {
    "/login": 90,
    "é\ud800": 80,
    b"\xff\0": 70,
    -5: 60,
    2**70: 50,
    0.5: 40,
    None: 30,
    ("a", (True, 2.0)): 20,
    "long" * 200: 10,
}
OPTIONS = {
    "plain": {},
    "fnv": {"hash": "fnv1a", "counter_bits": 8, "seed": 7},
    "full": {
        "counter_bits": 16,
        "conservative": True,
        "seed": 3**80,
        "top": 8,
        "window": 30,
        "slices": 3,
    },
}
OPTIONS_2 = {
    "plain": {"counter_bits": "auto"},
    "fnv": OPTIONS["fnv"] | {"distinct": True},
    "full": OPTIONS["full"] | {"counter_bits": "auto", "distinct": True},
}


def moment():
    return 1_000_000.0


def filled(Sketch, name, version=1, **options):
    """Each key is added a second after the one before, and the last at `moment`."""
    clock = Clock(moment() - len(CONTENTS))
    sketch = Sketch(
        0.05, 0.05, clock=clock, **(OPTIONS_2 if version == 2 else OPTIONS)[name], **options
    )
    for key, count in CONTENTS.items():
        clock.now += 1
        sketch.add(key, count)
    return sketch


def check_contents(sketch, name, version=1):
    assert sketch.count_many(list(CONTENTS)) == list(CONTENTS.values())
    assert (sketch.total_count, sketch.epsilon, sketch.delta) == (450, 0.05, 0.05)
    assert sketch == filled(CountMinSketch, name, version)
    assert not sketch.distinct or sketch.distinct_count == len(CONTENTS)
    if sketch.top_size:
        assert repr(sketch.top()) == repr(list(CONTENTS.items())[:8])


@pytest.mark.parametrize("name", OPTIONS)
def test_version_1_is_read_and_written(Sketch, name):
    file = GOLDEN / f"v1-{name}.cms"
    check_contents(Sketch.load(file, clock=moment), name)
    assert filled(Sketch, name).to_bytes() == file.read_bytes()


@pytest.mark.parametrize("name", OPTIONS_2)
def test_version_2_is_read_and_written(Sketch, name):
    file = GOLDEN / f"v2-{name}.cms"
    check_contents(Sketch.load(file, clock=moment), name, 2)
    # Builds of zlib compress differently.
    written, golden = filled(Sketch, name, 2).to_bytes(), file.read_bytes()
    assert (written[:64], contents_of(written)) == (golden[:64], contents_of(golden))


def test_pickles_open(Sketch, version):
    sketch = pickle.loads((GOLDEN / f"v{version}-{Sketch.__name__}.pickle").read_bytes())
    assert (type(sketch), sketch.note) == (Sketch, "kept")
    check_contents(sketch, "plain", version)


def test_a_shared_file_opens(path, version):
    shutil.copy(GOLDEN / f"v{version}-full.shared", path)
    with CountMinSketch.attach(path, clock=moment) as sketch:
        check_contents(sketch, "full", version)
        assert sketch.add("/login") == 91


@pytest.mark.parametrize("name", ["plain.cms", "fnv.cms", "full.cms", "full.shared"])
def test_the_format_page_is_enough_to_read_them(name, version):
    stored = Stored((GOLDEN / f"v{version}-{name}").read_bytes())
    if stored.distinct:
        union = map(max, bytes(4096), *(part.registers for part in stored.slices))
        assert bytes(union) == stored.registers_for(CONTENTS)
    assert {key: stored.count(key) for key in CONTENTS} == CONTENTS
    assert sum(part.total for part in stored.slices) == 450
    if stored.top:
        labels = {label for part in stored.slices for label in part.labels}
        assert labels == {encode(key)[:512] for key in CONTENTS}
        assert stored.tick == moment() // 10
