"""The Python engine's batch, which holds the keys of one `add_many` or `count_many`.

Keys are handled in small groups. Each group is hashed outside the lock and then counted in one
short critical section, so other threads get the lock between groups.
"""

import itertools
import marshal
from array import array
from collections.abc import Callable, Iterable, Iterator

from ..._model.checks import as_count
from ..._model.keys import encode
from ..._model.labels import LABEL_SIZE, Labelled, label_of
from ..protocol import Chunk, Keys
from .counts import Counts
from .guard import Guard
from .hash import HashedKey

_KEYS_PER_GROUP = 64

# Each entry has a key's hash, its encoded bytes and its forms. A held key has a hash only if it was
# too long to keep, and its bytes are then just its label: see _model/labels.py.
_Hashed = list[tuple[HashedKey, bytes, bytes]]
_Held = list[tuple[HashedKey | None, bytes, bytes]]


class Batch:
    def __init__(
        self,
        integers: memoryview | None,
        *,
        guard: Guard,
        locate: Callable[[bytes], HashedKey],
        up_to_date: Callable[[], Counts],
        add_key: Callable[[object], int],
    ) -> None:
        self._integers, self._guard, self._locate = integers, guard, locate
        self._up_to_date, self._add_key = up_to_date, add_key
        # Full groups are marshalled, since as Python objects their keys would take far more room.
        self._full_groups: list[bytes] = []
        self._last_group: _Held = []
        self._length = 0 if integers is None else len(integers)

    def __len__(self) -> int:
        return self._length

    def take(self, keys: Keys, most: int, /) -> bool:
        before = self._length
        self._hold(
            itertools.islice(keys, most)
            if isinstance(keys, Iterator)
            else keys[before : before + most]
        )
        return self._length - before == most

    def take_chunk(self, chunk: Chunk, /) -> None:
        self._hold(chunk.values())

    def _hold(self, keys: Iterable[object]) -> None:
        for key, forms in map(encode, keys):
            if len(key) > LABEL_SIZE:  # hashed at once, so that only its label is held
                self._last_group.append((self._locate(key), *label_of(key, forms)))
            else:
                self._last_group.append((None, key, forms))
            self._length += 1
            if len(self._last_group) == _KEYS_PER_GROUP:
                self._full_groups.append(marshal.dumps(self._last_group))
                self._last_group = []

    def stream(self, keys: Iterator[object], most: int, /) -> bool:
        before = self._length
        for key in itertools.islice(keys, most):
            self._add_key(key)
            self._length += 1
        return self._length - before == most

    def _hashed_groups(self) -> Iterator[tuple[int, _Hashed]]:
        """Each group, ready to count, with the index of its first key."""
        locate = self._locate
        for start in range(0, self._length, _KEYS_PER_GROUP):
            group = [
                (hashed, Labelled(key + b"\0"), forms) if hashed else (locate(key), key, forms)
                for hashed, key, forms in self._group_from(start)
            ]
            yield start, group

    def _group_from(self, start: int) -> _Held:
        if self._integers is not None:
            return [(None, *encode(n)) for n in self._integers[start : start + _KEYS_PER_GROUP]]
        number = start // _KEYS_PER_GROUP
        is_full = number < len(self._full_groups)
        return marshal.loads(self._full_groups[number]) if is_full else self._last_group

    def add(self, counts: memoryview | None, /) -> None:
        if counts is not None:
            as_count(min(counts, default=0))
        target = self._up_to_date()

        def add_group(start: int, keys: _Hashed) -> None:
            for number, key in enumerate(keys, start):
                target.add(*key, 1 if counts is None else counts[number])

        for start, keys in self._hashed_groups():
            self._guard.handles().write(add_group, start, keys)

    def count(self, estimates: "array[int]", /) -> None:
        source = self._up_to_date()

        def count_group(start: int, keys: _Hashed) -> None:
            for number, (hashed, _, _) in enumerate(keys, start):
                estimates[number] = source.estimate(hashed)

        for start, keys in self._hashed_groups():
            self._guard.handles().read(count_group, start, keys)
