"""The manual states the priors that the code has."""

import re
from collections import defaultdict
from dataclasses import asdict, is_dataclass
from itertools import groupby
from pathlib import Path

import numpy as np
import pytest

from geosynth.model import priors
from geosynth.model.time import priors as time_priors
from geosynth.privacy.model import posterior

DOCS = Path(__file__).parents[2] / "docs" / "statistics"


def numbers_in_the_tables(page):
    """For each row that starts with a constant's name, the numbers of its cells that hold nothing else."""
    stated, text = defaultdict(list), (DOCS / page).read_text(encoding="utf-8")
    for name, cells in re.findall(r"^\| `([A-Z][\w.]*)` \|(.*)\|$", text, re.M):
        for cell in cells.split("|"):
            if re.fullmatch(r"[\d., ]+", cell):
                stated[name] += map(float, cell.split(","))
    return stated


def numbers_in_the_code(priors):
    constants = {}
    for name, value in vars(priors).items():
        if name.isupper() and is_dataclass(value):
            constants |= {f"{name}.{part}": [number] for part, number in asdict(value).items()}
        elif name.isupper() and isinstance(value, tuple) and isinstance(value[0], time_priors.Wave):
            constants[name] = np.hstack([wave for wave, _ in groupby(value)]).tolist()  # a row for each run
        elif name.isupper() and not isinstance(value, type):
            constants[name] = np.hstack(value).tolist() if isinstance(value, tuple) else [value]
    return constants


@pytest.mark.parametrize(
    ("pages", "module"),
    [
        (["method.md", "street-model.md"], priors),
        (["time-model.md"], time_priors),
        (["private-model.md"], posterior),
    ],
)
def test_the_tables_hold_every_prior_with_its_numbers(pages, module):
    stated = {name: numbers for page in pages for name, numbers in numbers_in_the_tables(page).items()}
    assert stated == numbers_in_the_code(module)
