"""A release, which appears complete or not at all: from records, or from a stored model."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from geosynth import options, settings_file
from geosynth.errors import CeilingError, InputError
from geosynth.io.write.atomic import begin_directory, deliver_directory, staged_directory
from geosynth.io.write.destination import CONFIDENTIAL, PUBLIC, check_destination, refused_folder
from geosynth.io.write.tables import write_text
from geosynth.io.write.workspace import workspace
from geosynth.options import Settings
from geosynth.parallel.executor import SERIAL, Executor, cores, ready_workers
from geosynth.pipeline import outputs, rasters
from geosynth.pipeline.fitted import Fitted
from geosynth.pipeline.history import History
from geosynth.pipeline.plan import Plan, announce
from geosynth.pipeline.publishing import Publisher
from geosynth.pipeline.reading.study import Study
from geosynth.pipeline.replicates import Replicates, check_draws, on_disk
from geosynth.pipeline.rounds import meet_ceilings
from geosynth.pipeline.saving import check_apart, input_files, keeping_the_fit
from geosynth.pipeline.storage import model_file
from geosynth.pipeline.storage.checkpoint import Checkpoint
from geosynth.progress import tell
from geosynth.randomness import fresh
from geosynth.records import Records
from geosynth.report import Report
from geosynth.report.about import About
from geosynth.report.codebook import Assurance
from geosynth.report.page import audit_sections


def release(
    source: Plan | Fitted, settings: Settings, saved: str, out: Path, overwrite: bool
) -> Report | None:
    """Fit a plan or take a stored model, draw the replicates, and write `out`. `saved` is its settings file.

    A stored model comes without the real records, so it has no audit, and no report to return.
    """
    with workspace(out.resolve()) as work:
        folder = begin_directory(work)
        confidential = folder / CONFIDENTIAL
        history = source.history if isinstance(source, Plan) else History()
        with keeping_the_fit(work.target) as keep, Publisher(folder / PUBLIC, settings, history) as publisher:
            if isinstance(source, Plan):
                fitted, replicates, report = meet_ceilings(source, work.scratch, publisher, keep)
                if report.audit.breaches:
                    raise _refuse(work.target, overwrite, saved, source, fitted, report)
                publisher.start(fitted, replicates)
                finish = partial(publisher.finish, fitted, Assurance.of(report.audit, report.verdicts))
                report = _write_evidence(confidential, source, fitted, report, finish)
            else:
                fitted, report = source, None
                publisher.start(fitted, _draw(fitted, settings, work.scratch / "replicates"))
                _write_maps(confidential, fitted, settings.workers)
                publisher.finish(fitted, None)
            _write_project(confidential, fitted, saved)
        deliver_directory(work, overwrite)
    return report


def understand(points: Any, settings: Settings) -> Plan:
    """Read and check everything, and say what was understood. Nothing is fitted or written."""
    plan = Plan.announced(points, settings)
    plan.tiling()
    return plan


def release_records(points: Any, settings: Settings, out: Path, overwrite: bool) -> tuple[Study, Report]:
    """The whole job. Its checkpoint stays only if a second try could use it."""
    check_apart(out, settings.earlier)
    check_destination(out, overwrite, input_files(points, settings))
    with ready_workers(settings.workers):
        checkpoint = Checkpoint.of_job(settings.checkpoint, out)
        plan = understand(points, settings).seeded()
        saved = settings_file.dump(points, plan.settings, options.RUN, plan.study.fingerprint)
        try:
            report = release(plan, plan.settings, saved, out, overwrite)
        except CeilingError:
            checkpoint.clear()
            raise
        checkpoint.clear()
    assert report is not None
    return plan.study, report


def release_model(fitted: Fitted, file: Path, settings: Settings, out: Path, overwrite: bool) -> None:
    """From the model that was stored in `file`."""
    if settings.epsilon not in (None, fitted.process.specification.epsilon):
        raise InputError(
            f"The settings ask for an epsilon of {settings.epsilon:g}, but the model was not fitted with it. "
            "Fit it again, or drop that setting."
        )
    if fitted.breaches:
        raise CeilingError(
            f"This model broke its ceilings, so nothing was released. {' '.join(fitted.breaches)}"
        )
    check_draws(settings.replicates, fitted.process)
    About.of(settings, list(fitted.codebook.descriptions()))
    announce(dict(fitted.facts), fitted.notes)
    check_destination(out, overwrite, [file])
    settings = replace(settings, seed=fresh() if settings.seed is None else settings.seed)
    release(fitted, settings, settings_file.dump(None, settings, options.SAMPLE), out, overwrite)


def _draw(fitted: Fitted, settings: Settings, folder: Path) -> Sequence[Records]:
    assert settings.seed is not None
    drawn = Replicates(fitted.process, fitted.kept, settings.replicates, settings.seed)
    return on_disk(drawn, folder, cores(settings.workers))


def _refuse(
    target: Path, overwrite: bool, saved: str, plan: Plan, fitted: Fitted, report: Report
) -> CeilingError:
    """Write the evidence that the ceilings cannot be met, and return the error that points to it."""
    if (target / PUBLIC).exists():
        target = refused_folder(target)
    try:
        with staged_directory(target, overwrite, checked=True) as folder:
            _write_evidence(folder / CONFIDENTIAL, plan, fitted, report)
            _write_project(folder / CONFIDENTIAL, fitted, saved)
        evidence = f"See {target / CONFIDENTIAL / 'report.html'}"
    except InputError as error:
        evidence = f"The evidence is not in its usual place. {error}"
    breaches = " ".join(map(str, report.audit.breaches))
    return CeilingError(
        f"The ceilings cannot be met, so nothing was released. {breaches} Release fewer marks, or raise the "
        f"ceilings. {evidence}"
    )


def _write_evidence(
    folder: Path, plan: Plan, fitted: Fitted, report: Report, finish: Callable[[], str] = str
) -> Report:
    """The rasters, the model and the audit's files. The report that comes back has the map of intensity.

    `finish` completes the public folder, and gives the checksum that the board signs for.
    """
    executor = Executor.for_records(len(plan.study.records), plan.settings.workers)
    # A worker's copy of a large study would cost more memory than it saves time.
    for_report = SERIAL if plan.regional else executor
    with threadpool_limits(1), for_report.meanwhile(partial(audit_sections, report)) as sections:
        surfaces, failures = rasters.fitted_maps(fitted, plan.settings.workers)
        report = replace(report, surface=surfaces.backdrop() if surfaces else None)
        write_rasters = partial(rasters.write_surfaces, folder, fitted.without_maps(), surfaces)
        with executor.meanwhile(write_rasters) as written:
            model_file.save(folder / "model.geosynth", fitted)
            report = replace(report, checksum=finish())
            outputs.write_audit(folder, plan.study, report, sections)
            tell([*failures, *written()])
    return report


def _write_maps(folder: Path, fitted: Fitted, workers: int | None) -> None:
    surfaces, failures = rasters.fitted_maps(fitted, workers)
    tell([*failures, *rasters.write_surfaces(folder, fitted, surfaces)])


def _write_project(folder: Path, fitted: Fitted, saved: str) -> None:
    """The settings, and the QGIS project. That comes last, since it lists the files that are there."""
    write_text(folder / "settings.toml", saved)
    outputs.write_qgis(folder, fitted.projection, fitted.area.bounds)
