"""Writes out `geosynth/options.py` for readers that cannot run it: the manual, and editors.

python docs/write_options.py
"""

import re
import shlex
from collections import Counter, defaultdict
from pathlib import Path

from geosynth.api import signatures
from geosynth.cli import flags
from geosynth.options import OPTIONS

ROOT = Path(__file__).parents[1]

# The manual's page.

PAGE = """\
<!-- Do not edit: `python docs/write_options.py` makes this page from geosynth/options.py. -->

# Options

An option such as `--finest-scale` is the keyword `finest_scale` in [Python](api.md), and the same key in a
[settings file](../guide/repeating.md). `geosynth COMMAND --help-all` lists what a command takes.

Most runs need only {most_needed}.

A flag that takes `NAME=VALUE` may be repeated, but not to give one name two values. Repeats of `--missing`
and `--labels` add up. A `FILE` may name a layer and a column, as in `FILE#LAYER:COLUMN`.
"""


def page():
    sections = defaultdict(list)
    for option in OPTIONS.values():
        sections[option.section].append(option)
    opening = PAGE.format(
        most_needed=listed(OPTIONS[name].flag for name in flags.COMMANDS["run"].most_needed)
    )
    return "\n".join([opening, *(section(*each) for each in sections.items()), other_flags()])


def section(title, options):
    ((usual, _),) = Counter(option.commands for option in options).most_common(1)
    rows = [(usage(*flags.spelling(one)), meaning(one, usual), flags.default_of(one)) for one in options]
    return (
        f"## {title.capitalize()}\n\nFor {listed(usual)}.\n\n{table(('Option', 'Meaning', 'Default'), rows)}"
    )


def meaning(option, usual):
    sentences = [flags.meaning(option)]
    if option.kind.is_list:
        sentences.append("Repeat it for more.")
    if option.example is not None:
        sentences.append(f"Example: `{shlex.quote(option.typed_example)}`.")
    if option.commands != usual:
        sentences.append(f"For {listed(option.commands)}.")
    return " ".join(sentences)


def other_flags():
    rows = []
    for flag, declared in flags.OTHER_FLAGS.items():
        text, takers = declared["help"], [name for name, one in flags.COMMANDS.items() if flag in one.flags]
        only = f" For {listed(takers)}." if takers else ""
        rows.append((usage(flag, declared.get("metavar", "")), f"{text[0].upper()}{text[1:]}.{only}"))
    return f"## Other flags\n\nA settings file cannot hold these.\n\n{table(('Flag', 'Meaning'), rows)}"


def usage(flag, metavar):
    return f"`{flag} {metavar}`" if metavar else f"`{flag}`"


def listed(names):
    *others, last = (f"`{name}`" for name in names)
    return f"{', '.join(others)} and {last}" if others else last


def table(heads, rows):
    lines = [
        " | ".join(cell.replace("|", r"\|") for cell in row) for row in (heads, ["---"] * len(heads), *rows)
    ]
    return "".join(f"| {line} |\n" for line in lines)


# The keywords, for editors and type checkers.

FUNCTIONS = ("run", "fit", "evaluate", "compare")
KEYWORDS = '''\
"""Do not edit: `python docs/write_options.py` makes this file from geosynth/options.py.

It shows the options to editors and type checkers, and nothing that runs depends on its keys. Each accepts
None, which stands for its default.
"""

# fmt: off
# ruff: noqa: E501, I001

from collections.abc import Mapping, Sequence
from typing import Literal, TypedDict

from geosynth.api.signatures import {names}, seen_by_jedi
'''


def keywords():
    """A class for each set of functions that share some options, and one for each function."""
    shared = defaultdict(list)
    for option in OPTIONS.values():
        takers = "".join(name.title() for name in FUNCTIONS if name in option.commands)
        if takers and option.name != "area":  # That is an ordinary parameter.
            shared[f"_Of{takers}"].append(option)
    classes = [typed_dict(name, ["TypedDict"], map(key, options)) for name, options in shared.items()]
    for function in map(str.title, FUNCTIONS):
        classes.append(
            typed_dict(f"{function}Options", [name for name in shared if function in name], ["pass"])
        )
    used = re.findall(r"\w+", " ".join(annotation(one) for options in shared.values() for one in options))
    names = sorted(set(used) & set(signatures.__annotations__))
    return "\n\n".join([KEYWORDS.format(names=", ".join(names)), *classes])


def typed_dict(name, bases, body):
    return f"@seen_by_jedi\nclass {name}({', '.join(bases)}, total=False):\n" + "".join(
        f"    {statement}\n" for statement in body
    )


def key(option):
    return f'{option.name}: {annotation(option)} | None\n    """{signatures.description(option)}"""'


def annotation(option):
    """A Literal can hold strings, and no floats."""
    if option.choices and option.kind.annotation == "str":
        return f"Literal{list(option.choices)}"
    return option.kind.annotation


WRITTEN = {
    ROOT / "docs" / "reference" / "options.md": page,
    ROOT / "geosynth" / "api" / "keywords.py": keywords,
}

if __name__ == "__main__":
    for path, text in WRITTEN.items():
        path.write_text(text(), encoding="utf-8")
