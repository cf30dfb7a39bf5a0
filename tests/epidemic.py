"""Simulated cases in the town of `town.py`, with dates whose truth is known."""

import numpy as np
import pandas as pd

from tests import town

START, DAYS = pd.Timestamp("2019-01-01"), 4 * 365
SUMMER = 6, 7, 8
CAUSES = ["cancer", "heart", "heat", "injury"]


def days_from(rng, weights, size):
    return START + pd.to_timedelta(rng.choice(len(weights), size, p=weights / weights.sum()), "D")


def cases(size=3000, seed=0, odds_ratio=2.0):
    """Heat has that odds ratio in summer, injuries come at weekends and at night, and cancer rises."""
    rng, calendar = np.random.default_rng(seed), pd.date_range(START, periods=DAYS)
    weights = {
        "cancer": np.linspace(1, 3, DAYS),
        "heart": np.ones(DAYS),
        "heat": np.where(calendar.month.isin(SUMMER), odds_ratio, 1.0),
        "injury": np.where(calendar.day_of_week >= 5, 3.0, 1.0),
    }
    cause, when = rng.choice(CAUSES, size), pd.Series(START, range(size))
    for name, own in weights.items():
        when[cause == name] = days_from(rng, own, (cause == name).sum())
    hour = rng.normal(np.where(cause == "injury", 22, 11), 3) % 24
    when += pd.to_timedelta(np.floor(hour * 60), "min")
    return town.frame(town.places(rng, size), cause=cause, when=when)


def register(size=1200, seed=0):
    """Rows that keep a rule of every kind. An outbreak and some pairs of close cases are among them."""
    rng = np.random.default_rng(seed)
    xy, age = town.places(rng, size), rng.integers(0, 95, size)
    onset = pd.Series(days_from(rng, np.ones(2 * 365), size))
    outbreak = np.argsort(np.hypot(*(xy - town.ORIGIN - [4500, 1500]).T))[: size // 15]
    onset[outbreak] = START + pd.to_timedelta(rng.integers(400, 414, len(outbreak)), "D")
    test = np.where(
        (onset >= "2020-01-01") & (rng.random(size) < 0.5), "rapid", rng.choice(["culture", "pcr"], size)
    )
    code = rng.integers(0, 6, size)
    died = onset + pd.to_timedelta(rng.poisson(9, size), "D")
    outcome = rng.choice(["alive", "dead"], size)
    east, north = (xy - town.ORIGIN).T
    return town.frame(
        xy,
        age_group=pd.cut(
            age, [0, 18, 45, 65, 200], right=False, labels=["0-17", "18-44", "45-64", "65+"]
        ).astype(str),
        chapter=np.array(list("AABBCC"))[code],
        code=np.array(["A1", "A2", "B1", "B2", "C1", "C2"])[code],
        weekday=onset.dt.day_name(),
        district=np.where(east > 2500, "east", np.where(north > 2200, "north", "south")),
        test=test,
        outcome=outcome,
        age=age,
        years_resident=np.floor(age * rng.random(size) ** 0.5).astype(int),
        result=np.round(
            np.select(
                [test == "pcr", test == "rapid"],
                [rng.uniform(15, 40, size), rng.random(size)],
                rng.uniform(100, 900, size),
            ),
            1,
        ),
        onset=onset,
        died=died.where(outcome == "dead"),
        called=[
            f"{minute // 60:02}:{minute % 60:02}" for minute in rng.normal(840, 200, size).astype(int) % 1440
        ],
    )


REGISTER = {
    "categorical": ["age_group", "chapter", "code", "weekday", "district", "test", "outcome"],
    "numeric": ["age", "years_resident", "result"],
    "time": ["onset", "died", "called"],
}
