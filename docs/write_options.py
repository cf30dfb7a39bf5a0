"""Writes the page of options from the command line's own help.

python docs/write_options.py
"""

import argparse
from collections import defaultdict
from pathlib import Path

from geosynth.cli.flags import parser

PAGE = Path(__file__).parent / "reference" / "options.md"
OPENING = """\
<!-- Do not edit: `python docs/write_options.py` makes this page. -->

# Options

An option such as `--finest-scale` is the keyword `finest_scale` in [Python](api.md), and the same key in a
[settings file](../guide/repeating.md). [Commands](commands.md#notes-on-the-options) has notes on a few.

These are the options of `run`, and then those that only other commands have. `geosynth COMMAND --help-all`
lists what each command takes.
"""


def flags_of(command):
    """Each flag with the title of its section. argparse has no public way to list them."""
    return [
        (group.title, action)
        for group in command._action_groups
        for action in group._group_actions
        if action.option_strings and group.title != "help"
    ]


def row(action):
    usage = " ".join(filter(None, [action.option_strings[-1], action.metavar]))
    meaning = action.help[0].upper() + action.help[1:]
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in (f"`{usage}`", meaning)) + " |"


def page():
    (commands,) = [one.choices for one in parser()._actions if isinstance(one, argparse._SubParsersAction)]
    sections = defaultdict(list)
    for title, action in flags_of(commands["run"]):
        sections[title.capitalize()].append(row(action))
    of_run = {action.dest for _, action in flags_of(commands["run"])}
    for name, command in commands.items():
        for _, action in flags_of(command):
            if action.dest not in of_run:
                sections[f"Further options of `{name}`"].append(row(action))
    tables = [
        "\n".join([f"## {title}\n", "| Option | Meaning |", "|---|---|", *rows, ""])
        for title, rows in sections.items()
    ]
    return "\n".join([OPENING, *tables])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
