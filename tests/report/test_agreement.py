"""Whatever an audit finds, no two sentences of the first screen disagree."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from geosynth.audit.assess import assess, breaches
from geosynth.audit.context import Holdout
from geosynth.audit.findings.compare import COLUMNS, STATUSES, FindingComparison
from geosynth.report import Report
from geosynth.report.codebook import Assurance
from geosynth.report.summary import summarise
from geosynth.report.wording import in_a_sentence
from tests.audit.simulated import context_for, population, with_context

ANALYSES = "Relative-risk maps", "Clusters of a label", "Pairs of marks"
SEEDED = settings(max_examples=60, derandomize=True, deadline=None)
FINDING = st.tuples(
    st.sampled_from(ANALYSES),
    st.sampled_from(["sex = male", "high age"]),
    st.sampled_from(STATUSES),
    st.booleans(),
)
INTERVAL = st.tuples(st.integers(45, 80), st.integers(1, 20))


@pytest.fixture(scope="module")
def sound():
    rng, levels = np.random.default_rng(0), (2,)
    real, members, outsiders, *made = (population(2000, rng, levels) for _ in range(6))
    found = assess(real, made, context_for(levels), holdouts=[Holdout(members, outsiders, made)])
    return Report(found, real, made[0])


def changed(report, ceilings=(), **changes):
    """With the breaches that an audit would derive."""
    audit = with_context(replace(report.audit, **changes), ceilings=dict(ceilings))
    broken = tuple(breaches(audit.risk, audit.membership, audit.ceilings))
    return replace(report, audit=replace(audit, breaches=broken))


def with_findings(report, rows, real=3.0, synthetic=2.0):
    table = pd.DataFrame(rows, columns=["analysis", "subject", "status", "clear"])
    own = table.status.isin(["invented", "stray"])
    share = np.where(own, np.nan, np.log(synthetic) / np.log(real))
    table = table.assign(
        clear=table.clear | own, where="", p=0.01, real=real, synthetic=synthetic, share=share
    )
    table = table.reindex(columns=list(COLUMNS)).astype(COLUMNS)
    return changed(report, findings=FindingComparison(table, ANALYSES, 2000, 3, 0))


@SEEDED
@given(rows=st.lists(FINDING, max_size=7))
@example(rows=[(ANALYSES[0], "high age", "kept", False)])
@example(rows=[(ANALYSES[0], "high age", "stray", True)])
@example(rows=[(ANALYSES[1], "high age", "lost", True), (ANALYSES[1], "high age", "weakened", True)])
def test_the_sentences_on_findings(sound, rows):
    report = with_findings(sound, rows)
    summary, table = summarise(report), report.audit.findings.table
    text, clear = " ".join(summary.findings), table[table.clear]
    counts = {status: int((clear.status == status).sum()) for status in STATUSES}
    assert {status: int(count) for count, status in re.findall(rf"(\d+) ({'|'.join(STATUSES)})", text)} == {
        status: count for status, count in counts.items() if count
    }
    assert ("invents none" in text) == (counts["invented"] + counts["stray"] == 0)
    for status, in_verdict, in_warning in (
        ("lost", "loses findings", "The release loses"),
        ("invented", "not real", "that the real records do not"),
    ):
        said = (
            in_verdict in summary.verdict,
            in_warning in " ".join(summary.warnings),
            f"{status.title()}:" in text,
        )
        assert said == (counts[status] > 0,) * 3
    names = re.findall(r"[:;] ([^:;(]+) \(real", text)
    assert len(names) == len(set(names))
    assert ("logarithm" in text) == bool(re.search("Lost|Weakened|Overstated", text))
    all_kept, silent = (
        "".join(re.findall(rf"{words} [^.]+", text)) for words in ("are kept in", "comes from")
    )
    for name, support in Assurance.of(report.audit).support.items():
        own = table[(table.analysis == name) & (table.clear | (table.status == "lost"))]
        assert (in_a_sentence(name) in all_kept) == (set(own.status) == {"kept"})
        assert (in_a_sentence(name) in silent) == own.empty
        assert support == "supported" or in_a_sentence(name) not in all_kept


def test_a_finding_is_named_with_the_share_that_decides_its_status(sound):
    for status, real, synthetic, share in ("weakened", 11.7, 2.8, 41), ("lost", 3.5, 1.28, 19):
        report = with_findings(sound, [(ANALYSES[0], "high age", status, True)], real, synthetic)
        assert f"synthetic {synthetic}: {share}% of the effect)" in summarise(report).findings[1]


@SEEDED
@given(overall=INTERVAL, isolated=INTERVAL, small=INTERVAL, ceiling=st.sampled_from([None, 0.6, 0.9]))
@example(overall=(58, 2), isolated=(64, 10), small=(50, 1), ceiling=None)
@example(overall=(58, 5), isolated=(76, 20), small=(50, 1), ceiling=0.9)
@example(overall=(58, 2), isolated=(58, 5), small=(64, 10), ceiling=None)
@example(overall=(55, 2), isolated=(55, 5), small=(55, 9), ceiling=0.6)
def test_membership_passes_only_if_no_interval_reaches_the_warning_level(
    sound, overall, isolated, small, ceiling
):
    test = sound.audit.membership
    parts = {
        name: replace(
            test.overall, auc=auc / 100, low=(auc - half) / 100, high=(auc + half) / 100, caught=0.01
        )
        for name, (auc, half) in {"overall": overall, "isolated": isolated, "small_groups": small}.items()
    }
    ceilings = {} if ceiling is None else {"membership": ceiling}
    summary = summarise(changed(sound, membership=replace(test, **parts), ceilings=ceilings))
    check = summary.checks[0]
    if max(map(int, re.findall(r"to (\d+)%\)", check.result))) > 65:
        assert check.tone != "good" and summary.tone in ("warn", "bad")
        assert not re.fullmatch(r"Not flagged|Ceiling \S+ met", check.status)
        assert re.match("The risk ceilings are not|These data are not|There are too few", summary.verdict)
    elif ceiling is None or ceiling == 0.9:
        assert check.tone == "good" and "No check raised a warning" in summary.verdict
    assert (check.tone == "bad") == (summary.tone == "bad")
    assert summary.tone != "bad" or summary.warnings
    assert "ceilings are met" not in summary.verdict or check.status.startswith(f"Ceiling {ceiling} met")
