"""The command line's grammar, made from the options' one declaration in `Settings`."""

import argparse
import re
import shutil
import textwrap
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from geosynth import __version__, options
from geosynth.cli.console import BAD_INPUT, OVER_CEILING, say
from geosynth.errors import InputError
from geosynth.options import Settings

# A command's two pages of help. The first explains the options that most people need, and names the rest.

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


# The command line's grammar, made from the options' one declaration in `Settings`.

_TITLES = {
    "input": "input",
    "model": "model",
    "privacy": "differential privacy",
    "scale": "large files",
    "audit": "audit",
    "release": "release",
}
_MARKS = ("area", "categorical", "numeric", "time", "person")
# The options that a command's help leads with, in this order.
_MOST_NEEDED = {
    "demo": ("replicates", "seed"),
    "run": (*_MARKS, "addresses", "replicates", "epsilon"),
    "fit": (*_MARKS, "addresses", "epsilon"),
    "sample": ("replicates", "formats"),
    "evaluate": _MARKS,
    "compare": _MARKS,
}
_EXAMPLE_INPUTS = "--area county.gpkg --categorical race,sex --numeric age"
_EXAMPLES = {
    "demo": "--out demo",
    "run": f"deaths.xlsx {_EXAMPLE_INPUTS} --out release",
    "fit": f"deaths.xlsx {_EXAMPLE_INPUTS} --out deaths.geosynth",
    "sample": "deaths.geosynth --replicates 20 --out release",
    "evaluate": f"deaths.xlsx masked.gpkg {_EXAMPLE_INPUTS} --out audit",
    "compare": f"deaths.xlsx {_EXAMPLE_INPUTS} --others masked.gpkg --out options",
    "qgis-plugin": "--out geosynth.zip",
}


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="geosynth",
        description="Turn confidential geocoded records into synthetic ones that can be published as points.",
        epilog="Start with `geosynth demo --out demo`, and then `geosynth run --help`.",
    )
    top.add_argument("--version", action="version", version=f"geosynth {__version__}")
    commands = top.add_subparsers(
        dest="command", required=True, metavar="COMMAND", parser_class=CommandParser
    )

    def command(name: str, about: str, *inputs: tuple[str, str], out: str = "DIR") -> CommandParser:
        # Abbreviations would become promises, and a later flag could make one ambiguous.
        made = commands.add_parser(
            name,
            help=about,
            description=about,
            example=_EXAMPLES[name],
            allow_abbrev=False,
            argument_default=argparse.SUPPRESS,
        )
        made.usage = " ".join(["%(prog)s", *(name.upper() for name, _ in inputs), f"--out {out} [options]"])
        add = made.leading.add_argument
        for argument, text in inputs:
            add(argument, metavar=argument.upper(), nargs="?" if argument == "points" else None, help=text)
        add("--out", metavar=out, help="where to write")
        add("--overwrite", action="store_true", help="replace what an earlier run wrote there")
        if options.OF_COMMAND[name]:
            _add_options(made, options.OF_COMMAND[name], _MOST_NEEDED[name])
        return made

    points, unseen = ("points", "the confidential records"), "real records that were not given to the tool"
    command("demo", "run the whole job on bundled, simulated deaths")
    run = command("run", "fit, draw, audit and write a release", points)
    fit = command("fit", "fit the model and save it", points, out="FILE")
    for one in run, fit:
        one.leading.add_argument("--dry-run", action="store_true", help="say what was understood, and stop")
    command("sample", "draw a release from a saved model, with no audit", ("model", "from fit or run"))
    evaluate = command(
        "evaluate",
        "audit synthetic or masked points",
        ("real", points[1]),
        ("synthetic", "the points to audit"),
    ).leading
    evaluate.add_argument("--model", metavar="FILE", help="their model, to refit for the membership test")
    compare = command(
        "compare", "score smoothing settings and other tools' files side by side", points
    ).leading
    compare.add_argument("--scales", metavar="A,B", help="finest scales in metres, auto or paper")
    compare.add_argument(
        "--epsilons", metavar="A,B", help="differentially private releases to set beside them"
    )
    compare.add_argument(
        "--others", metavar="FILE", nargs="+", action="extend", help="masked or synthetic points"
    )
    for group in evaluate, compare:
        group.add_argument("--holdout", metavar="FILE", help=f"{unseen}, for the membership test")
    command("qgis-plugin", 'write a QGIS plug-in, for "Install from ZIP"', out="FILE")
    return top


