"""`--keep`: how an analysis is read, fitted and judged, and what the report and the codebook say of it."""

import builtins
import json
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

import geosynth
from geosynth import InputError, options
from geosynth.audit.regression import regress_tables
from geosynth.audit.utility.analyses import HELD, NOT_HELD, UNTOLD, Verdict
from geosynth.cli import main
from geosynth.pipeline.auditing import _Formulas
from geosynth.pipeline.plain_formulas import PlainFactor
from geosynth.pipeline.plan import Plan
from geosynth.pipeline.reading.study import prepare
from tests.town import AREA, frame, places

FORMULA = "drug ~ race * age"
MARKS = {"categorical": ["drug", "race", "class", "Ward No"], "numeric": ["age", "sq.ft"], "time": ["seen"]}


def marks(size, rng, slope=0.09):
    """Age lowers the odds of `drug`, and raises them for race b."""
    race, age = rng.choice(["a", "b"], size), rng.integers(18, 80, size)
    chance = expit((age - 50) * (slope * (race == "b") - 0.04))
    return pd.DataFrame({"drug": np.where(rng.random(size) < chance, "yes", "no"), "race": race, "age": age})


def people(size=1500, seed=0, slope=0.09):
    rng = np.random.default_rng(seed)
    table = marks(size, rng, slope)
    more = {
        "class": np.where(
            rng.random(size) < table.age / 120, "x", rng.choice(["y", "z"], size, p=[0.8, 0.2])
        ),
        "Ward No": rng.integers(1, 4, size),
        "sq.ft": np.rint(rng.lognormal(6, 0.3, size)),
        "seen": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 1000, size), "D"),
    }
    return frame(places(rng, size), **table, **more)


REAL = people()


@pytest.fixture(scope="module")
def study():
    return prepare(REAL, options.resolve({"area": AREA, **MARKS}, options.RUN))


def asked(*formulas):
    return options.resolve({"area": AREA, **MARKS, "keep": list(formulas)}, options.RUN)


def fitted(study, formula):
    return _Formulas(study, asked(formula)).verdicts([study.records])[formula].table


def test_each_term_joins_its_marks_with_the_outcome(study):
    plan = Plan.of(study, asked(FORMULA, "log(AGE) ~ race + drug + x + `sq.ft`:seen"))
    assert plan.specification.interactions == ((0, 1), (0, 4), (0, 1, 4), (1, 4), (4, 5, 6))
    assert plan.facts()["Keep 1"] == FORMULA
    assert any("'x' comes from the place" in note.text for note in plan.notes)


def test_the_papers_model_says_that_it_only_checks_a_number(study):
    plan = Plan.of(study, options.resolve({"method": "paper"}, options.RUN, asked(FORMULA)))
    assert [note.text.split(",")[0] for note in plan.notes if "--keep" in note.text] == [
        "'age' has the paper's gaussian regression"
    ]


@pytest.mark.parametrize(
    ("formula", "fit", "same"),
    [
        (FORMULA, smf.logit, "I(1 * (drug == 'yes')) ~ race * age"),
        ("I(age > 50) ~ drug * Race", smf.logit, "I(1 * (age > 50)) ~ drug * race"),
        ("log(sq.ft) ~ Ward No + class", smf.ols, "np.log(Q('sq.ft')) ~ C(Q('Ward No')) + Q('class')"),
        (
            "poisson: age ~ ward_no + I(sq.ft^2 / 1e5)",
            smf.poisson,
            "age ~ C(Q('Ward No')) + I(Q('sq.ft')**2 / 1e5)",
        ),
        ("age ~ bs(`sq.ft`, df=4) + C(race, Sum)", smf.ols, "age ~ bs(Q('sq.ft'), df=4) + C(race, Sum)"),
        (
            "age ~ 0 + I(300 < sq.ft < 400 and race in ['a'])",
            smf.ols,
            "age ~ 0 + I(Q('sq.ft').between(301, 399) & (race == 'a'))",
        ),
        (
            "age ~ seen + C(seen.dt.year)",
            smf.ols,
            "age ~ I(((seen - seen.min()).dt.days + 7305) / 365.25) + C(seen.dt.year)",
        ),
    ],
)
def test_it_is_fitted_as_statsmodels_fits_the_same_in_python(study, formula, fit, same):
    table = pd.DataFrame(REAL)
    table.loc[len(table), "seen"] = pd.Timestamp("2020-01-01")
    expected = fit(same, table[:-1] if "seen" not in same else table).fit(
        **{} if fit is smf.ols else {"disp": 0}
    )
    np.testing.assert_allclose(np.sort(fitted(study, formula).real), np.sort(expected.params), 1e-4, 1e-7)


