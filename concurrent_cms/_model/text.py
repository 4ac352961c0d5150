"""Keys as text, for labels, terminals and JSON."""

from typing import NamedTuple


class KeyText(NamedTuple):
    """A key's text and the name of its type, which tells apart keys such as 1 and "1"."""

    text: str
    type: str


def as_text(key: object) -> KeyText:
    """Show a key from `top`. Printable text stays as it is, and any other key becomes a literal."""
    if isinstance(key, bytes):
        try:
            key = key.decode("utf-8", "surrogatepass")  # bytes and their text are the same key
        except UnicodeDecodeError:
            return KeyText(repr(key), "bytes")
    if isinstance(key, str):
        return KeyText(key, "str") if key.isprintable() else KeyText(repr(key), "escaped")
    return KeyText(repr(key), type(key).__name__)


def printable(text: str) -> str:
    """One line, with nothing in it that a terminal would act on."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)
