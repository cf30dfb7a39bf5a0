"""A command's two pages of help. The first explains the options that most people need, and names the rest."""

import argparse
import shutil
import textwrap
from collections.abc import Iterable
from typing import Any

from geosynth.cli.console import BAD_INPUT, OVER_CEILING, say

_LEADING = "most often needed"
_STATUSES = f"Exit status: 0 done, {BAD_INPUT} bad input, {OVER_CEILING} risk ceilings not met."
_SOURCES = "A FILE may name a layer and a column: FILE#LAYER:COLUMN."
_INDENT = "  "
_MARGIN = 2  # as argparse leaves


class CommandParser(argparse.ArgumentParser):
    """The arguments in `leading` are explained on both pages, and those of a `section` on the second only."""

    def __init__(self, *, example: str, **options: Any) -> None:
        super().__init__(add_help=False, **options)
        self._example = example
        self._sections: dict[str, argparse._ArgumentGroup] = {}
        self.leading = self.add_argument_group(_LEADING)
        self._helps = self.add_argument_group("help")
        self._helps.add_argument("-h", "--help", action="help", help="show the options most often needed")

    def section(self, title: str) -> argparse._ArgumentGroup:
        if not self._sections:
            self._helps.add_argument("--help-all", action=_HelpAll, nargs=0, help="explain every option")
        if title not in self._sections:
            self._sections[title] = self.add_argument_group(title)
        return self._sections[title]

    def format_help(self) -> str:
        page = self._page([self.leading])
        if not self._sections:
            return page
        names = [_names(title, section) for title, section in self._sections.items()]
        return "\n".join([page, "more options, which --help-all explains:", *names, ""])

    def format_all_help(self) -> str:
        page = self._page([self.leading, *self._sections.values(), self._helps])
        return "\n".join([page, _SOURCES, _STATUSES])

    def _page(self, groups: Iterable[argparse._ArgumentGroup]) -> str:
        opening, formatter = self._get_formatter(), self._get_formatter()
        opening.add_usage(self.usage, self._actions, [])
        opening.add_text(self.description)
        for group in groups:
            formatter.start_section(group.title)
            formatter.add_arguments(group._group_actions)
            formatter.end_section()
        # The example is never wrapped, so that it can be copied.
        example = f"example:\n{_INDENT}{self.prog} {self._example}\n"
        return "\n".join([opening.format_help(), example, formatter.format_help()])


class _HelpAll(argparse.Action):
    def __call__(self, parser: Any, *_: Any, **__: Any) -> None:
        say(parser.format_all_help())
        parser.exit()


def _names(title: str, section: argparse._ArgumentGroup) -> str:
    flags = " ".join(action.option_strings[-1] for action in section._group_actions)
    return textwrap.fill(
        f"{title}: {flags}",
        max(shutil.get_terminal_size().columns - _MARGIN, 1),
        initial_indent=_INDENT,
        subsequent_indent=2 * _INDENT,
        break_on_hyphens=False,
        break_long_words=False,
    )