def test_an_outcome_of_several_labels_sets_each_against_the_commonest(study):
    table = fitted(study, "class ~ age")
    rows = pd.DataFrame(REAL).rename(columns={"class": "kind"})
    commonest = rows.kind.mode()[0]
    for label in {"x", "y", "z"} - {commonest}:
        pair = rows[rows.kind.isin([label, commonest])].assign(
            case=lambda own, label=label: 1 * (own.kind == label)
        )
        expected = smf.logit("case ~ age", pair).fit(disp=0).params["age"]
        assert table.real[f"Q('class')[{label}]: age"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("drug ~ rase", "no column 'rase'.*Did you mean 'race'"),
        ("~ race", "needs one outcome"),
        ("race + age", "needs one outcome"),
        ("drug + race ~ age", "needs one outcome"),
        ("drug ~ 1", "other columns after"),
        ("drug ~ drug + age", "other columns after"),
        ("drug ~ (race", "cannot be read"),
        ("drug ~ .", "cannot be read"),
        ("probit: drug ~ age", "no known family"),
        ("poisson: drug ~ age", "need no family"),
        ("age ~ log(race)", "cannot be used"),
        ("drug ~ log(age - 18)", "infinite"),
        ("drug ~ I(age * 9**9**9**9)", "infinite"),
        ("drug ~ I(age + 'a' * 10000000000000)", "cannot be used"),
        ("drug ~ age + __import__('os').getcwd()", "never run"),
        ("drug ~ age + open('notes')", "never run"),
        ("drug ~ age.to_csv('notes')", "never run"),
        ("drug ~ C(age, print)", "no column 'print'"),
    ],
)
def test_a_bad_one_is_refused_with_its_cause(study, formula, message):
    with pytest.raises(InputError, match=message):
        fitted(study, formula)


def test_fit_refuses_a_formula_that_cannot_be_fitted():
    with pytest.raises(InputError, match="infinite"):
        geosynth.fit(REAL, AREA, categorical="drug", numeric="age", keep="drug ~ log(age - 18)")


def test_one_that_fails_only_on_the_replicates_is_not_shown_to_hold():
    made = REAL[:300].assign(replicate=1)
    with pytest.warns(geosynth.GeosynthWarning) as said:
        audit = geosynth.evaluate(
            REAL[300:600],
            made.assign(age=made.age - made.age.min()),
            AREA,
            numeric=["age", "sq.ft"],
            keep="sq.ft ~ log(age)",
            workers=1,
        )
    assert any("goes on without" in str(one.message) for one in said)
    assert audit.metrics["keep"] == {"sq.ft ~ log(age)": {"verdict": UNTOLD, "terms": []}}


def test_none_of_its_text_is_evaluated(study, monkeypatch):
    formula = "drug ~ race * center(log(age))"
    fitted(study, formula)  # Loading the libraries evaluates their own code.
    monkeypatch.setattr(builtins, "eval", lambda *arguments: pytest.fail("It was evaluated."))
    assert len(fitted(study, formula)) == 4


def judged(real, replicates):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", geosynth.GeosynthWarning)
        return Verdict.of(regress_tables(FORMULA, replicates, real, None, factor=PlainFactor)).word


def resampled(real, rng, count=10):
    return [real.iloc[rng.integers(len(real), size=len(real))] for _ in range(count)]


def test_the_verdict_follows_the_truth():
    rng = np.random.default_rng(0)
    real = marks(2000, rng)
    assert judged(real, resampled(real, rng)) == HELD
    assert judged(real, [marks(2000, rng, slope=0.04) for _ in range(10)]) == NOT_HELD
    plain = marks(2000, rng, slope=0)
    assert judged(plain, [marks(2000, rng) for _ in range(10)]) == NOT_HELD, "an invented effect"
    assert judged(real, [one.assign(race="a") for one in resampled(real, rng, 2)]) == NOT_HELD


def test_agreement_on_nothing_is_no_reassurance():
    half = marks(40, np.random.default_rng(0))
    real = pd.concat([half.assign(drug="yes"), half.assign(drug="no")])
    assert judged(real, [real] * 3) == UNTOLD


@pytest.mark.slow
def test_the_report_and_the_codebook_tell_the_verdict_and_a_stored_model_does_not(tmp_path):
    given = {"categorical": ["drug", "race"], "numeric": "age", "keep": FORMULA, "membership": False}
    audit = geosynth.run(REAL, AREA, out=tmp_path / "run", **given, draws=20, seed=1, workers=1)
    kept = json.loads((tmp_path / "run/confidential/metrics.json").read_text())["keep"][FORMULA]
    assert kept["verdict"] == HELD
    assert f"'{FORMULA}' held" in " ".join(str(audit).split())
    assert f"{FORMULA}: held" in (tmp_path / "run/confidential/report.html").read_text()
    readme = (tmp_path / "run/public/README.md").read_text()
    (line,) = (line for line in readme.splitlines() if "drug ~" in line)
    assert "**Held.**" in line and not set(line.replace("95%", "")) & set("0123456789")

    model = tmp_path / "run/confidential/model.geosynth"
    assert not main(["sample", str(model), "--out", str(tmp_path / "more"), "--workers", "1"])
    readme = (tmp_path / "more/public/README.md").read_text()
    assert "**Not checked**" in readme and "Held" not in readme


@pytest.mark.slow
def test_an_analysis_that_did_not_hold_leads_the_summary():
    made = pd.concat([people(seed=n, slope=0).assign(replicate=n) for n in (1, 2, 3)])
    audit = geosynth.evaluate(
        REAL, made, AREA, categorical=["drug", "race"], numeric="age", keep=FORMULA, workers=1
    )
    assert audit.metrics["keep"][FORMULA]["verdict"] == NOT_HELD
    assert "1 analysis of --keep did not hold" in " ".join(str(audit).split("\n\n")[0].split())
    assert audit.estimates[FORMULA].status["race[T.b]:age"] == "differs"
