"""What the report says of earlier releases: what they add to the risk, and what appending saves."""

from collections.abc import Iterator

from geosynth.audit.result import AuditResult
from geosynth.report import Report
from geosynth.report.wording import of_units


def earlier_sentences(report: Report) -> Iterator[str]:
    """For the summary. There are none without `--earlier`."""
    audit, test, day = report.audit, report.audit.membership, report.lineage.append_from
    if test is not None and test.published is not None and test.earlier_alone is not None:
        text = (
            f"For people in an earlier release, the intruder picks right {test.earlier_alone.auc:.0%} of the "
            f"time from what is already published, and {test.published.auc:.0%} with this release too."
        )
        yield of_units(text, audit.context.linked)
    if day:
        yield f"The rows before {day} are the published ones, and their records were not fitted again."
    elif can_append(report):
        yield (
            "To keep the published periods as they are, give --append-from the first day that is not yet "
            f"published. {saving(audit)}"
        ).strip()
    yield from filter(None, [report.lineage.total(report.guarantee)])


def can_append(report: Report) -> bool:
    audit, plain = report.audit, report.guarantee is None and report.context.kept is None
    return plain and audit.earlier is not None and bool(audit.totals.is_period.any())


def saving(audit: AuditResult) -> str:
    """What not fitting the published records again would save. Empty if that was not measured."""
    test = audit.membership
    if test is None or test.published is None or test.earlier_alone is None:
        return ""
    before, after = (f"{own.auc:.0%}" for own in (test.earlier_alone, test.published))
    if test.published.auc < test.earlier_alone.auc or before == after:
        return "No saving in risk was measured."
    # Someone with rows on both sides of that day is still in both fits.
    but = ", but for those with new rows too" * (audit.people < audit.records)
    return f"Linkability for those published would stay at {before}, not rise to {after}{but}."
