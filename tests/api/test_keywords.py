"""Each option has a Python type and a Python description, in step with its declaration in `Settings`."""

import inspect
import re
from typing import Literal, get_args, get_origin, get_type_hints

import pytest

import geosynth
from geosynth import options
from geosynth.api import signatures
from geosynth.api.keywords import RunOptions
from geosynth.options import RANGE_RULES, Settings

FUNCTIONS = ["fit", "run", "evaluate", "compare"]
# A flag, a placeholder such as FILE[:COL], or advice to give a flag again.
COMMAND_LINE_WORDING = re.compile(r"--[a-z]|\b(FILE|COL|DIR|NAME|METRES)\b|\w=\w|repeat for more")


def keywords_of(function):
    """The options that are left to `**options`. `area` is an ordinary parameter."""
    return [name for name in options.OF_COMMAND[function] if name != "area"]


def entries_of(function):
    """The heading and the description of each option in `help()`."""
    section = inspect.getdoc(getattr(geosynth, function)).partition("Other Parameters\n")[2]
    found = re.findall(r"^(\w+) : (.+)\n?((?:    .+\n?)*)", section, re.MULTILINE)
    return {name: (heading, " ".join(text.split())) for name, heading, text in found}


@pytest.mark.parametrize("function", FUNCTIONS)
def test_a_function_has_types_for_its_options_and_no_others(function):
    (typed,) = get_args(get_type_hints(getattr(geosynth, function))["options"])
    assert set(typed.__annotations__) == set(keywords_of(function)), "see geosynth/api/keywords.py"
    assert not typed.__required_keys__


def test_types_allow_none_and_exactly_the_choices():
    for name, hint in get_type_hints(RunOptions).items():
        option, members = options.OPTIONS[name].metadata, get_args(hint)
        literals = [value for one in members if get_origin(one) is Literal for value in get_args(one)]
        choices = RANGE_RULES if option["form"] == "number_or_text" else option.get("choices", ())
        assert type(None) in members, name
        assert literals == [choice for choice in choices if isinstance(choice, str)], name


@pytest.mark.parametrize("function", FUNCTIONS)
def test_help_describes_each_option_with_its_default(function):
    entries, parameters = entries_of(function), inspect.signature(getattr(geosynth, function)).parameters
    assert list(entries) == keywords_of(function)
    for name, (heading, description) in entries.items():
        default = getattr(Settings(), name)
        assert parameters[name].default == default and heading.endswith(f", default {default!r}")
        assert description, f"give {name} a docstring in geosynth/api/keywords.py"


@pytest.mark.parametrize("function", FUNCTIONS)
def test_help_has_no_command_line_wording(function):
    prose = re.sub(r">>> .*", "", inspect.getdoc(getattr(geosynth, function)))
    assert [line for line in prose.splitlines() if COMMAND_LINE_WORDING.search(line)] == []


def test_the_examples_in_the_descriptions_are_accepted():
    layers = "districts", "houses", "parcels", "pumps", "streets", "tracts", "water"
    frames = dict.fromkeys(layers, geosynth.example("county"))
    for name, (_, description) in entries_of("run").items():
        for example in re.findall("``(.+?)``", description):
            needs = {"epsilon": 1} if description.startswith("With `epsilon`") else {}
            options.resolve({name: eval(example, frames), **needs}, options.RUN)


def test_a_program_without_source_files_only_loses_the_descriptions(monkeypatch):
    def no_source(_):
        raise OSError

    monkeypatch.setattr(inspect, "getsource", no_source)
    assert signatures._read_descriptions() == {}


@pytest.mark.parametrize(
    ("function", "required"),
    [("fit", {}), ("run", {"out": "release"}), ("evaluate", {"synthetic": "masked.gpkg"}), ("compare", {})],
)
def test_a_misspelt_option_gets_a_hint(function, required):
    with pytest.raises(geosynth.InputError, match="Did you mean 'categorical'"):
        getattr(geosynth, function)("deaths.gpkg", categoricl=["sex"], **required)
