"""Where a job may write, and saving what is confidential throughout: an audit, or a model."""

from collections import deque
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from geosynth import settings_file
from geosynth.errors import CeilingError, InputError
from geosynth.io.read.source import File, locate
from geosynth.io.write import disk
from geosynth.io.write.atomic import staged_directory, staged_file
from geosynth.io.write.destination import CONFIDENTIAL, PUBLIC, check_file
from geosynth.io.write.disk import explained
from geosynth.options import Settings, resolve
from geosynth.pipeline.fitted import Fitted
from geosynth.pipeline.fitting import fit
from geosynth.pipeline.plan import Plan
from geosynth.pipeline.storage import model_file
from geosynth.pipeline.storage.checkpoint import Checkpoint, default_folder

_STEM_LETTERS = 16


def resumable_settings(options: Mapping[str, Any], known: Collection[str], out: Path) -> Settings:
    """The settings of a job that writes `out`. Its checkpoint lies beside that, unless one is named."""
    return resolve(options, known, Settings(checkpoint=default_folder(out)))


def input_files(points: Any, settings: Settings) -> list[Path]:
    """The files that a job reads, which its output must not replace."""
    located = (locate(source, "an input").data for source in settings_file.files(points, settings))
    return [one.path for one in located if isinstance(one, File)]


def check_apart(out: Path, earlier: Sequence[str]) -> None:
    """An earlier release is neither replaced nor added to."""
    for folder in (Path(one).expanduser().resolve() for one in earlier):
        if out.resolve().is_relative_to(folder) or folder.is_relative_to(out.resolve()):
            raise InputError(
                f"Writing {out} would change the earlier release {folder}. Choose another --out."
            )


def check_not_public(out: Path) -> None:
    if (out / PUBLIC).exists():
        raise InputError(
            f"{out} holds a release, which an audit alone must not replace. Choose another --out."
        )


def save_confidential(
    write: Callable[[Path], None], out: Path, overwrite: bool, *, checked: bool = False
) -> None:
    """Let `write` fill `out`/confidential, which appears complete or not at all.

    `checked` says that `out` was found free before the work. If it is taken now, the files are kept.
    """
    if not checked:
        check_not_public(out)
    with staged_directory(out, overwrite, checked=checked) as folder:
        write(folder / CONFIDENTIAL)


def fit_to_file(points: Any, settings: Settings, out: Path, overwrite: bool) -> Fitted:
    check_file(out, overwrite, input_files(points, settings))
    checkpoint = Checkpoint.of_job(settings.checkpoint, out)
    fitted = fit(Plan.announced(points, settings).seeded())
    with staged_file(out, overwrite, checked=True) as file:
        model_file.save(file, fitted)
    checkpoint.clear()
    return fitted


@contextmanager
def keeping_the_fit(out: Path) -> Iterator[Callable[[Fitted], None]]:
    """A fit can take hours, so nothing that fails after it may cost it.

    This yields a function to call with each finished fit. If the block fails, the last is saved beside `out`.
    """
    latest: deque[Fitted] = deque(maxlen=1)
    try:
        with explained(out):
            yield latest.append
    except CeilingError:
        raise
    except Exception as error:
        if not latest:
            raise
        advice = _keep(latest[0], out)
        if isinstance(error, InputError):
            raise InputError(f"{error} {advice}") from None
        error.add_note(advice)
        raise


def _keep(fitted: Fitted, out: Path) -> str:
    path = out.with_name(f"{out.name[:_STEM_LETTERS]}-model-{disk.random_letters()}.geosynth")
    try:
        with staged_file(path, overwrite=False, checked=True) as file:
            model_file.save(file, fitted)
    except InputError as error:
        return f"The fitted model could not be kept either. {error}"
    return (
        "There is no need to fit again. Draw a release from the model with `geosynth sample`, and audit it "
        f"with `geosynth evaluate --model` before you publish. The model, which is confidential, is {path}"
    )
