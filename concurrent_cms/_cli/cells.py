"""Measures and clips text in terminal cells, of which a character takes none, one or two."""

import unicodedata


def can_show(text: str, encoding: str) -> bool:
    return shown_in(text, encoding) == text


def shown_in(text: str, encoding: str) -> str:
    """`text` as it will be printed, with an escape for each character that `encoding` lacks."""
    return text.encode(encoding, "backslashreplace").decode(encoding)


def width(text: str) -> int:
    return sum(map(_width_of, text))


def _width_of(char: str) -> int:
    if char == "\N{VARIATION SELECTOR-16}":  # it widens the symbol before it into an emoji
        return 1
    is_end_of_syllable = "\u1160" <= char <= "\u11ff"  # Hangul vowels and finals, if decomposed
    if is_end_of_syllable or unicodedata.category(char) in ("Mn", "Me"):
        return 0
    return 2 if unicodedata.east_asian_width(char) in ("W", "F") else 1


def clipped(text: str, cells: int, encoding: str) -> str:
    """As much of `text` as fits in `cells`, with an ellipsis if that is not all of it."""
    text = shown_in(text, encoding)
    if width(text) <= cells:
        return text
    ellipsis = ("…" if can_show("…", encoding) else "...")[: max(0, cells)]
    room, length = cells - len(ellipsis), 0
    while (room := room - _width_of(text[length])) >= 0:
        length += 1
    return text[:length] + ellipsis
