"""Files that released versions wrote. They are never made again: a new format adds new ones."""

import pickle
import shutil

import pytest

from concurrent_cms import CountMinSketch

from ..support import GOLDEN, Clock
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


def moment():
    return 1_000_000.0


def filled(Sketch, name, **options):
    """Each key is added a second after the one before, and the last at `moment`."""
    clock = Clock(moment() - len(CONTENTS))
    sketch = Sketch(0.05, 0.05, clock=clock, **OPTIONS[name], **options)
    for key, count in CONTENTS.items():
        clock.now += 1
        sketch.add(key, count)
    return sketch


def check_contents(sketch, name):
    assert sketch.count_many(list(CONTENTS)) == list(CONTENTS.values())
    assert (sketch.total_count, sketch.epsilon, sketch.delta) == (450, 0.05, 0.05)
    assert sketch == filled(CountMinSketch, name)
    if sketch.top_size:
        assert repr(sketch.top()) == repr(list(CONTENTS.items())[:8])


@pytest.mark.parametrize("name", OPTIONS)
def test_version_1_is_read_and_written(Sketch, name):
    file = GOLDEN / f"v1-{name}.cms"
    check_contents(Sketch.load(file, clock=moment), name)
    assert filled(Sketch, name).to_bytes() == file.read_bytes()


def test_version_1_pickles_open(Sketch):
    sketch = pickle.loads((GOLDEN / f"v1-{Sketch.__name__}.pickle").read_bytes())
    assert (type(sketch), sketch.note) == (Sketch, "kept")
    check_contents(sketch, "plain")


def test_a_version_1_shared_file_opens(path):
    shutil.copy(GOLDEN / "v1-full.shared", path)
    with CountMinSketch.attach(path, clock=moment) as sketch:
        check_contents(sketch, "full")
        assert sketch.add("/login") == 91


@pytest.mark.parametrize("file", ["v1-plain.cms", "v1-fnv.cms", "v1-full.cms", "v1-full.shared"])
def test_the_format_page_is_enough_to_read_them(file):
    stored = Stored((GOLDEN / file).read_bytes())
    assert {key: stored.count(key) for key in CONTENTS} == CONTENTS
    assert sum(part.total for part in stored.slices) == 450
    if stored.top:
        labels = {label for part in stored.slices for label in part.labels}
        assert labels == {encode(key)[:512] for key in CONTENTS}
        assert stored.tick == moment() // 10
