"""What a board should weigh, worst first, and what can be done about each."""

from collections.abc import Iterator
from typing import NamedTuple

from geosynth.audit.context import CEILINGS
from geosynth.audit.findings.compare import INVENTED, LOST, POSSIBLY_LOST
from geosynth.audit.risk.membership import WARNING_AUC
from geosynth.audit.utility.analyses import HELD
from geosynth.errors import counted
from geosynth.report import Report
from geosynth.report.board.risks import doubts
from geosynth.report.earlier import can_append, saving
from geosynth.report.left_out import left_out_text
from geosynth.report.lineage import NOT_TOGETHER
from geosynth.report.risk import (
    FAILED,
    INFERENCE,
    LINKABILITY,
    SINGLING_OUT,
    UNMEASURED,
    doubted_parts,
)
from geosynth.report.summary import warnings_of
from geosynth.report.wording import clipped, listed

_LOWERED_BY = {
    SINGLING_OUT: "Synthesise every column, and check that the file is the model's own.",
    LINKABILITY: "Release fewer replicates or columns, or blur the map with --max-membership.",
    INFERENCE: "Drop or coarsen that column, or set --max-type-s and --max-type-a.",
}
# A private release cannot be smoothed to a ceiling.
_IF_PRIVATE = "Lower --epsilon, or release fewer columns."
_IF_BROKEN = "Release fewer replicates or columns, or decide on a higher ceiling."
# A warning is quoted in at most so many letters.
QUOTED = 130


class Concern(NamedTuple):
    """`topic` names it in a few words, where there is no room for the rest."""

    topic: str
    text: str
    action: str


def concerns(report: Report) -> list[Concern]:
    found = [*_of_risk(report), *_of_earlier_releases(report), *_of_use(report)]
    # Whatever else warns, and whatever is added later, reaches the board through this one.
    if warnings := warnings_of(report):
        # One about the job, such as that rows seem to repeat a person, has no concern of its own.
        untold = [note.text for note in report.notes if note.warning and not note.danger] or warnings * (
            not found
        )
        text = f"The appendix has {counted(len(warnings), 'warning')}."
        text += f" One is: {clipped(untold[0], QUOTED)}" if untold else ""
        found.append(Concern("the warnings", text, "Have the steward answer each before you sign."))
    return found


def _of_risk(report: Report) -> Iterator[Concern]:
    for danger in dict.fromkeys(note.danger for note in report.notes if note.danger):
        yield Concern("the map layers", _sentence(danger), "Run again with a layer that is truly public.")
    broken = [CEILINGS[breach.measure] for breach in report.audit.breaches]
    for risk, action in _LOWERED_BY.items():
        action = action if report.guarantee is None or risk == SINGLING_OUT else _IF_PRIVATE
        failed = [check.danger for check in report.checks if check.risk == risk and check.tone == FAILED]
        unsure = [check for check in doubts(report) if check.risk == risk]
        if any(check.risk == risk and check.name in broken for check in report.checks):
            yield Concern(risk.lower(), f"{risk} is over the board's ceiling.", _IF_BROKEN)
        elif failed:
            yield Concern(risk.lower(), _sentence(listed(list(dict.fromkeys(failed)))), action)
        elif any(check.tone == UNMEASURED for check in unsure):
            more = "Audit again with --model or --holdout, or with more records and the membership test on."
            if risk == INFERENCE and report.audit.membership:
                more = "Audit again with another --similar, as the appendix says."
            yield Concern(risk.lower(), f"{risk} was not fully measured.", more)
        elif any(not check.only_for for check in unsure):
            text = f"{risk} may be over the limit: the records are too few to be sure."
            yield Concern(risk.lower(), text, f"{action} Or share it only under an agreement.")
        elif unsure and (test := report.audit.membership):
            worst = max((test.parts[who] for who in doubted_parts(test)), key=lambda part: part.auc)
            text = f"{_sentence(unsure[0].only_for)[:-1]} are too few to show that the limit holds for them."
            accept = "Accept that, as it is usual." if worst.auc <= WARNING_AUC else "Weigh that."
            lower = f"{accept} Or {action[0].lower()}{action[1:]}"
            figures = f"The estimate is {worst.auc:.0%}, but it could be {worst.high:.0%}."
            yield Concern(risk.lower(), f"{text} {figures}", lower)


def is_partly_audited(report: Report) -> bool:
    return any(text.startswith(NOT_TOGETHER) for text in report.warnings)


def _of_earlier_releases(report: Report) -> Iterator[Concern]:
    if is_partly_audited(report):
        text = "An earlier release was not audited with this one, so the risk to anyone in both is higher."
        yield Concern(
            "an unaudited release", text, "Name every release, and give all the records behind them."
        )
    if (drawn := report.audit.earlier) is None or drawn.empty:
        return
    worst = drawn.loc[(drawn.published - drawn.synthetic).abs().idxmax()]
    text = (
        f"Published records are drawn again: the count for {worst.period} was {worst.published:,.0f}, and is "
        f"now {worst.synthetic:,.0f}."
    )
    if can_append(report):
        action = f"Accept it, or add only the new periods with --append-from. {saving(report.audit)}"
    else:
        action = "Accept that releases add up, or publish only the new records."
    yield Concern("earlier releases", text, action.strip())


def _of_use(report: Report) -> Iterator[Concern]:
    audit, total = report.audit, report.audit.findings.totals
    wrong = {"total": audit.totals.off.sum(), "zone count": audit.counts.zones.off.sum()}
    if named := [counted(count, name) for name, count in wrong.items() if count]:
        text = f"Readers would quote wrong figures: {listed(named)}."
        yield Concern("wrong counts", text, "Warn recipients of those, or merge small labels and zones.")
    faults = {"loses": total[LOST] + total[POSSIBLY_LOST], "invents": total[INVENTED]}
    changes = [f"{verb} {counted(count, 'pattern')}" for verb, count in faults.items() if count]
    unheld = sum(verdict.word != HELD for verdict in report.verdicts.values())
    changes += [f"is not shown to keep {counted(unheld, 'named analysis', 'named analyses')}"] * bool(unheld)
    if changes:
        action = (
            "See whether recipients need those. If so, name them in --keep, or run them on the real records."
        )
        yield Concern("lost patterns", f"The release {listed(changes)}.", action)
    if text := left_out_text(report.left_out):
        yield Concern("rows without a place", text, "Geocode them, or tell recipients whose counts are low.")
    if report.convergence is not None and report.convergence.poor.any():
        yield Concern(
            "the fit", "The fit did not settle, so intervals may mislead.", "Run again with more --draws."
        )


def _sentence(clause: str) -> str:
    return f"{clause[0].upper()}{clause[1:]}."
