"""Only the noisy answers reach a private release, and one person moves each of them by little."""

import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import geosynth
from geosynth.cli import main
from geosynth.privacy import curator, method, partitions
from tests import town
from tests.privacy.curators import Tape, exact_tally
from tests.privacy.jobs import JOBS

QUICK = {"epsilon": 2, "seed": 7, "workers": 1, "draws": 4}


def public_bytes(folder):
    return {path.name: path.read_bytes() for path in (folder / "public").iterdir()}


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", geosynth.GeosynthWarning)
        return function(*arguments, **options)


def spoilt(points):
    """With rare labels, missing and extreme values, more decimals, and rows that cannot be used."""
    points = points.copy()
    for name, column in points.items():
        if name in ("patient", "cases", "geometry"):
            continue
        if column.dtype.kind == "M":
            points[name] = column + pd.Timedelta(days=900, minutes=7)
        elif column.dtype.kind in "if":
            points[name] = np.where(points.index % 9 == 0, np.nan, column * 31.25)
        else:
            points[name] = np.where(points.index % 7 == 0, "unheard of", column)
    points.loc[:4, "geometry"] = points.geometry[:5].translate(50_000, 0)
    points.loc[5, "geometry"] = None
    return points


@pytest.mark.slow
@pytest.mark.parametrize("job", JOBS)
def test_with_the_answers_fixed_other_records_give_the_same_public_folder(job, tmp_path):
    (simulate, options), tape = JOBS[job], Tape()
    # For most jobs the model's own release is enough, without the audit.
    audited = job in ("area", "keep")
    folders = tmp_path / "one", tmp_path / "other"

    def release(points, out):
        if audited:
            quietly(
                geosynth.run, points, out=out, replicates=2, formats=["csv", "parquet"], **options, **QUICK
            )
        else:
            quietly(geosynth.fit, points, **options, **QUICK).save(model := out.with_suffix(".geosynth"))
            assert (
                main(["sample", str(model), "--out", str(out), "--replicates=2", "--seed=7", "--workers=1"])
                == 0
            )

    with tape.recording():
        release(simulate(1500, 0), folders[0])
    with tape.playing():
        release(spoilt(simulate(900, 1)), folders[1])
    one, other = map(public_bytes, folders)
    assert {"synthetic.gpkg", "README.md"} <= set(one) == set(other)
    assert [name for name in one if one[name] != other[name]] == []


def with_an_extreme_person(points, rows):
    """Far from the others in every column, and first in the file."""
    extreme = points.iloc[[0] * rows].copy()
    for name, column in points.drop(columns="geometry").items():
        odd = {"M": pd.Timestamp("1902-03-04 05:06:07"), "i": -987654.321, "f": -987654.321}
        extreme[name] = odd.get(column.dtype.kind, [f"FEMALE {row}" for row in range(rows)])
    extreme = extreme.assign(
        **{name: 1 if name == "cases" else -1 for name in ("patient", "cases") if name in points}
    )
    return pd.concat([extreme, points], ignore_index=True)


@pytest.fixture
def without_lots(monkeypatch):
    """Each lot falls on the first that it may, so that two files' tallies can be compared."""

    def first_rows(rows, person, cap):
        return (
            np.arange(rows)
            if person is None
            else np.flatnonzero(pd.Series(person).groupby(person).cumcount() < cap)
        )

    def first(eligible):
        return np.column_stack([eligible, np.ones(len(eligible))]).argmax(axis=1)

    monkeypatch.setattr(curator, "capped_rows", first_rows)
    for module in curator, partitions:
        monkeypatch.setattr(module, "by_lot", first)


def tallies(tape, points, options):
    found = []
    with tape.playing(lambda own, ask: found.append(exact_tally(own, ask))):
        measure(points, options)
    return found


class MeasuredError(Exception):
    """Ends a fit once all is measured."""


def measure(points, options):
    stop = mock.patch.object(method, "fit_measurements", side_effect=MeasuredError)
    with stop, pytest.raises(MeasuredError):
        quietly(geosynth.fit, points, **options, **QUICK)


@pytest.mark.parametrize("job", JOBS)
def test_one_person_moves_no_query_by_more_than_the_cap(job, without_lots):
    (simulate, options), tape = JOBS[job], Tape()
    points, cap = simulate(1500, 0), options.get("person_cap", 1)
    with tape.recording():
        measure(points, options)
    neighbour = with_an_extreme_person(points, 9 if "person" in options else 1)
    moved = [
        sum(abs(one.get(cell, 0) - other.get(cell, 0)) for cell in one | other)
        for one, other in zip(tallies(tape, points, options), tallies(tape, neighbour, options), strict=True)
    ]
    assert len(moved) > 10 and max(moved) == cap


def test_the_lot_keeps_at_most_the_cap_of_each_person_and_any_of_their_rows():
    person = np.array([5, 1, 5, 5, 2, 5, 1])
    kept = [curator.capped_rows(len(person), person, 2) for _ in range(200)]
    assert all(sorted(person[rows]) == [1, 1, 2, 5, 5] for rows in kept)
    assert set(np.concatenate(kept)) == set(range(len(person)))


def test_the_seed_does_not_fix_the_noise():
    points = town.town(500)
    fits = [town.fit(points, **QUICK) for _ in range(2)]
    assert not np.array_equal(*(town.xy(model.sample(1, seed=1))[:20] for model in fits))
    assert fits[0].sample(1, seed=1).equals(fits[0].sample(1, seed=1))
