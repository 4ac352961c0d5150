"""The report that `tally` prints: the top keys, their accuracy, and what was not counted."""

from argparse import Namespace

from .._model.text import printable
from . import views
from .amounts import Amounts
from .notes import DROPPED, Reason
from .totals import Totals


class Report:
    def __init__(self, options: Namespace, totals: Totals, amounts: Amounts) -> None:
        self._options, self._totals, self._unit = options, totals, amounts.unit
        question = views.question_for(totals.sketch, options)
        reading = views.Reading.of(totals.sketch, question, in_columns=True)
        exact = totals.distinct_if_exact()
        self.reading = reading.in_decimals(amounts.places)._replace(
            distinct=min(reading.distinct or 0, totals.counted) if exact is None else exact,
            is_exact=reading.is_exact or exact is not None,
            caveat=self._caveat(),
        )

    def _caveat(self) -> str:
        noted = self._totals.noted
        if noted[Reason.DOUBTFUL] or noted[Reason.NEGATIVE] or noted[Reason.ROUNDED]:
            return "the counts may be off either way, for the lines below"
        if any(noted[reason] for reason in DROPPED):
            return "the counts may be too low, for the lines that were skipped"
        return ""

    def record(self) -> dict[str, object]:
        reading, noted = self.reading, self._totals.noted
        record: dict[str, object] = {
            "top": views.records(reading.counts),
            "total_count": reading.total,
            "distinct_count": reading.distinct,
            "error_bound": reading.error_bound,
            "skipped": sum(noted[reason] for reason in (Reason.NO_KEY, *DROPPED)),
            "too_long": noted[Reason.TOO_LONG],
        }
        if reading.risers is not None:
            record["rising"] = views.records(reading.risers)
        if reading.noise is not None:
            record["noise"] = reading.noise
        if self._options.where:
            record["left_out"] = noted[Reason.LEFT_OUT]
        if self._unit:
            record["unit"] = self._unit
        record |= {reason.name.lower(): noted[reason] for reason in self._totals.first_noted}
        if noted[Reason.UNREADABLE]:
            record["first_unreadable"] = self._totals.first_noted[Reason.UNREADABLE]
        if noted[Reason.NEGATIVE]:
            record["negative_sum"] = self._totals.negative_sum
        return record

    def facts(self) -> list[str]:
        totals, reading = self._totals, self.reading
        what = "line counted" if reading.total == 1 else "lines counted"
        if self._options.sum is not None:
            what = f"{printable(self._unit or '')} in all".lstrip()
            what += f", from {totals.counted:,} of the lines" * (not reading.window)
        return reading.facts(what) + [self._fact(one) for one in Reason if totals.noted[one]]

    def _fact(self, reason: Reason) -> str:
        fact = f"{self._totals.noted[reason]:,} {reason.value}"
        if reason is Reason.NEGATIVE:
            fact += f", {views.figure(self._totals.negative_sum, ',')} in all"
        first = self._totals.first_noted.get(reason)
        return f"{fact}: {printable(first)}" if first else fact
