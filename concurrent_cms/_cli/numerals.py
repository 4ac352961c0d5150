"""Parses numbers as people write them: grouped, with either decimal mark, a unit or a currency."""

import re
import unicodedata
from decimal import Decimal
from typing import NamedTuple

_LONGEST = 100
_MINUS = "-\N{MINUS SIGN}"
_SIGN = r"[^\w\s().,+\-\N{MINUS SIGN}]"  # a possible currency sign, checked later
_NUMERAL = re.compile(
    rf"""(?P<bracket>\()? (?P<sign>[+{_MINUS[::-1]}])?
    (?: (?P<before>[A-Z]{{0,3}}{_SIGN}|[A-Z]{{3}}) \s?
        (?(sign)|(?P<late_sign>[+{_MINUS[::-1]}])?) \s*)?
    (?!0x) (?P<digits>[.,]?\d (?:[\d.,]|['\N{{RIGHT SINGLE QUOTATION MARK}}\s](?=\d))*+)
    (?P<exponent>[eE][-+]?\d{{1,3}})?
    (?(before)|\s? (?P<after>[A-Z]{{0,3}}{_SIGN}|°?[^\W\d_]+(?:/[^\W\d_]+)?[²³.]?)?)
    (?(bracket)\)|(?P<last_sign>-)?)""",
    re.VERBOSE,
)
_BY_DECIMAL_MARK = {
    ".": re.compile(
        r"(\d*|[1-9]\d{0,2}([^\d.])(?:\d{3}\2)*\d{3}|[1-9]\d?(?:,\d\d)+,\d{3})(?:\.(\d*))?"
    ),
    ",": re.compile(r"(\d*|[1-9]\d{0,2}([^\d,])(?:\d{3}\2)*\d{3})(?:,(\d*))?"),
}


class Numeral(NamedTuple):
    by_decimal_mark: dict[str, Decimal]  # its value under each mark that it can be read with
    unit: str


def numeral_in(text: str) -> Numeral | None:
    if len(text) > _LONGEST or not (found := _NUMERAL.fullmatch(text)):
        return None
    if found["before"] and not (is_currency(found["before"]) or found["before"].isalpha()):
        return None  # such as <5 or ~5
    unit, values = found["before"] or found["after"] or "", {}
    if unit and not (unit[-1].isalnum() or unit[-1] in "%‰°." or is_currency(unit)):
        return None
    signs = [found[name] for name in ("bracket", "sign", "late_sign", "last_sign")]
    sign = "-" * any(one and one != "+" for one in signs)
    for mark, pattern in _BY_DECIMAL_MARK.items():
        if (parts := pattern.fullmatch(found["digits"])) and not (found["exponent"] and parts[2]):
            whole = re.sub(r"\D", "", parts[1])
            values[mark] = Decimal(f"{sign}0{whole}.{parts[3] or ''}{found['exponent'] or ''}")
    return Numeral(values, unit) if values else None


def is_currency(unit: str) -> bool:
    return bool(unit) and unicodedata.category(unit[-1]) == "Sc"
