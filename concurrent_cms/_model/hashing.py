"""Hashing in Python: the definition of what the native hash.h does, and each row's constant."""

import functools
import struct
from typing import NamedTuple, Self

_MASK = 2**64 - 1
_FNV_OFFSET, _FNV_PRIME = 0xCBF29CE484222325, 0x100000001B3


def _sip_round(v0: int, v1: int, v2: int, v3: int) -> tuple[int, int, int, int]:
    v0 = (v0 + v1) & _MASK
    v2 = (v2 + v3) & _MASK
    v1 = ((v1 << 13 | v1 >> 51) & _MASK) ^ v0
    v3 = ((v3 << 16 | v3 >> 48) & _MASK) ^ v2
    v0 = ((v0 << 32 | v0 >> 32) + v3) & _MASK
    v2 = (v2 + v1) & _MASK
    v1 = ((v1 << 17 | v1 >> 47) & _MASK) ^ v2
    v3 = ((v3 << 21 | v3 >> 43) & _MASK) ^ v0
    return v0, v1, (v2 << 32 | v2 >> 32) & _MASK, v3


def siphash13(seed: int, message: bytes) -> int:
    k0, k1 = seed & _MASK, seed >> 64
    v0, v1 = k0 ^ 0x736F6D6570736575, k1 ^ 0x646F72616E646F6D
    v2, v3 = k0 ^ 0x6C7967656E657261, k1 ^ 0x7465646279746573
    padded = message + bytes(7 - len(message) % 8) + bytes([len(message) % 256])
    for (word,) in struct.iter_unpack("<Q", padded):
        v0, v1, v2, v3 = _sip_round(v0, v1, v2, v3 ^ word)
        v0 ^= word
    v0, v1, v2, v3 = _sip_round(*_sip_round(*_sip_round(v0, v1, v2 ^ 0xFF, v3)))
    return v0 ^ v1 ^ v2 ^ v3


def fnv1a(message: bytes, state: int = _FNV_OFFSET) -> int:
    for byte in message:
        state = ((state ^ byte) * _FNV_PRIME) & _MASK
    return state


def mix(word: int) -> int:
    """SplitMix64's finalizer. A digest is mixed before its bits are used, as FNV-1a's are weak."""
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 & _MASK
    word = (word ^ word >> 27) * 0x94D049BB133111EB & _MASK
    return word ^ word >> 31


class Hasher(NamedTuple):
    seed: int
    width: int
    fnv: bool
    row_constants: tuple[int, ...]  # odd multipliers, or FNV starting states

    @classmethod
    @functools.lru_cache(maxsize=32)  # every snapshot asks again
    def seeded(cls, seed: int, width: int, depth: int, *, fnv: bool) -> Self:
        # No key's encoding starts with 0xFF, so no key's digest gives a row's seed away.
        row_seeds = [siphash13(seed, bytes([0xFF, row])) for row in range(depth)]
        constants = [fnv1a(s.to_bytes(8, "little")) if fnv else s | 1 for s in row_seeds]
        return cls(seed, width, fnv, tuple(constants))

    def locate(self, key: bytes) -> tuple[int, list[int]]:
        """The key's digest, and its column in each row."""
        if self.fnv:
            hashes = [fnv1a(key, state) for state in self.row_constants]
            return hashes[0], [row_hash % self.width for row_hash in hashes]
        digest = siphash13(self.seed, key)
        return digest, self.columns_of(digest)

    def columns_of(self, digest: int) -> list[int]:
        """For SipHash only: an FNV-1a digest decides the column in just the first row."""
        return [((digest * odd & _MASK) >> 32) * self.width >> 32 for odd in self.row_constants]
