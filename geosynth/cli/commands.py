"""What each command does with its parsed flags."""

import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import geosynth
from geosynth import options
from geosynth.cli.console import say
from geosynth.cli.flags import Flags, with_settings
from geosynth.cli.plugin_zip import write_plugin
from geosynth.errors import InputError, Note, counted
from geosynth.io.write.atomic import staged_file
from geosynth.io.write.destination import check_destination, check_file
from geosynth.io.write.polygon_layers import check_ending, write_counts
from geosynth.options import Settings
from geosynth.pipeline import saving
from geosynth.pipeline.fitted import convergence_table
from geosynth.pipeline.release import release_model, understand
from geosynth.pipeline.tabulation import COUNTS, RATES
from geosynth.progress import tell


def execute(command: str, **flags: Any) -> None:
    """Carry out a command. `flags` holds only what the user gave."""
    if command == "demo":
        say("The demo's deaths are simulated. They lie at real houses in Lucas County, Ohio.")
        command, flags = "run", _demo() | flags
    given = with_settings(command, **flags)
    out, overwrite = given.pop("out", None), given.pop("overwrite", False)
    if given.pop("dry_run", False):
        understand(given.pop("points"), options.resolve(given, options.of_command(command)))
        say("Dry run: nothing was fitted or written.")
    elif out:
        _COMMANDS[command](Path(out), overwrite, **given)
    else:
        raise InputError("Say where to write with --out.")


def _demo() -> Flags:
    return {
        "points": geosynth.example_path("deaths"),
        "area": geosynth.example_path("county"),
        "categorical": ["race", "sex", "education", "cause"],
        "numeric": ["age"],
        "similar": {"age": 5},
        "title": "Simulated deaths in Lucas County, Ohio",
        "descriptions": {"age": "Age at death"},
        "units": {"age": "years"},
    }


def _run(out: Path, overwrite: bool, points: Any, **given: Any) -> None:
    audit = geosynth.run(points, out=out, overwrite=overwrite, **given)
    say(f"\n{audit}\n\nFor the board\n{audit._decision}\n")
    advice = ", but not before the warnings are settled" * audit._is_unsafe
    say(f"To publish: {out / 'public'}{advice}\nThe report: {out / 'confidential' / 'report.html'}")
    say(f"For QGIS:   {out / 'confidential' / 'release.qgs'}")


def _fit(out: Path, overwrite: bool, points: Any, **given: Any) -> None:
    fitted = saving.fit_to_file(points, saving.resumable_settings(given, options.FIT, out), out, overwrite)
    convergence = convergence_table(fitted.process)
    say(f"\n{convergence.round(2).to_string(index=False)}\n\nThe model, which is confidential: {out}")


def _sample(out: Path, overwrite: bool, model: str, **given: Any) -> None:
    fitted, settings = geosynth.load(model)._fitted, options.resolve(given, [*options.SAMPLE, "epsilon"])
    release_model(fitted, Path(model), settings, out, overwrite)
    say(f"Written to {out / 'public'}. It is not audited: run `geosynth evaluate` before you publish.")


def _evaluate(
    out: Path, overwrite: bool, real: Any, synthetic: Any, notes: Sequence[Note] = (), **given: Any
) -> None:
    """`notes` go into the report. They say what the QGIS plug-in knows of the inputs, and no file shows."""
    _check_audit_folder(out, overwrite, [real, synthetic, given.get("holdout"), given.get("model")], given)
    audit = geosynth.evaluate(real, synthetic, **given)._with_notes(notes)
    tell(notes)
    saving.save_confidential(audit._write, out, overwrite, checked=True)
    say(f"\n{audit}\n\nThe report: {out / 'confidential' / 'report.html'}")
    if breaches := audit.metrics["breaches"]:
        raise geosynth.CeilingError(" ".join(breach["text"] for breach in breaches))


def _compare(
    out: Path,
    overwrite: bool,
    points: Any,
    others: Sequence[str] = (),
    scales: str | None = None,
    epsilons: str | None = None,
    **given: Any,
) -> None:
    _check_audit_folder(out, overwrite, [points, given.get("holdout"), *others], given)
    stems = [Path(file).stem for file in others]
    named = dict(zip(stems if len(set(stems)) == len(others) else others, others, strict=True))
    comparison = geosynth.compare(
        points, scales=_items(scales), epsilons=_items(epsilons), others=named, **given
    )
    saving.save_confidential(comparison._write, out, overwrite, checked=True)
    say(f"\n{comparison}\n\nThe plot: {out / 'confidential' / 'comparison.html'}")


def _tabulate(out: Path, overwrite: bool, synthetic: str, zones: str, **given: Any) -> None:
    check_ending(out)
    # `population` may be a column's name, and then it is no file to keep safe.
    files = [synthetic, zones, os.fspath(given.get("population", "")).rpartition(":")[0]]
    inputs = [file for one in files if one for file in saving.input_files(one, Settings())]
    released = [file for one in inputs if one.is_dir() for file in one.rglob("synthetic.*")]
    check_file(out, overwrite, [*inputs, *released])
    table = geosynth.tabulate(synthetic, zones, **given)
    with staged_file(out, overwrite, checked=True) as file:
        write_counts(file, out.suffix, table, COUNTS | RATES)
    say(f"Written to {out}: {counted(len(table), 'row')}.")


def _qgis_plugin(out: Path, overwrite: bool) -> None:
    write_plugin(out, overwrite)
    say(f"Written to {out}. In QGIS, choose Plugins > Manage and Install Plugins > Install from ZIP.")
    say(f"It suits any machine, and offers to install geosynth. Here it could instead use {sys.executable}.")


def _items(text: str | None) -> list[str] | None:
    return None if text is None else [item.strip() for item in text.split(",") if item]


def _check_audit_folder(out: Path, overwrite: bool, sources: list[Any], given: Flags) -> None:
    """Before the work, refuse a folder that is taken, or that holds a release or an input."""
    saving.check_not_public(out)
    saving.check_apart(out, options.OPTIONS["earlier"].read(given.get("earlier", [])))
    settings = Settings(**{name: value for name, value in given.items() if name in options.OPTIONS})
    inputs = [file for source in sources for file in saving.input_files(source, settings)]
    check_destination(out, overwrite, inputs)


_COMMANDS: dict[str, Callable[..., None]] = {
    "run": _run,
    "fit": _fit,
    "sample": _sample,
    "evaluate": _evaluate,
    "compare": _compare,
    "tabulate": _tabulate,
    "qgis-plugin": _qgis_plugin,
}
