"""A reader that follows docs/format.md, and uses nothing from the package."""

import struct
import zlib
from types import SimpleNamespace

MASK = 2**64 - 1


def sip(seed, message):
    k0, k1 = struct.unpack("<QQ", seed)
    constants = struct.unpack(">4Q", b"somepseudorandomlygeneratedbytes")
    v = [constant ^ k for constant, k in zip(constants, (k0, k1, k0, k1), strict=True)]

    def rotate(index, bits):
        v[index] = (v[index] << bits | v[index] >> (64 - bits)) & MASK

    def mix():
        for a, b, bits in (0, 1, 13), (2, 3, 16), (0, 3, 21), (2, 1, 17):
            v[a] = (v[a] + v[b]) & MASK
            rotate(b, bits)
            v[b] ^= v[a]
            if b == 1:
                rotate(a, 32)

    padded = message.ljust(len(message) // 8 * 8 + 7, b"\0") + bytes([len(message) & 255])
    for word in struct.unpack(f"<{len(padded) // 8}Q", padded):
        v[3] ^= word
        mix()
        v[0] ^= word
    v[2] ^= 255
    mix(), mix(), mix()
    return v[0] ^ v[1] ^ v[2] ^ v[3]


def encode(key):
    if key is None:
        return b"\xfc"
    if isinstance(key, str):
        return key.encode(errors="surrogatepass")
    if isinstance(key, bytes):
        return b"\xf8" + key if key and key[0] >= 0xF8 else key
    if isinstance(key, tuple):
        items = map(encode, key)
        return b"\xfd" + b"".join(struct.pack("<I", len(item)) + item for item in items)
    if key != key:
        return b"\xfb" + struct.pack("<Q", 0x7FF8000000000000)
    if isinstance(key, float) and not key.is_integer():
        return b"\xfb" + struct.pack("<d", key)
    magnitude = abs(int(key)).to_bytes(200, "little").rstrip(b"\0").ljust(8, b"\0")
    return (b"\xfa" if key < 0 else b"\xf9") + magnitude


def pad(size):
    return -(-size // 64) * 64


class Stored:
    def __init__(self, data):
        self.data, self.at = data, 0
        magic, version, self.width, self.depth, self.bits, self.hash = self.take("8sIIBBB")
        self.conservative, self.top, slices, self.window = self.take("BHHd")
        self.epsilon, self.delta, self.seed, size, checksum = self.take("dd16sQI")
        assert (version, size, checksum) == (1, len(data), zlib.crc32(data[:72]))
        read = {b"\x89CMS\r\n\x1a\n": self.read_saved, b"\x89CMM\r\n\x1a\n": self.read_shared}
        self.slices = list(read[magic](slices + 1))
        assert self.at == size

    def take(self, layout, size=None):
        values = struct.unpack_from("<" + layout, self.data, self.at)
        self.at += struct.calcsize("<" + layout) if size is None else size
        return values

    def rows(self, size=None):
        code = {8: "B", 16: "H", 32: "I", 64: "Q"}[self.bits]
        return [self.take(f"{self.width}{code}", size) for _ in range(self.depth)]

    def read_saved(self, length):
        (self.tick,) = self.take("q")
        for _ in range(length):
            total, _, count = self.take("QQI")
            part = SimpleNamespace(total=total, rows=self.rows(), labels=[])
            for _ in range(count):
                _, size, forms, *_ = self.take(f"QHH{self.depth}I")
                part.labels += self.take(f"{min(size, 512)}s{forms}x")
            yield part
        assert self.take("I") == (zlib.crc32(self.data[76:-4]),)

    def read_shared(self, length):
        self.at = 192
        self.tick = (self.take("Q", 64)[0] >> 10) - 2**53
        keep, row_size = self.top and max(2 * self.top, 16), pad(self.width * self.bits // 8)
        for _ in range(length):
            total, _, count = self.take("QQI", 64)
            part = SimpleNamespace(total=total, rows=self.rows(row_size), labels=[])
            self.at += keep and 8 << (4 * keep - 1).bit_length()
            for number in range(2 * keep):
                record = f"8xH2xI{4 * self.depth}x512s"
                size, whole, label = self.take(record, pad(16 + 4 * self.depth + 640))
                part.labels += [label[:size]] * (number < count and whole)
            yield part
        if self.window:
            self.rows(row_size)

    def column(self, row, key):
        row_seed = sip(self.seed, bytes([0xFF, row]))
        if self.hash == 0:
            return ((sip(self.seed, key) * (row_seed | 1) & MASK) >> 32) * self.width >> 32
        state = 14695981039346656037
        for byte in struct.pack("<Q", row_seed) + key:
            state = (state ^ byte) * 1099511628211 & MASK
        return state % self.width

    def count(self, key):
        cells = [(row, self.column(row, encode(key))) for row in range(self.depth)]
        sums = [sum(part.rows[row][column] for part in self.slices) for row, column in cells]
        return min(*sums, 2**self.bits - 1)
