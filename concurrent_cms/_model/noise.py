"""Measures a sketch's *noise*: how far too high its estimates are at present.

The estimate of a key that was never added is all error. So random locations, the *probes*, sample
the error from the table itself: Daniel Ting, "Count-Min: Optimal Estimation and Tight Error Bounds
using Empirical Error Distributions" (KDD 2018).
"""

import functools
import hashlib
from collections.abc import Sequence

from .candidates import from_locations, locations

_PROBES = 4096  # 40 lie past the 99th percentile, which fixes it to about a sixth of a percentile


@functools.lru_cache(maxsize=8)
def probes(width: int, depth: int) -> bytes:
    """Fixed, pseudorandom locations. They belong to no key, since no key was hashed for them."""
    size = _PROBES * len(locations([(0, [0] * depth)], depth))
    drawn = from_locations(hashlib.shake_128(b"concurrent-cms probes").digest(size), depth)
    scaled = ((digest, [word * width >> 32 for word in words]) for digest, words in drawn)
    return locations(scaled, depth)


def noise_in(estimates: Sequence[int]) -> int:
    """The 99th percentile of the probes' estimates."""
    return sorted(estimates)[len(estimates) * 99 // 100]


def noise_rounded_up(estimates: Sequence[int]) -> int:
    """The noise, plus 1 if any probe is above it.

    Under a flood of new keys a wide table has a noise of 0 or 1, which is too coarse for `is_above`
    to double.
    """
    noise = noise_in(estimates)
    return noise + (max(estimates) > noise)


def is_above(estimate: int, noise: int) -> bool:
    """Whether an estimate is clearly more than noise.

    The margin is wide because, in a flood of new keys, the top keys are the unluckiest of very
    many, and their errors go well past the 99th percentile.
    """
    return estimate > 2 * noise + 2
