import pytest

from concurrent_cms import CountMinSketch, IncompatibleSketchError, LockedSketch


@pytest.fixture(params=[CountMinSketch, LockedSketch], ids=["native", "locked"])
def other(request):
    sketch = request.param()
    sketch.add_many({"a": 1, "b": 2})
    return sketch


@pytest.fixture
def sketch(Sketch):
    sketch = Sketch()
    sketch.add("a", 5)
    return sketch


def counts(sketch):
    return sketch["a"], sketch["b"], sketch.total_count


def test_a_copy_is_equal_and_independent(sketch):
    snapshot = sketch.copy()
    assert snapshot == sketch
    sketch.add("b")
    assert snapshot != sketch
    assert counts(snapshot) == (5, 0, 5)


def test_drain_moves_the_counts(sketch):
    assert counts(sketch.drain()) == (5, 0, 5)
    assert counts(sketch) == (0, 0, 0)


def test_reset_leaves_a_new_sketch(Sketch, sketch):
    sketch.reset()
    assert sketch.to_bytes() == Sketch().to_bytes()


def test_halve_rounds_down(sketch):
    sketch.add("b")
    sketch.halve()
    assert counts(sketch) == (2, 0, 3)


def test_copy_from_overwrites(sketch, other):
    sketch.copy_from(other)
    sketch.copy_from(sketch)
    assert sketch == other
    assert counts(sketch) == (1, 2, 3)


def test_merge_and_its_operators_sum(sketch, other):
    assert counts(sketch + other) == (6, 2, 8)
    sketch.merge(other)
    same = sketch
    sketch += other
    assert sketch is same
    assert (counts(sketch), counts(other)) == ((7, 4, 11), (1, 2, 3))


def test_a_sketch_merges_with_itself(sketch):
    sketch.merge(sketch)
    assert counts(sketch) == (10, 0, 10)


def test_equality_ignores_how_the_shape_was_given(Sketch):
    assert Sketch() == Sketch.from_dimensions(2719, 7)


@pytest.mark.parametrize(
    ("named", "options"),
    [
        ("width", {"epsilon": 0.1}),
        ("depth", {"delta": 0.1}),
        ("counter_bits", {"counter_bits": 8}),
        ("conservative", {"conservative": True}),
        ("hash", {"hash": "fnv1a"}),
        ("seed", {"seed": 987654321}),
        ("counter_bits", {"counter_bits": "auto"}),
        ("distinct", {"distinct": True}),
        ("window", {"window": 1}),
    ],
)
def test_a_differing_option_is_named(Sketch, sketch, named, options):
    different = Sketch(**options)
    assert different != Sketch()
    for method in sketch.merge, sketch.copy_from, sketch.__add__:
        with pytest.raises(IncompatibleSketchError, match=f"different {named}") as raised:
            method(different)
        assert "987654321" not in str(raised.value)
    assert counts(sketch) == (5, 0, 5)


def test_only_sketches_combine(sketch):
    assert sketch != 5
    with pytest.raises(TypeError, match="must be a sketch"):
        sketch.merge({"a": 1})
    with pytest.raises(TypeError):
        sketch + 1
