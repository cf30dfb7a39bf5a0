"""Tools that read the source, and do not run it, see the options."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.api.test_keywords import FUNCTIONS, keywords_of
from tests.test_docs import PAGES, ROOT, blocks

# To be quick, mypy reads only what the public signatures need.
MYPY_SETTINGS = """\
[mypy]
follow_imports = skip
ignore_missing_imports = True
warn_unused_ignores = True
[mypy-geosynth,geosynth.api.*,geosynth.audit.combining,geosynth.errors,geosynth.examples,numpy.*]
follow_imports = silent
"""


@pytest.mark.parametrize("function", FUNCTIONS)
def test_jedi_completes_the_options(function):
    jedi = pytest.importorskip("jedi")
    script = jedi.Script(
        f"import geosynth\ngeosynth.{function}(points, ",
        project=jedi.Project(ROOT),
        environment=jedi.InterpreterEnvironment(),
    )
    offered = {one.name.removesuffix("=") for one in script.complete() if one.name.endswith("=")}
    assert offered & set(keywords_of("run")) == set(keywords_of(function))


@pytest.mark.slow
def test_mypy_accepts_good_calls_and_the_manual_and_refuses_bad_calls(tmp_path):
    pytest.importorskip("mypy")
    manual = tmp_path / "manual.py"
    manual.write_text("\n".join(block for page in PAGES for block in blocks(page, "python")), "utf-8")
    (tmp_path / "mypy.ini").write_text(MYPY_SETTINGS)
    flags = ["--config-file", tmp_path / "mypy.ini", "--cache-dir", tmp_path / "cache"]
    command = [sys.executable, "-m", "mypy", *flags, Path(__file__).with_name("typed_calls.py"), manual]
    checked = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout + checked.stderr
