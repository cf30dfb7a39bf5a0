"""Each option has a Python type and a Python description, in step with its declaration in `Settings`."""

import ast
import inspect
import re
from typing import Literal, get_args, get_origin, get_type_hints

import pytest
import tomli_w

import geosynth
from geosynth import option_kinds, options, settings_file
from geosynth.api.keywords import RunOptions
from geosynth.cli.flags import parser
from geosynth.options import Settings

FUNCTIONS = ["fit", "run", "evaluate", "compare"]
# A flag, a placeholder such as FILE[:COL], or advice to give a flag again.
COMMAND_LINE_WORDING = re.compile(r"--[a-z]|\b(FILE|COL|DIR|NAME|METRES)\b|\w=\w|repeat for more")


def keywords_of(function):
    """The options that are left to `**options`. `area` is an ordinary parameter."""
    return [name for name in options.of_command(function) if name != "area"]


def entries_of(function):
    """The heading and the description of each option in `help()`."""
    section = inspect.getdoc(getattr(geosynth, function)).partition("Other Parameters\n")[2]
    found = re.findall(r"^(\w+) : (.+)\n?((?:    .+\n?)*)", section, re.MULTILINE)
    return {name: (heading, " ".join(text.split())) for name, heading, text in found}


@pytest.mark.parametrize("function", FUNCTIONS)
def test_a_function_has_types_for_its_options_and_no_others(function):
    (typed,) = get_args(get_type_hints(getattr(geosynth, function))["options"])
    assert set(typed.__annotations__) == set(keywords_of(function)), "Run python docs/write_options.py"
    assert not typed.__required_keys__


def test_types_allow_none_and_exactly_the_choices():
    for name, hint in get_type_hints(RunOptions).items():
        option, members = options.OPTIONS[name], get_args(hint)
        literals = [value for one in members if get_origin(one) is Literal for value in get_args(one)]
        choices = option.choices if option.kind.shape == "one" else ()
        if option.kind is option_kinds.METRES_OR_RULE:
            choices = option_kinds.RANGE_RULES
        assert type(None) in members, name
        assert literals == [choice for choice in choices if isinstance(choice, str)], name


@pytest.mark.parametrize("function", FUNCTIONS)
def test_help_describes_each_option_with_its_default(function):
    entries, parameters = entries_of(function), inspect.signature(getattr(geosynth, function)).parameters
    assert list(entries) == keywords_of(function)
    for name, (heading, description) in entries.items():
        default = getattr(Settings(), name)
        assert parameters[name].default == default and heading.endswith(f", default {default!r}")
        assert description, name


@pytest.mark.parametrize("function", FUNCTIONS)
def test_help_has_no_command_line_wording(function):
    prose = re.sub(r">>> .*", "", inspect.getdoc(getattr(geosynth, function)))
    assert [line for line in prose.splitlines() if COMMAND_LINE_WORDING.search(line)] == []


@pytest.mark.parametrize("name", [name for name, one in options.OPTIONS.items() if one.example is not None])
def test_an_example_means_the_same_in_python_as_a_flag_and_in_a_settings_file(name):
    option = options.OPTIONS[name]
    (shown,) = re.findall("``(.+?)``", entries_of("run")[name][1])
    needed = {"earlier": "release"} if name == "append_from" else {"epsilon": 1}
    setting = getattr(options.resolve({name: ast.literal_eval(shown), **needed}, options.RUN), name)
    saved = settings_file.parse(tomli_w.dumps({name: option.example}), "the example")
    typed = vars(parser().parse_args(["run", option.flag, option.typed_example]))
    assert setting and option.read(saved[name]) == setting
    assert option.read(typed[name]) == (setting[:1] if option.kind.is_list else setting)


@pytest.mark.parametrize(
    ("function", "required"),
    [("fit", {}), ("run", {"out": "release"}), ("evaluate", {"synthetic": "masked.gpkg"}), ("compare", {})],
)
def test_a_misspelt_option_gets_a_hint(function, required):
    with pytest.raises(geosynth.InputError, match="Did you mean 'categorical'"):
        getattr(geosynth, function)("deaths.gpkg", categoricl=["sex"], **required)
