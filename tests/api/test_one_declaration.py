"""An option that is declared in a copy of the package, and nowhere else, appears everywhere."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
BEFORE = "    @property\n"
DECLARATION = """\
    patience: int = _audit(kinds.WHOLE, "Rounds to wait for `close`. It is a test.", default=7, least=3)

"""
CHECKS = """\
import inspect, pathlib, runpy

import jedi, pytest

runpy.run_path("docs/write_options.py", run_name="__main__")

import geosynth
from geosynth import options, settings_file
from geosynth.cli.flags import parser

assert pathlib.Path(geosynth.__file__).parents[1] == pathlib.Path.cwd()

# The flag, for the commands of its section alone.
commands = parser()._subparsers._group_actions[0].choices
words = " ".join(commands["run"].format_all_help().split())
assert "--patience N rounds to wait for --close (default: 7)" in words
assert "--patience" not in commands["fit"].format_all_help()
typed = parser().parse_args(["run", "--patience", "9"]).patience

# The setting, and its key in a saved file.
settings = options.resolve({"patience": typed}, options.RUN)
assert (options.Settings().patience, settings.patience) == (7, 9)
assert settings_file.parse(settings_file.dump(None, settings, options.RUN), "a file")["patience"] == 9

# The keyword, its check and its help.
with pytest.raises(geosynth.InputError, match="--patience must be at least 3"):
    geosynth.compare("deaths.gpkg", patience=2)
with pytest.raises(geosynth.InputError, match="no option 'patience'"):
    geosynth.fit("deaths.gpkg", patience=9)
assert inspect.signature(geosynth.evaluate).parameters["patience"].default == 7
assert "patience : int, default 7\\n    Rounds to wait for `close`." in geosynth.run.__doc__

# The manual, and editors.
page = pathlib.Path("docs/reference/options.md").read_text(encoding="utf-8")
assert "| `--patience N` | Rounds to wait for `--close`. It is a test. | 7 |" in page
typing = "import geosynth\\ngeosynth.run(points, patie"
script = jedi.Script(typing, project=jedi.Project("."), environment=jedi.InterpreterEnvironment())
assert [one.name for one in script.complete()] == ["patience="]
"""


def test_one_declaration_makes_an_option(tmp_path):
    pytest.importorskip("jedi")
    shutil.copytree(ROOT / "geosynth", tmp_path / "geosynth")
    (tmp_path / "docs" / "reference").mkdir(parents=True)
    shutil.copy(ROOT / "docs" / "write_options.py", tmp_path / "docs")
    file = tmp_path / "geosynth" / "options.py"
    above, settings, below = file.read_text(encoding="utf-8").partition("class Settings:")
    file.write_text(above + settings + below.replace(BEFORE, DECLARATION + BEFORE, 1), encoding="utf-8")
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", CHECKS], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
