"""The words of `counter_bits="auto"`, as plain integers. The native packed.h has the diagram.

A word's top two bits are its *level*. Its low 60 are 12 counters of 5 bits, 6 of 10, 3 of 20 or 1
of 60. A key has one of 12 *places* in the word, and at higher levels neighbouring places share a
counter. When a counter would overflow, the word *folds*: it moves up a level, and neighbours merge.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator

from .hashing import mix

PLACES = 12
FULL = 2**60 - 1
LEVEL_SHIFT = 62

# By level: a counter's width, its largest value, and a mask of every counter's lowest bit.
_BITS = 5, 10, 20, 60
_LARGEST = [(1 << bits) - 1 for bits in _BITS]
_LOW_BITS = [FULL // largest for largest in _LARGEST]
_SHIFTS = [[place * _BITS[0] // bits * bits for bits in _BITS] for place in range(PLACES)]
_PLACE_MULTIPLIER = 0xF1357AEA2E62A9C5
# The values that a word's top byte may have. Bits 60 and 61 are spare, and must be 0.
_TOP_BYTES = bytes(byte for byte in range(256) if not byte & 0x30)

Fold = Callable[[Iterable[int]], int]  # `sum` for plain updates, and `max` for conservative ones


@functools.lru_cache(maxsize=64)  # each slice of a window asks again
def places(digest: int, depth: int) -> list[int]:
    """A key's place in its word, for each row."""
    mixed, found = mix(digest), []
    for _ in range(depth):
        mixed = mixed * _PLACE_MULTIPLIER % 2**64
        found.append((mixed >> 32) * PLACES >> 32)
    return found


def counter_at(word: int, place: int) -> int:
    level = word >> LEVEL_SHIFT
    return word >> _SHIFTS[place][level] & _LARGEST[level]


def raised(word: int, place: int, count: int, fold: Fold) -> int:
    """The word with `count` added at `place`, folded as far as it takes to hold the result."""
    level = word >> LEVEL_SHIFT
    shift = _SHIFTS[place][level]
    if (word >> shift & _LARGEST[level]) + count <= _LARGEST[level]:
        return word + (count << shift)
    counters = _unpack(word)
    counters[shift // _BITS[level]] += count
    return _pack(counters, level, fold)


def merged(first: int, second: int, fold: Fold) -> int:
    if not (first and second):
        return first or second
    level = max(first, second) >> LEVEL_SHIFT
    terms = (_folded(_unpack(word), level, fold) for word in (first, second))
    return _pack(list(map(operator.add, *terms)), level, fold)


def halved(word: int, round_up: bool) -> int:
    odd = word & _LOW_BITS[word >> LEVEL_SHIFT]
    halves = ((word & FULL) - odd) // 2 + odd * round_up
    return halves and word & ~FULL | halves


def filled_places(word: int) -> int:
    """One bit for each place whose counter is above 0."""
    level = word >> LEVEL_SHIFT
    high_bits = _LOW_BITS[level] << _BITS[level] - 1
    other_bits = FULL - high_bits
    above_zero = ((word & other_bits) + other_bits | word) & high_bits
    return (above_zero >> _BITS[level] - 1) * _LARGEST[level] & _LOW_BITS[0]


def split(word: int) -> Iterator[tuple[int, int]]:
    """For each counter above 0, its first place and its value with the level in two low bits."""
    level = word >> LEVEL_SHIFT
    for number, counter in enumerate(_unpack(word)):
        if counter:
            yield number * _BITS[level] // _BITS[0], counter << 2 | level


def join(place: int, value: int) -> int:
    """The word that holds only this entry from `split`."""
    counter, level = divmod(value, 4)
    return level << LEVEL_SHIFT | min(counter, _LARGEST[level]) << _SHIFTS[place][level]


def has_no_spare_bit_set(words: memoryview) -> bool:
    return not bytes(words)[7::8].translate(None, _TOP_BYTES)


def _unpack(word: int) -> list[int]:
    level = word >> LEVEL_SHIFT
    return [word >> shift & _LARGEST[level] for shift in range(0, 60, _BITS[level])]


def _folded(counters: list[int], level: int, fold: Fold) -> list[int]:
    group = len(counters) * _BITS[level] // 60
    return [fold(counters[start : start + group]) for start in range(0, len(counters), group)]


def _pack(counters: list[int], level: int, fold: Fold) -> int:
    while max(counters) > _LARGEST[level] and len(counters) > 1:
        level += 1
        counters = _folded(counters, level, fold)
    fields = (min(n, FULL) << number * _BITS[level] for number, n in enumerate(counters))
    return level << LEVEL_SHIFT | sum(fields)
