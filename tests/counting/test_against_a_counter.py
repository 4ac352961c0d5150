"""Random programs run on both engines and on an exact `Counter`."""

from collections import Counter

from hypothesis import given
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from concurrent_cms import CountMinSketch, LockedSketch
from stress.support import Clock

keys = st.integers(0, 60) | st.sampled_from(["", "a", "é", "long" * 200, None, 0.5, (1, "a")])
counts = st.integers(0, 5) | st.sampled_from(
    [30, 200, 1023, 2**16, 2**20, 2**32, 2**59, 2**63, 2**64]
)
batches = st.lists(keys, max_size=80)
plain_options = {
    "width": st.sampled_from([1, 7, 64, 700]),
    "depth": st.integers(1, 4),
    "counter_bits": st.sampled_from([8, 16, 32, 64, "auto"]),
    "hash": st.sampled_from(["siphash13", "fnv1a"]),
    "seed": st.integers(0, 2**128 - 1),
}
all_options = {
    **plain_options,
    "conservative": st.booleans(),
    "distinct": st.booleans(),
    "top": st.sampled_from([0, 2]),
    "window": st.sampled_from([None, 6]),
    "slices": st.sampled_from([1, 3, 6]),
}


class BothEngines(RuleBasedStateMachine):
    @initialize(options=st.fixed_dictionaries(all_options))
    def start(self, options):
        self.clock = Clock()
        self.sketches = [
            cls.from_dimensions(**options, clock=self.clock)
            for cls in (CountMinSketch, LockedSketch)
        ]
        self.truth = Counter()
        self.stash = [sketch.copy() for sketch in self.sketches], Counter()

    def on_both(self, call):
        native, locked = map(call, self.sketches)
        assert native == locked
        return native

    @rule(key=keys, count=counts)
    def add(self, key, count):
        assert self.on_both(lambda s: s.add(key, count)) == self.on_both(lambda s: s[key])
        self.truth[key] += count

    @rule(key=keys)
    def add_one(self, key):
        assert self.on_both(lambda s: s.add(key)) == self.on_both(lambda s: s.count(key))
        self.truth[key] += 1

    @rule(batch=st.lists(st.tuples(keys, counts)) | st.just([(n % 61, 1) for n in range(600)]))
    def increment(self, batch):
        for key, count in batch:
            self.on_both(lambda s: s.increment(key, count))  # noqa: B023
            self.truth[key] += count

    @rule(key=keys, limit=st.integers(0, 300), count=counts)
    def try_add(self, key, limit, count):
        fits = self.sketches[0][key] + count <= limit
        assert self.on_both(lambda s: s.try_add(key, limit, count)) == fits
        self.truth[key] += count * fits

    @rule(batch=batches | st.just(list(range(61))), batched=st.sampled_from([0, 1]))
    def add_many_on_one_and_loop_on_the_other(self, batch, batched):
        self.sketches[batched].add_many(batch)
        for key in batch:
            self.sketches[1 - batched].add(key)
        self.truth.update(batch)

    @rule()
    def halve(self):
        self.on_both(lambda s: s.halve())
        # With "auto", each slice rounds on its own.
        sketch = self.sketches[0]
        lost = sketch.slices // 2 if sketch.slices and sketch.counter_bits == "auto" else 0
        self.truth = Counter({k: min(n, self.full) // 2 - lost for k, n in self.truth.items()})

    @rule(drain=st.booleans())
    def put_aside(self, drain):
        self.stash = [s.drain() if drain else s.copy() for s in self.sketches], self.truth.copy()
        if drain:
            self.truth.clear()

    @rule(replace=st.booleans(), crosswise=st.booleans())
    def take_back(self, replace, crosswise):
        others, truth = self.stash
        for sketch, other in zip(self.sketches, others[:: -1 if crosswise else 1], strict=True):
            (sketch.copy_from if replace else sketch.merge)(other)
        self.truth = truth.copy() if replace else self.truth + truth

    @rule()
    def reset(self):
        self.on_both(lambda s: s.reset())
        self.truth.clear()

    @rule()
    def swap_bytes(self):
        self.sketches = [
            type(sketch).from_bytes(other.to_bytes(), clock=self.clock)
            for sketch, other in zip(self.sketches, self.sketches[::-1], strict=True)
        ]

    @rule(seconds=st.sampled_from([1, 2, 5, 40, -2, -40]))
    def let_time_pass(self, seconds):
        self.clock.now += seconds
        if self.sketches[0].window:  # test_windows.py has the truth about expiry
            self.truth.clear()
            self.stash[1].clear()

    @property
    def full(self):
        return self.sketches[0].max_count

    @invariant()
    def tables_are_identical(self):
        self.on_both(lambda s: (s.to_bytes(), s.total_count, s.top_size and s.top()))
        self.on_both(lambda s: (s.distinct and s.distinct_count, s.window and s.history("a")))

    @invariant()
    def nothing_is_undercounted(self):
        estimates = self.on_both(lambda s: s.count_many(list(self.truth)))
        assert estimates == [self.sketches[0][key] for key in self.truth]
        for estimate, true_count in zip(estimates, self.truth.values(), strict=True):
            assert estimate >= min(true_count, self.full)


class BothEnginesWithAuto(BothEngines):
    @initialize(options=st.fixed_dictionaries(all_options | {"counter_bits": st.just("auto")}))
    def start(self, options):
        super().start(options)


TestBothEngines = BothEngines.TestCase
TestBothEnginesWithAuto = BothEnginesWithAuto.TestCase


@given(options=st.fixed_dictionaries(plain_options), first=batches, second=batches)
def test_merged_halves_equal_the_whole(Sketch, options, first, second):
    sketches = [Sketch.from_dimensions(**options) for _ in range(3)]
    for sketch, batch in zip(sketches, (first, second, first + second), strict=True):
        sketch.add_many(batch, [100] * len(batch))
    assert sketches[0] + sketches[1] == sketches[2]
