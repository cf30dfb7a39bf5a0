"""Every public name has a numpydoc docstring with an example, and the examples in all docstrings run."""

import doctest
import inspect
import re
from importlib import import_module
from pathlib import Path

import pytest
from matplotlib import pyplot

import geosynth
from tests.promises.test_promises import public_members

ROOT = Path(__file__).parents[2]
WITH_EXAMPLES = [
    ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for file in sorted((ROOT / "geosynth").rglob("*.py"))
    if ">>> " in file.read_text(encoding="utf-8")
]


def sections_of(member):
    """The text under each numpydoc heading, and under "" the summary."""
    parts = re.split(r"^(.+)\n-{3,}\n", inspect.getdoc(member), flags=re.MULTILINE)
    return dict(zip(["", *parts[1::2]], parts[::2], strict=True))


def described(text):
    """The names in the entries that give a type and then a description."""
    entries = re.findall(r"^(\w[\w, ]*) : .+\n    \S", text, re.MULTILINE)
    return [name for entry in entries for name in entry.split(", ")]


@pytest.mark.parametrize("name", public_members())
def test_a_public_name_has_a_summary_its_parameters_its_result_and_an_example(name):
    member = public_members()[name]
    sections = sections_of(member)
    assert sections[""].strip()
    assert ">>> " in sections.get("Examples", "")
    if inspect.isclass(member):  # No user makes one.
        return
    assert re.search(rf"\.{name.rpartition('.')[2]}\b", sections["Examples"]), "the example does not use it"
    signature = inspect.signature(getattr(member, "fget", member))
    entries = described(sections.get("Parameters", "") + sections.get("Other Parameters", ""))
    assert entries == [one for one in signature.parameters if one != "self"]
    assert ("Returns" in sections) == (signature.return_annotation not in (None, "None"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::geosynth.GeosynthWarning")
@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_give_what_they_show(module, tmp_path, monkeypatch):
    """A public example starts from nothing, as a user does. A method's goes on from that of its class."""
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # Starting workers would take longer than the examples.
    runner, left = doctest.DocTestRunner(verbose=False), {}
    for test in doctest.DocTestFinder().find(import_module(module)):  # A class comes before its methods.
        owner = test.name.removeprefix(f"{module}.").partition(".")[0]
        if owner in geosynth.__all__:
            test.globs = dict(left.get(owner, {}))
        (tmp_path / test.name).mkdir()
        monkeypatch.chdir(tmp_path / test.name)
        runner.run(test, clear_globs=False)
        left.setdefault(owner, test.globs)
        pyplot.close("all")
    assert runner.tries and not runner.failures
