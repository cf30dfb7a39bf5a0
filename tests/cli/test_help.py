"""`--help` leads with a handful of options, and hides none."""

import re
import shlex

import pytest

from geosynth.cli import main
from geosynth.cli.flags import parser

COMMANDS = parser()._subparsers._group_actions[0].choices


@pytest.fixture
def page(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")

    def shown(*words):
        with pytest.raises(SystemExit) as stopped:
            main(words)
        assert stopped.value.code == 0
        return capsys.readouterr().out

    return shown


def flags_in(text):
    return re.findall(r"--[a-z-]+", text)


def test_run_leads_with_what_most_people_need(page):
    text = page("run", "--help")
    explained = re.findall(r"^  (--[a-z-]+)", text, re.MULTILINE)
    assert explained[:5] == ["--out", "--overwrite", "--area", "--categorical", "--numeric"]
    assert len(explained) <= 12 and len(text.splitlines()) <= 50


@pytest.mark.parametrize("command", COMMANDS)
def test_every_flag_is_named_and_can_be_looked_up(command, page):
    actions = COMMANDS[command]._actions
    flags = {action.option_strings[-1] for action in actions if action.option_strings}
    assert flags - set(flags_in(page(command, "--help"))) == {"--help"}
    whole = page(command, "--help-all" if "--help-all" in flags else "--help")
    squeezed = "".join(whole.split())
    unexplained = [action.dest for action in actions if "".join(action.help.split()) not in squeezed]
    assert unexplained in ([], ["help"])


@pytest.mark.parametrize("command", COMMANDS)
def test_the_example_is_a_valid_command(command, page):
    (example,) = re.findall(r"^example:\n  geosynth (.*)", page(command, "--help"), re.MULTILINE)
    assert parser().parse_args(shlex.split(example)).command == command
