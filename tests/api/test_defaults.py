"""Where prose repeats a value that lives in code, the two agree."""

import re
from pathlib import Path

import pytest

import geosynth
from geosynth.cli import console
from geosynth.cli.flags import short_help
from geosynth.geo.support.base import REGION_SIZE
from geosynth.geo.support.cells import FINER_REGION_SIZE, GRID, GRID_UNDER_LAYERS
from geosynth.model.specify import DRAWS, DRAWS_IF_BIG
from geosynth.options import LINKED, OPTIONS, PRIVATE, Settings
from geosynth.pipeline.comparison import SCALE_FACTORS
from geosynth.pipeline.methods import METHODS
from tests.api.test_keywords import entries_of

REFERENCE = Path(__file__).parents[2] / "docs" / "reference"
MANUAL = "".join((REFERENCE / page).read_text(encoding="utf-8") for page in ("options.md", "commands.md"))
# Defaults that depend on the data. They live in modules that are too heavy for `--help` to import.
DECIDED_LATER = {
    "grid": [GRID, GRID_UNDER_LAYERS],
    "draws": [DRAWS, DRAWS_IF_BIG],
    "region_size": [REGION_SIZE, FINER_REGION_SIZE],
}
IN_THE_MANUAL = {
    "min_count": [Settings.min_count],
    "grid": DECIDED_LATER["grid"],
    "knots": [Settings.knots],
    "draws": DECIDED_LATER["draws"],
    "replicates": [Settings.replicates],
}


def numbers_in(text):
    return [float(number.replace(",", "")) for number in re.findall(r"\d+(?:[,.]\d+)*", text)]


def stated_defaults(text):
    """The numbers that follow the word "default"."""
    return numbers_in(text.partition("default")[2])


def test_both_kinds_of_help_state_the_defaults_of_the_code():
    for name, (_, description) in entries_of("run").items():
        assert stated_defaults(description) == DECIDED_LATER.get(name, []), name
    for name, numbers in DECIDED_LATER.items():
        assert stated_defaults(short_help(OPTIONS[name])) == numbers, name


@pytest.mark.parametrize("name", IN_THE_MANUAL)
def test_the_manual_states_the_defaults_of_the_code(name):
    (row,) = [line for line in MANUAL.splitlines() if line.startswith(f"| `{OPTIONS[name].flag} ")]
    assert numbers_in(row) == IN_THE_MANUAL[name]


def test_the_manual_lists_the_exit_statuses():
    listed = [int(status) for status in re.findall(r"^\| (\d+) \|", MANUAL, re.MULTILINE)]
    assert listed == [0, console.BAD_INPUT, console.OVER_CEILING, console.INTERRUPTED]


def test_compare_states_its_default_scales():
    (line,) = [line for line in geosynth.compare.__doc__.splitlines() if "the automatic scale" in line]
    assert (1, *stated_defaults(line)) == SCALE_FACTORS


def test_the_choices_of_method_are_the_registered_methods():
    assert [*OPTIONS["method"].choices, LINKED, PRIVATE] == list(METHODS)
