"""The whole job, from records to a release that appears complete or not at all."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Unpack

from threadpoolctl import threadpool_limits

from geosynth import options as checked
from geosynth import settings_file
from geosynth.api.audit import Audit
from geosynth.api.keywords import RunOptions
from geosynth.api.saving import input_files, resumable_settings
from geosynth.api.signatures import Data, FilePath, takes_options
from geosynth.audit.context import Context
from geosynth.errors import CeilingError, InputError, enough_memory
from geosynth.io.write.atomic import (
    begin_directory,
    check_destination,
    deliver_directory,
    staged_directory,
    workspace,
)
from geosynth.io.write.tables import write_text
from geosynth.options import Settings
from geosynth.parallel.executor import Executor, ready_workers
from geosynth.pipeline.auditing import check_formulas, context_of, regressions
from geosynth.pipeline.diagnostics import convergence_table
from geosynth.pipeline.fitting import given_regions
from geosynth.pipeline.outputs import confidential_files
from geosynth.pipeline.outputs.public import Publisher
from geosynth.pipeline.plan import Plan
from geosynth.pipeline.rounds import Outcome, meet_ceilings
from geosynth.pipeline.salvage import keeping_the_fit
from geosynth.pipeline.storage import model_file
from geosynth.pipeline.storage.checkpoint import Checkpoint
from geosynth.progress import tell
from geosynth.report.codebook import Assurance
from geosynth.report.page import audit_sections
from geosynth.report.story import Story


@takes_options(checked.RUN)
@enough_memory()
def run(
    points: Data,
    area: Data | None = None,
    *,
    out: FilePath,
    overwrite: bool = False,
    **options: Unpack[RunOptions],
) -> Audit:
    """Fit, draw, audit and write a release: `out`/public to publish, `out`/confidential to keep.

    Parameters
    ----------
    points : GeoDataFrame, DataFrame or path
        The confidential records. A column that no option names is never released.
    area : GeoDataFrame, polygon or path, optional
        The study polygons; their union is the domain.
    out : path
        A new or empty folder.
    overwrite : bool
        Whether to replace an earlier release there.

    Raises
    ------
    CeilingError
        If no smoothing meets the ceilings. The evidence is written, but no `public`.
    InputError
        For bad input, a full disk or a lost worker. If a finished fit or release cannot reach `out`, the
        message says where it is kept.

    Examples
    --------
    >>> import os, geosynth
    >>> deaths, county = geosynth.example("deaths")[:200], geosynth.example("county")
    >>> quick = {"finest_scale": 2000, "replicates": 2, "draws": 4, "membership": False, "workers": 1}
    >>> audit = geosynth.run(deaths, county, out="release", **quick)
    >>> sorted(os.listdir("release"))
    ['confidential', 'public']
    """
    settings = resumable_settings({"area": area, **RunOptions(**options)}, checked.RUN, Path(out))
    check_destination(Path(out), overwrite, input_files(points, settings))
    with ready_workers(settings.workers):
        return _release(points, settings, Path(out), overwrite)


def _release(points: Any, settings: Settings, out: Path, overwrite: bool) -> Audit:
    checkpoint = Checkpoint.of_job(settings.checkpoint, out)
    plan, context = understand(points, settings)
    plan = plan.seeded()
    with workspace(out.resolve()) as work:
        folder = begin_directory(work)
        confidential = folder / "confidential"
        with keeping_the_fit(work.target) as keep, Publisher(folder / "public", settings) as publisher:
            outcome = meet_ceilings(plan, context, work.scratch, publisher, keep)
            if outcome.findings.breaches:
                refusal = _refuse(work.target, overwrite, points, plan, context, outcome)
                checkpoint.clear()
                raise refusal
            publisher.start(outcome.fitted, outcome.replicates)
            with threadpool_limits(1):
                story = _write_evidence(confidential, points, plan, context, outcome)
                publisher.finish(outcome.fitted, Assurance.of(outcome.findings))
                confidential_files.write_qgis(confidential, plan.study.projection, plan.study.area.bounds)
        deliver_directory(work, overwrite)
    checkpoint.clear()
    return Audit(plan.study, story)


def _refuse(
    target: Path, overwrite: bool, points: Any, plan: Plan, context: Context, outcome: Outcome
) -> CeilingError:
    """Write the evidence that the ceilings cannot be met, and return the error that points to it."""
    if (target / "public").exists():  # a failed run must not harm an earlier release
        target = target.with_name(f"{target.name}-refused")
    try:
        with staged_directory(target, overwrite, checked=True) as folder, threadpool_limits(1):
            confidential = folder / "confidential"
            _write_evidence(confidential, points, plan, context, outcome)
            confidential_files.write_qgis(confidential, plan.study.projection, plan.study.area.bounds)
        evidence = f"See {target / 'confidential' / 'report.html'}"
    except InputError as error:
        evidence = f"The evidence is not in its usual place. {error}"
    breaches = " ".join(map(str, outcome.findings.breaches))
    return CeilingError(
        f"The ceilings cannot be met, so nothing was released. {breaches} Release fewer marks, or raise the "
        f"ceilings. {evidence}"
    )


def _write_evidence(folder: Path, points: Any, plan: Plan, context: Context, outcome: Outcome) -> Story:
    study, settings, fitted, found = plan.study, plan.settings, outcome.fitted, outcome.findings
    story = Story(
        found,
        context,
        study.records,
        outcome.replicates[0],
        facts=dict(fitted.facts),
        convergence=convergence_table(fitted.process),
        regressions=regressions(study, outcome.replicates, settings),
        notes=outcome.notes,
        released=not found.breaches,
        smoothing=outcome.history,
        guarantee=fitted.process.guarantee,
        columns=study.columns,
    )
    workers = Executor.for_records(len(study.records), settings.workers)
    # A worker's copy of a large study would cost more memory than it saves time.
    with (Executor(1) if plan.regional else workers).meanwhile(partial(audit_sections, story)) as sections:
        surfaces, failures = confidential_files.fitted_maps(fitted)
        story = replace(story, surface=surfaces.backdrop() if surfaces else None)
        rasters = partial(confidential_files.write_surfaces, folder, fitted.without_maps(), surfaces)
        with workers.meanwhile(rasters) as written:
            model_file.save(folder / "model.geosynth", fitted)
            confidential_files.write_audit(folder, study, story, sections)
            tell([*failures, *written()])
    write_text(folder / "settings.toml", settings_file.dump(points, settings, checked.RUN, study.fingerprint))
    return story


def understand(points: Any, settings: Settings) -> tuple[Plan, Context]:
    """Read and check everything, and say what was understood. Nothing is fitted or written."""
    plan = Plan.announced(points, settings)
    check_formulas(plan.study, settings)
    given_regions(plan.study, settings)
    return plan, context_of(plan.study, settings)
