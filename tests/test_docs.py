"""The manual's examples and the notebooks run."""

import re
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
PAGES = [ROOT / "README.md", ROOT / "data" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL
    )


def anchors(page):
    """The names that GitHub gives to a page's headings."""
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.filterwarnings("ignore::geosynth.GeosynthWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {})
    pyplot.close("all")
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


def test_the_tutorial_shows_what_its_dry_run_prints(tmp_path, monkeypatch, capsys):
    page = ROOT / "docs" / "tutorial.md"
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {})
    assert main(shlex.split(blocks(page, "console")[0])[1:]) == 0
    (shown,) = blocks(page, "text")
    assert shown in "".join(capsys.readouterr())


def test_every_option_and_public_name_is_in_the_manual():
    manual = (ROOT / "docs" / "usage.md").read_text(encoding="utf-8")
    words = [options.flag(name)[1:] for name in options.OPTIONS] + [f"`{name}" for name in geosynth.__all__]
    assert [word for word in words if word not in manual] == []


@pytest.mark.notebook
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_the_notebook_runs(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in data for data in shown) and any("text/html" in data for data in shown)
