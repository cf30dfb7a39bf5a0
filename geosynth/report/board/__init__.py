"""The report's first page, which a board reads in ten minutes and signs. It fits one sheet of paper.

`risks` says what was tested, `trust` what recipients can rely on, and `concerns` what to do about each fault.
All follow from the same checks and warnings as the appendix, so the two cannot disagree.
"""

import textwrap
from dataclasses import dataclass

from geosynth.audit.findings.compare import KEPT, REAL_STATUSES
from geosynth.errors import counted
from geosynth.report import Report
from geosynth.report.board.concerns import Concern, concerns, is_partly_audited
from geosynth.report.board.risks import Risk, doubts, risks
from geosynth.report.board.trust import trust
from geosynth.report.summary import contents
from geosynth.report.wording import clipped, listed

# More than these would not fit the sheet.
MOST_CONCERNS, LETTERS_OF_COLUMNS, MOST_LETTERS = 6, 240, 70
# In points: the sizes of type to try, and the room under the title on US Letter, which is shorter than A4.
TYPE_SIZES, WIDTH, HEIGHT = (9, 8.5, 8, 7.5, 7, 6.5), 530, 650
# As shares of the type's size: a letter's width in a wide font, and a line's height.
LETTER, LINE = 0.54, 1.25
# The lines of the headings, the small print and the signatures.
FIXED_LINES = 28


@dataclass(frozen=True)
class Board:
    """`decision` is three sentences: the answer, the risk and the use. `tone` is as in `Summary`."""

    title: str
    released: str
    decision: tuple[str, str, str]
    tone: str
    risks: list[Risk]
    reliable: list[str]
    unreliable: list[str]
    concerns: list[Concern]
    checksum: str

    @property
    def points(self) -> float:
        """The largest type in which it fits the sheet. A page without scripts cannot measure that itself."""

        def height(size: float) -> float:
            def lines(text: str, share: float = 1) -> int:
                return len(textwrap.wrap(text, int(share * WIDTH / (LETTER * size))))

            rows = [max(lines(risk.result, 0.6), 3) for risk in self.risks]
            rows += [max(lines(one.text, 0.47), lines(one.action, 0.47)) for one in self.concerns]
            texts = " ".join(self.decision[1:]), self.released, *self.reliable, *self.unreliable
            return (FIXED_LINES + sum(map(lines, texts)) + sum(rows) + len(rows) / 2) * LINE * size

        return next((size for size in TYPE_SIZES if height(size) <= HEIGHT), TYPE_SIZES[-1])


def board_of(report: Report) -> Board:
    found = concerns(report)
    answer, tone = _answer(report, len(found))
    if len(found) > MOST_CONCERNS:
        rest = found[MOST_CONCERNS - 1 :]
        text = f"{len(rest)} more, on {listed([one.topic for one in rest])}."
        found[MOST_CONCERNS - 1 :] = [Concern("", text, "They are in the appendix. Have each one answered.")]
    return Board(
        clipped(report.title, MOST_LETTERS),
        _released(report),
        (answer, _on_risk(report), _on_use(report)),
        tone,
        risks(report),
        *trust(report),
        found,
        report.checksum,
    )


def decision_text(report: Report) -> str:
    """For a terminal."""
    return textwrap.fill(" ".join(board_of(report).decision), 100)


def _released(report: Report) -> str:
    whom = clipped(report.recipients, MOST_LETTERS).removesuffix(".") or "anyone"
    earlier = len(report.lineage.earlier)
    but = ", as far as the audit could see" * is_partly_audited(report)
    others = (
        f"The risks are those of this release together with {counted(earlier, 'earlier one')}{but}."
        if earlier
        else "No earlier release of these records was named, and any would add to the risks."
    )
    to_whom = f"It is meant for {whom}, and was tested as if it were public."
    total = report.lineage.total(report.guarantee)
    return " ".join(filter(None, [*contents(report, LETTERS_OF_COLUMNS), to_whom, others, total]))


def _answer(report: Report, count: int) -> tuple[str, str]:
    if report.is_unsafe:
        return "The evidence does not support release.", "bad"
    if any(not check.only_for for check in doubts(report)):
        return "The evidence is not enough to support release.", "warn"
    if count:
        return (
            f"The evidence supports release, if the board accepts the concern{'s' * (count > 1)} below.",
            "warn",
        )
    return "The evidence supports release.", "good"


def _on_risk(report: Report) -> str:
    if report.audit.breaches:
        return "The risk ceilings are not met" + (
            ", so no release was written." if not report.released else "."
        )
    if report.dangers:
        return f"It is not shown to be safe: {listed(report.dangers)}."
    if unsure := [check.risk.lower() for check in doubts(report) if not check.only_for]:
        return f"The tests could not rule out {listed(list(dict.fromkeys(unsure)))}."
    limit = "the board's ceilings and the warning levels" if report.audit.ceilings else "the warning levels"
    private = (
        report.guarantee
        and f", and the model is differentially private at epsilon {report.guarantee.epsilon:g}"
    )
    lead = "Over all people, the" if doubts(report) else "The"
    return f"{lead} attacks that were tried stay under {limit}{private or ''}."


def _on_use(report: Report) -> str:
    audit, total = report.audit, report.audit.findings.totals
    off = {"totals": audit.totals.off.sum(), "counts by zone": audit.counts.zones.off.sum()}
    wrong = listed([name for name, count in off.items() if count])
    counts = f"Some of its {wrong} are wrong" if wrong else "Its totals agree with the real ones"
    if not (patterns := total[list(REAL_STATUSES)].sum()):
        return f"{counts}, and the real records show no clear pattern to compare."
    return f"{counts}, and it keeps {total[KEPT]:,} of {counted(patterns, 'clear pattern')} in the records."
