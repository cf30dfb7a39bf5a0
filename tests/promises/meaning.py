"""What a stored model means: its intensities and its marks' distributions at fixed places, and its draws.

The figures beside each model were taken with the code that wrote it. When the model's classes change, change
how `meaning` reaches them, and never the figures. To record those of a new model:

    python -m tests.promises.meaning tests/promises/NAME.geosynth
"""

import json
import sys
from pathlib import Path

import numpy as np

import geosynth
from geosynth.model.region import Batch
from geosynth.model.time.drawing import clock_design, date_inputs, time_design
from geosynth.model.units.linking import Units

PLACES = 6
DRAWN = 40
DIGITS = 6


def figures_of(path):
    return path.with_suffix(".meaning.json")


def meaning(model):
    """Named arrays, at evenly spaced sites of each region, for the first posterior draw and the last."""
    process = model._fitted.process
    if process.guarantee is not None:
        return _private_meaning(process)
    if process.specification.linking is not None:
        return _point_meaning(process.first) | _later_meaning(process)
    return _point_meaning(process)


def _point_meaning(process):
    names, figures = [mark.name for mark in process.specification.marks], {}
    for step in process.sequence.steps:
        if (bins := step.coding.bins) is not None and bins.heaps is not None:
            figures[f"heaps of {names[step.column]}"] = bins.centres()
    for number, region in enumerate(process.regions):
        sites = region.domain.sites
        site = np.linspace(0, len(sites) - 1, PLACES).astype(int)
        batch = _people_at(process, site, sites.xy[site])
        figures[f"region {number}: places"] = sites.xy[site] - sites.xy[0]
        if process.specification.on_streets:
            figures[f"region {number}: offsets"] = sites.offsets.shape / sites.offsets.rate
            figures[f"region {number}: room"] = sites.room.mean(axis=0, dtype=float)
        for draw in 0, process.specification.length.draws - 1:
            where, expected = f"region {number}, draw {draw}", region.expected(draw)
            figures[f"{where}: intensity"] = (
                expected.by_row[expected.quadrature.row[site]] * expected.share[site, None]
            )
            figures[f"{where}: records"] = region.blended(draw).by_group()
            for position, step in enumerate(process.sequence.steps):
                name, odds = (
                    names[step.column],
                    region.class_odds(process.sequence, position, draw, batch),
                )
                figures[f"{where}: classes of {name}"] = odds / odds.sum(axis=1, keepdims=True)
                figures[f"{where}: log density of {name}"] = region.log_density(
                    process.sequence, position, draw, batch
                )
            figures |= {
                f"{where}: {name}": odds for name, odds in _times(process, region, draw, batch).items()
            }
    return figures


def _later_meaning(process):
    """Of the rows of one unit, whose marks run through the ranges of first rows."""
    (region,), later, layout = process.regions, process.later, process.layout
    site = np.zeros(PLACES, int)
    rows = _people_at(process.first, site, region.domain.sites.xy[site]).table[:, :-1]
    rows[:, layout.linking.dated] = layout.linking.last_day - 45 * np.arange(PLACES, 0, -1)
    table = layout.later_table(Units(rows, np.array([PLACES])), np.arange(1, PLACES))
    batch, region = (
        Batch(site[1:], region.domain.sites.xy[site[1:]], site[1:], table),
        region.of_later_rows(later.sequence),
    )
    figures = {"later rows": np.nan_to_num(table)}
    for position, change in later.regressed.items():
        odds = region.class_odds(
            later.sequence, position, 0, batch, change and later.allowed(change, table)[0]
        )
        name = layout.to_fit.marks[later.sequence.steps[position].column].name
        figures[f"later classes of {name}"] = odds / (odds.sum(axis=1, keepdims=True) + 1e-30)
    design = time_design(later.sequence, region.domain, region.groups, batch)
    design = clock_design(later.sequence, design, table[:, layout.linking.dated])
    for number, hours in enumerate(region.hours):
        odds = hours.odds(0, design, region.domain.interpolation[batch.site])
        figures[f"later hours {number}"] = odds / odds.sum(axis=1, keepdims=True)
    return figures


def _private_meaning(process):
    (region,), variables, guarantee = process.regions, process.variables, process.guarantee
    site = np.linspace(0, len(region.domain.sites) - 1, PLACES).astype(int)
    # One person at each site, whose classes run through those that are not missing.
    known = [len(getattr(one.classes, "low", one.classes)) for one in variables]
    classes = np.column_stack(
        [np.roll(np.linspace(0, count - 1, PLACES), turn) for turn, count in enumerate(known)]
    )
    figures = {"guarantee": [guarantee.epsilon, guarantee.delta, guarantee.person_cap, process.size]}
    for draw in 0, process.specification.length.draws - 1:
        expected = region.expected(draw)
        figures[f"draw {draw}: intensity"] = (
            expected.by_row[expected.quadrature.row[site]] * expected.share[site, None]
        )
        for position, variable in enumerate(variables[1:], start=1):
            odds = process.odds(position, draw, site, classes.astype(int))
            figures[f"draw {draw}: classes of {variable.name}"] = odds / odds.sum(axis=1, keepdims=True)
    return figures


def _times(process, region, draw, batch):
    """The chances of each stretch, month, weekday, outbreak and hour. `batch` holds gaps."""
    sequence, found = process.sequence, {}
    if region.dates is not None:
        records = date_inputs(sequence, region.domain, region.groups, batch)
        found |= region.dates.odds(sequence.timeline.calendar, draw, records)._asdict()
        found |= {"open days": np.column_stack([records.first, records.stop])}
    for number, hours in enumerate(region.hours):
        design = time_design(sequence, region.domain, region.groups, batch)
        design = clock_design(sequence, design, 19_000 + 45 * np.arange(PLACES))
        found[f"hours {number}"] = hours.odds(draw, design, region.domain.interpolation[batch.site])
    return {name: odds / odds.sum(axis=1, keepdims=True) for name, odds in found.items() if odds is not None}


def _people_at(process, site, xy):
    """One person at each site. Their groups and marks run through the ranges."""
    spread = np.linspace(0, 1, PLACES)
    group = (spread * (len(process.sequence.groups) - 1)).round().astype(int)
    table = process.blank_table(group)
    for turn, step in enumerate(process.sequence.steps, start=1):
        bins = step.coding.bins
        values = np.arange(len(step.coding.counts)) if bins is None else bins.centres().round()
        table[:, step.column] = values[(np.roll(spread, turn) * (len(values) - 1)).astype(int)]
    return Batch(site, xy, group, table)


def drawn(model):
    """The first records of a replicate, as text."""
    made = model.sample(1, seed=1)[:DRAWN]
    places = made.get_coordinates().round(5 if made.crs.is_geographic else 0)
    return made.drop(columns="geometry").join(places).to_csv(index=False, lineterminator="\n").splitlines()


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]):
        model = geosynth.load(path)
        rounded = np.vectorize(lambda value: float(f"{value:.{DIGITS}g}"))
        figures = {name: rounded(values).tolist() for name, values in meaning(model).items()}
        with figures_of(path).open("x") as file:  # never over earlier figures
            json.dump({"figures": figures, "drawn": drawn(model)}, file)
            file.write("\n")
