"""A fit can take hours, so nothing that fails after it may cost it."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from geosynth.errors import CeilingError, InputError
from geosynth.io.write import disk
from geosynth.io.write.atomic import staged_file
from geosynth.io.write.disk import explained
from geosynth.pipeline.fitted import Fitted
from geosynth.pipeline.storage import model_file

_STEM_LETTERS = 16


@contextmanager
def keeping_the_fit(out: Path) -> Iterator[Callable[[Fitted], None]]:
    """Yield a function to call with each finished fit. If the block fails, the last is saved beside `out`."""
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
