"""The command line's grammar and help: the commands, a flag for each option, and the settings file."""

import argparse
import re
import shlex
import shutil
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from geosynth import __version__, option_kinds, settings_file
from geosynth.cli.console import BAD_INPUT, OVER_CEILING, say
from geosynth.errors import InputError
from geosynth.options import OPTIONS, Option, check_names, of_command

Flags = dict[str, Any]


@dataclass(frozen=True)
class Command:
    """A command's words. What it does is in `geosynth.cli.commands`.

    `inputs` are its positional arguments, each with its help. Its help leads with the options in
    `most_needed`, and with the `flags` that are its own and no options. `out` is what --out names.
    """

    about: str
    example: str
    inputs: Mapping[str, str] = field(default_factory=dict)
    most_needed: tuple[str, ...] = ()
    flags: tuple[str, ...] = ()
    out: str = "DIR"


_RECORDS = "the confidential records"
_MARKS = ("area", "categorical", "numeric", "time", "person")
_EXAMPLE_MARKS = "--area county.gpkg --categorical race,sex --numeric age"
COMMANDS = {
    "demo": Command(
        "run the whole job on bundled, simulated deaths", "--out demo", most_needed=("replicates", "seed")
    ),
    "run": Command(
        "fit, draw, audit and write a release",
        f"deaths.xlsx {_EXAMPLE_MARKS} --out release",
        inputs={"points": _RECORDS},
        most_needed=(*_MARKS, "linked", "addresses", "replicates", "epsilon"),
        flags=("--dry-run",),
    ),
    "fit": Command(
        "fit the model and save it",
        f"deaths.xlsx {_EXAMPLE_MARKS} --out deaths.geosynth",
        inputs={"points": _RECORDS},
        most_needed=(*_MARKS, "linked", "addresses", "epsilon"),
        flags=("--dry-run",),
        out="FILE",
    ),
    "sample": Command(
        "draw a release from a saved model, with no audit",
        "deaths.geosynth --replicates 20 --out release",
        inputs={"model": "from fit or run"},
        most_needed=("replicates", "formats"),
    ),
    "evaluate": Command(
        "audit synthetic or masked points",
        f"deaths.xlsx masked.gpkg {_EXAMPLE_MARKS} --out audit",
        inputs={"real": _RECORDS, "synthetic": "the points to audit"},
        most_needed=(*_MARKS, "linked"),
        flags=("--model", "--holdout"),
    ),
    "compare": Command(
        "score smoothing settings and other tools' files side by side",
        f"deaths.xlsx {_EXAMPLE_MARKS} --others masked.gpkg --out options",
        inputs={"points": _RECORDS},
        most_needed=_MARKS,
        flags=("--scales", "--epsilons", "--others", "--holdout"),
    ),
    "tabulate": Command(
        "count a release's points by polygon, with intervals",
        "release tracts.gpkg:GEOID --by sex,died:year --population people --out rates.csv",
        inputs={"synthetic": "a release's folder, or its file of points", "zones": "polygons, as FILE[:COL]"},
        flags=("--by", "--population", "--per"),
        out="FILE",
    ),
    "qgis-plugin": Command('write a QGIS plug-in, for "Install from ZIP"', "--out geosynth.zip", out="FILE"),
}
# The flags that are no options: a settings file cannot hold them.
OTHER_FLAGS: dict[str, dict[str, Any]] = {
    "--out": {"metavar": "DIR", "help": "where to write"},
    "--overwrite": {"action": "store_true", "help": "replace what an earlier run wrote there"},
    "--dry-run": {"action": "store_true", "help": "say what was understood, and stop"},
    "--settings": {"metavar": "FILE", "help": "a TOML file of options; flags override it"},
    "--trust-settings": {"action": "store_true", "help": "let the file's formulas run any Python"},
    "--model": {"metavar": "FILE", "help": "the points' model, to refit for the membership test"},
    "--holdout": {
        "metavar": "FILE",
        "help": "real records that were not given to the tool, for the membership test",
    },
    "--scales": {"metavar": "A,B", "help": "finest scales in metres, auto or paper"},
    "--epsilons": {"metavar": "A,B", "help": "differentially private releases to set beside the scales"},
    "--others": {"metavar": "FILE", "nargs": "+", "action": "extend", "help": "masked or synthetic points"},
    "--by": {
        "metavar": "A,B",
        "action": "extend",
        "type": option_kinds.NAMES.read,
        "help": "columns of labels, or of dates with :year, :month or :week after them",
    },
    "--population": {
        "metavar": "[FILE:]COL",
        "help": "the people at risk, in the zones or a table of its own",
    },
    "--per": {"metavar": "N", "help": "the people to whom a rate refers; 100000 if left out"},
}


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="geosynth",
        description="Turn confidential geocoded records into synthetic ones that can be published as points.",
        epilog="Start with `geosynth demo --out demo`, and then `geosynth run --help`.",
    )
    top.add_argument("--version", action="version", version=f"geosynth {__version__}")
    parsers = top.add_subparsers(dest="command", required=True, metavar="COMMAND", parser_class=CommandParser)
    for name, command in COMMANDS.items():
        own = parsers.add_parser(
            name,
            help=command.about,
            description=command.about,
            usage=" ".join(["%(prog)s", *map(str.upper, command.inputs), f"--out {command.out} [options]"]),
            example=command.example,
            allow_abbrev=False,  # Abbreviations would become promises, and a later flag could spoil one.
            argument_default=argparse.SUPPRESS,
        )
        _add_arguments(own, command, of_command(name))
    return top