def _add_options(command: CommandParser, names: Collection[str], most_needed: Sequence[str]) -> None:
    for name in most_needed:
        _add_option(command.leading, name)
    for section, title in _TITLES.items():
        for name in names:
            if name not in most_needed and options.OPTIONS[name].metadata["section"] == section:
                _add_option(command.section(title), name)
    add = command.section("settings file").add_argument
    add("--settings", metavar="FILE", help="a TOML file of options; flags override it")
    if "formulas" in names:
        add("--trust-settings", action="store_true", help="let the file's formulas run any Python")


def _add_option(group: argparse._ArgumentGroup, name: str) -> None:
    option, default = options.OPTIONS[name].metadata, getattr(Settings(), name)
    flag, form, text = options.flag(name), option["form"], option["help"]
    if form == "switch":
        flag, text = (f"--no-{flag[2:]}", f"do not {text}") if default else (flag, text)
        group.add_argument(flag, dest=name, action="store_const", const=not default, help=text)
        return
    if default and "default" not in text:
        text = f"{text} (default: {default})"
    metavar = "|".join(map(str, option["choices"])) if "choices" in option else option["metavar"]
    group.add_argument(flag, metavar=metavar, help=text, **_PARSING.get(form, {}))


def _pairs(text: str) -> list[tuple[str, str]]:
    """A=X,B=Y. A comma starts a new pair only where another equals sign follows."""
    pairs = [pair.partition("=") for pair in re.split(r",(?=[^,=]*=)", text)]
    if not all(name.strip() and equals for name, equals, _ in pairs):
        raise argparse.ArgumentTypeError("write it as NAME=VALUE, as in age=5")
    return [(name.strip(), value.strip()) for name, _, value in pairs]


def _once_each(pairs: Iterable[tuple[str, str]], flag: str) -> dict[str, str]:
    values: dict[str, str] = {}
    for name, value in pairs:
        if values.setdefault(name, value) != value:
            raise InputError(f"{flag} names '{name}' twice, with different values. Keep one.")
    return values


class _Pairs(argparse.Action):
    """Gathers the pairs of a flag that may be repeated."""

    def __call__(
        self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: Any = None
    ) -> None:
        setattr(namespace, self.dest, self.add(getattr(namespace, self.dest, {}), values))

    def add(self, earlier: Any, pairs: list[tuple[str, str]]) -> Any:
        return _once_each([*earlier.items(), *pairs], self.option_strings[0])


class _Rules(_Pairs):
    def add(self, earlier: Any, pairs: list[tuple[str, str]]) -> Any:
        return [*earlier, _once_each(pairs, self.option_strings[0])]


class _Codes(_Pairs):
    def add(self, earlier: Any, pairs: list[tuple[str, str]]) -> Any:
        for name, codes in pairs:
            earlier = earlier | {name: f"{earlier.get(name, '')},{codes}"}
        return earlier


_PARSING: dict[str, dict[str, Any]] = {
    "names": {"action": "extend", "type": lambda text: [name for name in text.split(",") if name.strip()]},
    "rules": {"action": _Rules, "type": _pairs},
    "codes": {"action": _Codes, "type": _pairs},
    **{form: {"action": "append"} for form in ("sources", "texts")},
    **{form: {"action": _Pairs, "type": _pairs} for form in ("pairs", "source_pairs", "numbers", "ranges")},
}
