import gc
import sys

import pytest

from concurrent_cms import CountMinSketch
from stress.leaks import CALLS, LEAK_ALLOWANCE, VERSION_2, growth
from stress.support import resident_bytes

pytestmark = pytest.mark.unsanitized


@pytest.fixture(autouse=True, scope="module")
def quick_collections():
    """Otherwise each one walks all that the earlier tests have left."""
    gc.collect()
    gc.freeze()


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("options", [{}, VERSION_2], ids=["version1", "version2"])
def test_no_call_leaks(Sketch, name, options):
    blocks, references = growth(Sketch, CALLS[name], 400, **options)
    if blocks >= LEAK_ALLOWANCE:  # xdist's thread allocates too, but only a leak comes back
        blocks, _ = growth(Sketch, CALLS[name], 400, **options)
    assert blocks < LEAK_ALLOWANCE
    assert references == 0


def test_memory_is_flat_over_distinct_keys():
    sketch = CountMinSketch(top=100)
    sketch.add_many(map(str, range(100_000)))
    before = resident_bytes()
    sketch.add_many(map(str, range(2_000_000)))
    assert resident_bytes() - before < 2**21


def test_sketches_and_batches_are_freed():
    gc.collect()
    before, type_references = resident_bytes(), sys.getrefcount(CountMinSketch)
    for _ in range(1000):
        CountMinSketch().add_many(list(range(12_000)))
    assert resident_bytes() - before < 2**23
    gc.collect()  # with no GIL, that is when each thread's references to a type are summed
    assert sys.getrefcount(CountMinSketch) == type_references
