"""`fit` and `sample` from file to file. In Python they return their results, and write nothing."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from geosynth import options as checked
from geosynth import settings_file
from geosynth.api.model import Model, load
from geosynth.api.saving import input_files, resumable_settings
from geosynth.errors import CeilingError, InputError
from geosynth.io.write.atomic import (
    begin_directory,
    check_destination,
    check_file,
    deliver_directory,
    staged_file,
    workspace,
)
from geosynth.io.write.tables import write_text
from geosynth.parallel.executor import cores
from geosynth.pipeline.facts import announce
from geosynth.pipeline.outputs import confidential_files
from geosynth.pipeline.outputs.public import Publisher
from geosynth.pipeline.plan import Plan
from geosynth.pipeline.replicates import on_disk
from geosynth.pipeline.storage import model_file
from geosynth.pipeline.storage.checkpoint import Checkpoint
from geosynth.progress import tell
from geosynth.randomness import fresh


def fit_to_file(points: Any, out: Path, overwrite: bool, options: Mapping[str, Any]) -> Model:
    settings = resumable_settings(options, checked.FIT, out)
    check_file(out, overwrite, input_files(points, settings))
    checkpoint = Checkpoint.of_job(settings.checkpoint, out)
    model = Model._from_plan(Plan.announced(points, settings).seeded())
    with staged_file(out, overwrite, checked=True) as file:
        model_file.save(file, model._fitted)
    checkpoint.clear()
    return model


def sample_to_folder(source: Path, out: Path, overwrite: bool, options: Mapping[str, Any]) -> None:
    """A release from the model in `source`. It has no audit, since the real records are not at hand."""
    model = load(source)
    settings, fitted = checked.resolve(options, [*checked.SAMPLE, "epsilon"]), model._fitted
    if settings.is_private and settings.epsilon != fitted.process.specification.epsilon:
        raise InputError(
            f"The settings ask for an epsilon of {settings.epsilon:g}, but the model was not fitted with it. "
            "Fit it again, or drop that setting."
        )
    settings = replace(settings, seed=fresh() if settings.seed is None else settings.seed)
    if fitted.breaches:
        raise CeilingError(
            f"This model broke its ceilings, so nothing was released. {' '.join(fitted.breaches)}"
        )
    drawn = model._replicates(settings.replicates, settings.seed)
    announce(dict(fitted.facts), fitted.notes)
    check_destination(out, overwrite, [source])
    with workspace(out.resolve()) as work:
        folder = begin_directory(work)
        confidential = folder / "confidential"
        with Publisher(folder / "public", settings) as publisher:
            publisher.start(fitted, on_disk(drawn, work.scratch / "replicates", cores(settings.workers)))
            surfaces, failures = confidential_files.fitted_maps(fitted)
            tell([*failures, *confidential_files.write_surfaces(confidential, fitted, surfaces)])
            write_text(confidential / "settings.toml", settings_file.dump(None, settings, checked.SAMPLE))
            publisher.finish(fitted, None)
        confidential_files.write_qgis(confidential, fitted.projection, fitted.area.bounds)
        deliver_directory(work, overwrite)
