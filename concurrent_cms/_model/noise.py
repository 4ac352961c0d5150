"""How far too high a sketch's estimates are now.

A key that was never added has an estimate that is all error, so the table itself can be asked:
Daniel Ting, "Count-Min: Optimal Estimation and Tight Error Bounds using Empirical Error
Distributions" (KDD 2018).
"""

import functools
import hashlib
from collections.abc import Sequence

from .candidates import from_locations, locations

_PROBES = 4096  # 40 lie past the 99th percentile, which fixes it to about a sixth of a percentile


@functools.lru_cache(maxsize=8)
def probes(width: int, depth: int) -> bytes:
    """Fixed, pseudorandom locations. They are no key's, since nothing was hashed to get them."""
    size = _PROBES * len(locations([(0, [0] * depth)], depth))
    drawn = from_locations(hashlib.shake_128(b"concurrent-cms probes").digest(size), depth)
    scaled = ((digest, [word * width >> 32 for word in words]) for digest, words in drawn)
    return locations(scaled, depth)


def noise_in(estimates: Sequence[int]) -> int:
    """The 99th percentile of the probes' estimates."""
    return sorted(estimates)[len(estimates) * 99 // 100]


def noise_rounded_up(estimates: Sequence[int]) -> int:
    """One more, if any probe is above the percentile.

    A wide table has a noise of 0 or 1 under a flood, and that is too coarse to double.
    """
    noise = noise_in(estimates)
    return noise + (max(estimates) > noise)


def is_above(estimate: int, noise: int) -> bool:
    """Top keys are the unluckiest of very many, so a flood's go well past the 99th percentile."""
    return estimate > 2 * noise + 2
