"""A wide table is audited by label and by pair of labels."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from geosynth.audit.assess import assess
from geosynth.audit.groups import NamedGroups, grouping
from geosynth.audit.utility.ripley import l_from_k
from geosynth.report import Report, maps
from tests.audit.simulated import AREA, context_for, k_function, population


def test_a_wide_tables_figures_are_those_of_its_labels_and_pairs(monkeypatch):
    rng, levels = np.random.default_rng(0), (2, 3, 4, 3, 5)
    real, made, context = population(900, rng, levels), population(900, rng, levels), context_for(levels)
    monkeypatch.setattr("geosynth.audit.findings.compare.ANALYSES", {})
    found = assess(real, [made], context)
    table = pd.DataFrame(real.codes).assign(age=real.values[:, 0])
    assert found.wide and found.groups == len(table.drop_duplicates(list(range(5))))
    names = found.patterns.group[1:]
    assert (~names.str.contains(" | ", regex=False)).sum() == sum(levels)
    assert found.patterns.records.min() > 50

    pair, rows = "c0 = a0 | c2 = c0", ((table[0] == 0) & (table[2] == 0)).to_numpy()
    assert found.estimates["Share of records"].real[pair] == pytest.approx(rows.mean())
    assert found.estimates["Mean age"].real[pair] == pytest.approx(table.age[rows].mean())
    assert found.estimates["Mean age"].real["c4 = e3"] == pytest.approx(table.age[table[4] == 3].mean())
    curve = found.l_function[found.l_function.group == pair]
    np.testing.assert_allclose(curve.real, l_from_k(k_function(real.xy[rows], curve.h, AREA), curve.h))
    assert set(found.cross_l.group) | set(found.cross_l.other) == {"c0 = a0", "c0 = a1"}
    ax = maps.real_map(Report(found, real, made), pair, ax=Figure().add_subplot())
    assert np.array_equal(ax.lines[-1].get_xydata(), real.xy[rows])


@pytest.mark.parametrize(
    ("records", "levels", "wide"),
    [
        (6000, (2, 2, 3, 2), False),
        (300, (2, 2, 3, 2), False),
        (2500, (3, 70), False),
        (60_000, (4, 4, 4), False),
        (2000, (4, 4, 4), True),
        (200_000, (7, 7, 7), True),
    ],
)
def test_only_a_wide_table_leaves_its_combinations(records, levels, wide):
    codes = population(records, np.random.default_rng(1), levels).codes
    categorical = context_for(levels).categorical
    groups = NamedGroups(codes, categorical)
    assert (grouping(groups, codes, categorical) is not groups) == wide
