"""How much the native engine does for a key or a listing. It is counted, and never timed."""

import pathlib
from typing import NamedTuple

import pytest

from stress import builds

from ..counting.test_hashing import VECTOR_PATHS
from ..support import run

pytestmark = pytest.mark.unsanitized


class Work(NamedTuple):
    tables_for_a_new_key: float
    tables_for_a_listing: float
    share_added_one_by_one: float


def test_the_work_does_not_grow_with_the_slices_and_stays_on_the_vector_path(path):
    core = (builds.ROOT / builds.ENGINES / "native/core").rglob("*.c")
    builds.compile_c([pathlib.Path(__file__).with_name("work.c"), *core], path, [])

    def work(slices, events_a_slice, keys):
        return Work(*map(float, run(path, str(slices), str(events_a_slice), keys).stdout.split()))

    for traffic in (5000, "usual"), (20, "new"), (500, "new"):
        assert work(1000, *traffic).tables_for_a_new_key < 1
    assert (
        work(500, 500, "new").tables_for_a_listing < 2 * work(50, 500, "new").tables_for_a_listing
    )
    recommended = work(10, 50_000, "usual")
    assert recommended.tables_for_a_new_key < 0.1
    assert "avx2" not in VECTOR_PATHS or recommended.share_added_one_by_one < 0.1