def _add_arguments(own: "CommandParser", command: Command, options: list[str]) -> None:
    for name, text in command.inputs.items():
        # A settings file may name the points.
        own.leading.add_argument(
            name, metavar=name.upper(), nargs="?" if name == "points" else None, help=text
        )
    own.leading.add_argument("--out", **OTHER_FLAGS["--out"]).metavar = command.out
    own.leading.add_argument("--overwrite", **OTHER_FLAGS["--overwrite"])
    for name in command.most_needed:
        _add_option(own.leading, OPTIONS[name])
    for flag in command.flags:
        own.leading.add_argument(flag, **OTHER_FLAGS[flag])
    for name in options:
        if name not in command.most_needed:
            _add_option(own.section(OPTIONS[name].section), OPTIONS[name])
    if options:
        own.section("settings file").add_argument("--settings", **OTHER_FLAGS["--settings"])
    if "formulas" in options:
        own.section("settings file").add_argument("--trust-settings", **OTHER_FLAGS["--trust-settings"])


def with_settings(
    command: str, settings: str | None = None, trust_settings: bool = False, **flags: Any
) -> Flags:
    """The flags over the file's options. One file can serve every command: each takes what it uses."""
    saved = {} if settings is None else settings_file.read(settings)
    check_names(saved, ["points", *OPTIONS])
    required = ["points"] if "points" in COMMANDS[command].inputs else []
    used = [*required, *of_command(command)]
    if command == "sample":
        used.append("epsilon")  # to be checked against the model's
    if "linked" in saved and "linked" not in used:
        saved = {"person": saved["linked"], **saved}  # The rows of a unit still count as one person's.
    given = {name: value for name, value in saved.items() if name in used} | flags
    settings_file.require_files(given)
    if "formulas" in given and "formulas" not in flags and not trust_settings:
        require_plain(OPTIONS["formulas"].read(given["formulas"]), str(settings))
    if required and "points" not in given:
        raise InputError(
            "No records were given. Name their file after the command, or as `points` in --settings."
        )
    return given


