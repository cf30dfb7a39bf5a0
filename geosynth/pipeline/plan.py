"""A job as it was understood, before anything is fitted."""

from dataclasses import dataclass, replace
from typing import Any, Self

from geosynth import options, settings_file
from geosynth.errors import Note
from geosynth.model.method import Method
from geosynth.model.partial import keep
from geosynth.model.specification import Specification
from geosynth.option_kinds import SavedSeed
from geosynth.options import Settings
from geosynth.pipeline.diagnostics import convergence_notes
from geosynth.pipeline.facts import announce, describe, describe_model
from geosynth.pipeline.fitted import ExactPlaces, Fitted
from geosynth.pipeline.fitting import fit_process
from geosynth.pipeline.methods import METHODS
from geosynth.pipeline.reading.study import Study, prepare
from geosynth.pipeline.replicates import check_replicates
from geosynth.pipeline.storage.checkpoint import Checkpoint
from geosynth.progress import tell
from geosynth.randomness import fresh
from geosynth.records import Records


@dataclass(frozen=True, repr=False)
class Plan:
    study: Study
    settings: Settings
    specification: Specification
    notes: tuple[Note, ...]

    @classmethod
    def of(cls, study: Study, settings: Settings) -> Self:
        method = METHODS[settings.method_name]
        specification, notes = method.specify(study.marks, study.records, study.support, settings)
        check_replicates(settings.replicates, len(study.records))
        return cls(study, settings, specification, (*study.notes, *notes))

    @classmethod
    def announced(cls, points: Any, settings: Settings) -> Self:
        """Read the inputs, and tell the user what was understood."""
        plan = cls.of(prepare(points, settings), settings)
        plan = replace(plan, notes=(*plan.notes, *plan._notes_of_seed()))
        announce(plan.facts(), plan.notes)
        return plan

    def _notes_of_seed(self) -> list[Note]:
        seed = self.settings.seed
        if (
            not isinstance(seed, SavedSeed)
            or not self.method.secret_seed
            or seed.fingerprint == self.study.fingerprint
        ):
            return []
        doubt = (
            "is reused on changed records or marks" if seed.fingerprint else "is for the same records only"
        )
        text = (
            f"The settings file's seed {doubt}. Two releases with one seed share their random numbers, so "
            "their differences can point to the records that changed. For a new release, delete `seed` from "
            "the file, or give another with --seed."
        )
        return [Note(text, warning=seed.was_used)]

    @property
    def method(self) -> Method:
        return METHODS[self.specification.method]

    @property
    def seed(self) -> int:
        assert self.settings.seed is not None
        return self.settings.seed

    @property
    def regional(self) -> bool:
        large = len(self.study.records) > self.study.region_size(self.settings)
        return self.method.by_region and (large or self.settings.regions is not None)

    def alone(self) -> Self:
        """For one worker to carry out. It is spared the inputs that the study has already taken in."""
        blank = {name: getattr(Settings(), name) for name in options.SOURCES if name != "regions"}
        return replace(self, settings=replace(self.settings, workers=1, **blank))

    def seeded(self) -> Self:
        """With a seed. Only a fit by region is worth resuming, so only then is a fresh seed put on disk."""
        settings = self.settings
        if settings.seed is not None:
            return self
        seed = Checkpoint(settings.checkpoint).seed() if self.regional else fresh()
        return replace(self, settings=replace(settings, seed=seed))

    def facts(self) -> dict[str, str]:
        facts = describe(self.study) | describe_model(self.study, self.specification)
        dropped = "; ".join(self.settings.drop_rule)
        return facts | ({"Rules dropped": dropped} if dropped else {})

    def fit(self, records: Records | None = None) -> Fitted:
        """Fit to the study's records, or to `records`, which are those with some of them moved."""
        study, specification = self.study, self.specification
        given = study.records if records is None else records
        process = fit_process(study, given, self.settings, specification, self.seed, "Fitting")
        exact = None if study.pool is None else ExactPlaces.of(study.pool.xy, study.pool.source_xy)
        if specification.location_kept:
            exact = ExactPlaces.of(study.records.xy, study.points.get_coordinates().to_numpy())
        facts, notes = self.facts(), convergence_notes(process)
        if len(process.regions) > 1:
            facts["Regions"] = f"{len(process.regions):,}, fitted one by one and blended"
        if process.guarantee is not None:
            facts["Guarantee"] = str(process.guarantee)
        tell(notes)
        return Fitted(
            process=process,
            kept=keep(process, study.records),
            marks=study.marks,
            projection=study.projection,
            area=study.area,
            public_area=study.public_area,
            places=tuple(study.places.items()),
            exact=exact,
            facts=tuple(facts.items()),
            notes=(*self.notes, *notes),
            settings=settings_file.dump(None, self.settings, options.FIT),
        )
