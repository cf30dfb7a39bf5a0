"""The default method for `--linked`: whole households, crashes or patients. See `model/units/`."""

from dataclasses import replace

import numpy as np

from geosynth.errors import InputError, Note, counted
from geosynth.geo.regions import Tiling
from geosynth.geo.support.base import Support
from geosynth.marks.schema import Marks
from geosynth.model.default import DefaultMethod
from geosynth.model.method import Process
from geosynth.model.rules.stated import dropped_rules
from geosynth.model.specification import Specification
from geosynth.model.units.later import LaterData
from geosynth.model.units.layout import Layout
from geosynth.model.units.linking import Units
from geosynth.model.units.process import LinkedProcess
from geosynth.model.units.search import find_linking
from geosynth.options import Settings
from geosynth.parallel.executor import Delayed
from geosynth.protection.thresholds import FEWEST_RECORDS
from geosynth.records import Records


class LinkedMethod(DefaultMethod):
    def specify(
        self, marks: Marks, records: Records, support: Support, settings: Settings
    ) -> tuple[Specification, list[Note]]:
        _check_sizes(records, str(settings.linked))
        specification, notes = super().specify(marks, records, support, settings)
        linking = find_linking(marks, records, specification, dropped_rules(settings.drop_rule, marks))
        for column, mark in enumerate(specification.marks):
            if mark.family != "auto" and column not in linking.shared:
                raise InputError(
                    f"With --linked, --family is only for a mark that a unit's rows share, and '{mark.name}' "
                    "differs between them. Leave it out of --family."
                )
        units, xy = Units.arrange(records, linking.order)
        if moved := len(np.unique(units.unit[(xy != xy[units.first[units.unit]]).any(axis=1)])):
            text = (
                f"In {counted(moved, 'unit')} of {len(units.sizes):,}, the rows are at more than one place. "
                "The model takes the first row's, and the rows of a synthetic unit share one point."
            )
            notes.append(Note(text, warning=True))
        return replace(specification, linking=linking), notes

    def with_rules_of(
        self,
        specification: Specification,
        marks: Marks,
        records: Records,
        support: Support,
        settings: Settings,
    ) -> Specification:
        own = super().with_rules_of(specification, marks, records, support, settings)
        return replace(
            own, linking=find_linking(marks, records, own, dropped_rules(settings.drop_rule, marks))
        )

    def fit(
        self,
        marks: Marks,
        records: Records,
        specification: Specification,
        support: Support,
        tiling: Tiling,
        seed: int,
    ) -> Delayed[Process]:
        assert specification.linking is not None
        layout = Layout(specification, specification.linking)
        units, xy = Units.arrange(records, layout.linking.order)
        later = LaterData.of(layout, units) if np.sum(units.sizes > 1) >= FEWEST_RECORDS else None
        first = Records.from_table(xy[units.first], layout.first_table(units), specification.categorical)
        tiling = replace(tiling, most=-(-tiling.most * len(first) // len(records)))
        return self.fit_points(first, layout.of_first_rows, support, tiling, seed, later).then(
            lambda process: LinkedProcess(specification, process, later.model if later else None)
        )

    def limits_of_marks(self, specification: Specification) -> list[str]:
        between_rows = (
            "Each row of a unit was drawn given the rows before it. A shared column that counts or adds up "
            "some of its rows, such as its children or their incomes, agrees with them only roughly."
        )
        return [*super().limits_of_marks(specification), between_rows]


def _check_sizes(records: Records, name: str) -> None:
    sizes = np.bincount(records.person_number)
    if len(sizes) < FEWEST_RECORDS <= len(records):
        found = "is the same in every row" if len(sizes) == 1 else f"names only {len(sizes)} units"
        raise InputError(
            f"'{name}' {found}, and it takes {FEWEST_RECORDS} units to hide any of them. Give --linked the "
            "id of a household, crash or patient."
        )
    if (several := int(np.sum(sizes > 1))) < FEWEST_RECORDS <= len(records):
        if not several:
            raise InputError(
                f"'{name}' differs in every row, so no rows belong together. Give --linked the id that the "
                "rows of a household, crash or patient share, or leave it out."
            )
        raise InputError(
            f"By '{name}', only {counted(several, 'unit has', 'units have')} several rows, and it takes "
            f"{FEWEST_RECORDS} to hide them. Give the column to --person, which releases unlinked rows."
        )