def require_plain(formulas: Sequence[str], file: str) -> None:
    """A formula is run as Python, and a settings file may come from anyone."""
    from geosynth.pipeline.plain_formulas import is_plain  # `--help` has no need of it.

    for number, text in enumerate(formulas, start=1):
        if not is_plain(text):
            raise InputError(
                f"Formula {number} in {file} is mistyped, or is more than columns, numbers, operators and "
                f"the usual transforms: {text!a}. It would be run as Python, so read it. If you trust it, "
                "add --trust-settings."
            )


# An option as a flag.


def _add_option(group: argparse._ArgumentGroup, option: Option) -> None:
    flag, metavar = spelling(option)
    if option.kind is option_kinds.SWITCH:
        parsing: dict[str, Any] = {"action": "store_const", "const": not option.default}
    else:
        parsing = {"metavar": metavar, **_PARSING[option.kind.shape]}
    group.add_argument(flag, dest=option.name, help=short_help(option), **parsing)


def as_typed(option: Option, text: str) -> Any:
    """What the option's flag gives, if it is repeated for each line of `text`."""
    own = argparse.ArgumentParser(exit_on_error=False, argument_default=argparse.SUPPRESS)
    _add_option(own.add_argument_group(), option)
    words = [f"{option.flag}={line.strip()}" for line in text.splitlines() if line.strip()]
    try:
        return vars(own.parse_args(words))[option.name]
    except argparse.ArgumentError as error:
        raise InputError(f"{option.flag}: {error.message}.") from None


def spelling(option: Option) -> tuple[str, str]:
    """The flag, and what stands for its value. A switch that is on by default has a flag to turn it off."""
    if option.default is True:
        return option.flag.replace("--", "--no-"), ""
    if option.choices and option.kind.shape == "one":
        return option.flag, "|".join(map(str, option.choices))
    return option.flag, option.metavar or option.kind.metavar


def meaning(option: Option) -> str:
    """The whole help of the flag, in which other options are flags in backquotes."""
    return _with_flags(f"Do not {_lower(option.help)}" if option.default is True else option.help)


def default_of(option: Option) -> str:
    """Empty if leaving the flag out needs no explanation."""
    stated = option.default and option.kind is not option_kinds.SWITCH
    return _with_flags(option.automatic) or (str(option.default) if stated else "")


def short_help(option: Option) -> str:
    """The first sentence of `meaning`, with the example and the default, as argparse takes it."""
    remarks = ["repeat for more"] if option.kind.is_list else []
    if option.example is not None:
        remarks.append(f"example: {shlex.quote(option.typed_example)}")
    if default := default_of(option):
        remarks.append(f"default: {default}")
    sentence = _lower(meaning(option).partition(". ")[0].removesuffix("."))
    text = f"{sentence} ({'; '.join(remarks)})" if remarks else sentence
    return text.replace("`", "").replace("%", "%%")


def _with_flags(text: str) -> str:
    return re.sub(r"`(\w+)`", lambda name: f"`{OPTIONS[name[1]].flag}`", text)


def _lower(sentence: str) -> str:
    return sentence[0].lower() + sentence[1:]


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


class _Combinations(_Pairs):
    def add(self, earlier: Any, pairs: list[tuple[str, str]]) -> Any:
        return [*earlier, _once_each(pairs, self.option_strings[0])]


class _Codes(_Pairs):
    def add(self, earlier: Any, pairs: list[tuple[str, str]]) -> Any:
        for name, codes in pairs:
            earlier = earlier | {name: f"{earlier.get(name, '')},{codes}"}
        return earlier


# How the words after a flag are gathered, by the shape of its option. `Option.read` then checks them.
_PARSING: dict[str, dict[str, Any]] = {
    "one": {},
    "names": {"action": "extend", "type": option_kinds.NAMES.read},
    "list": {"action": "append"},
    "pairs": {"action": _Pairs, "type": _pairs},
    "codes": {"action": _Codes, "type": _pairs},
    "combinations": {"action": _Combinations, "type": _pairs},
}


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
