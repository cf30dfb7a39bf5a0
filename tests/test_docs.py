"""The manual's examples and the notebooks run."""

import re
import runpy
import shlex
from pathlib import Path

import nbformat
import pytest
from matplotlib import pyplot
from nbclient import NotebookClient

import geosynth
from geosynth import options
from geosynth.cli import main
from geosynth.cli.flags import parser
from geosynth.settings_file import parse

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "data" / "README.md", *sorted(DOCS.rglob("*.md"))]
# The guide in its reading order. A page may use the files that an earlier one wrote.
GUIDE = [DOCS / f"{name}.md" for name in re.findall(r"^guide/.+", (DOCS / "index.md").read_text(), re.M)]
READINGS = {"guide": GUIDE} | {str(page.relative_to(ROOT)): [page] for page in PAGES if page not in GUIDE}


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL
    )


def anchors(page):
    """The names that GitHub gives to a page's headings."""
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::geosynth.GeosynthWarning")
@pytest.mark.parametrize(
    "name", [name for name in READINGS if any(blocks(one, "python") for one in READINGS[name])]
)
def test_the_python_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for page in READINGS[name]:
        exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {})
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_commands_and_settings_are_valid_and_links_lead_somewhere(page):
    for line in "".join(blocks(page, "console")).replace("\\\n", " ").splitlines():
        if line.startswith("geosynth "):
            flags = vars(parser().parse_args(shlex.split(line, comments=True)[1:]))
            options.resolve({name: flags[name] for name in flags if name in options.OPTIONS}, options.OPTIONS)
    for text in blocks(page, "toml"):
        options.resolve({k: v for k, v in parse(text, page.name).items() if k != "points"}, options.OPTIONS)
    links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8"))
    targets = [(page.parent / file if file else page, heading) for file, heading in links]
    assert [file for file, _ in targets if not file.exists()] == []
    assert [(file, heading) for file, heading in targets if heading and heading not in anchors(file)] == []


def test_the_guide_shows_what_its_dry_run_prints(tmp_path, monkeypatch, capsys):
    page = DOCS / "guide" / "first-release.md"
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {})
    assert main(shlex.split(blocks(page, "console")[0])[1:]) == 0
    (shown,) = blocks(page, "text")
    assert shown in "".join(capsys.readouterr())


def test_what_is_written_from_the_options_is_current_and_has_them_all():
    for path, text in runpy.run_path(DOCS / "write_options.py")["WRITTEN"].items():
        assert path.read_text(encoding="utf-8") == text(), "Run python docs/write_options.py"
    stored = (DOCS / "reference" / "options.md").read_text(encoding="utf-8")
    listed = {flag.removeprefix("no-") for flag in re.findall(r"^\| `--([\w-]+)", stored, re.MULTILINE)}
    assert {name.replace("_", "-") for name in options.OPTIONS} - listed == set()


def test_every_public_name_is_listed_and_documented():
    table, _, rest = (DOCS / "reference" / "api.md").read_text(encoding="utf-8").partition("\n## ")
    assert [name for name in geosynth.__all__ if f"`{name}`" not in table] == []
    assert sorted(re.findall(r":: geosynth\.(\w+)", rest)) == sorted(geosynth.__all__)


def test_the_readme_leads_to_every_page():
    linked = re.findall(r"\]\((docs/[^)#]+\.md)", (ROOT / "README.md").read_text(encoding="utf-8"))
    assert set(DOCS.rglob("*.md")) - {ROOT / page for page in linked} == {DOCS / "index.md"}


@pytest.mark.notebook
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_the_notebook_runs(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in data for data in shown) and any("text/html" in data for data in shown)
