"""The plug-in in real QGIS. Each `check_` function in `in_qgis/` is one test, and runs in QGIS's Python."""

import re

import pytest

from tests.plugin.host import IN_QGIS, Host

CHECKS = [
    (path.stem, name)
    for path in sorted(IN_QGIS.glob("*.py"))
    for name in re.findall(r"^def (check_\w+)", path.read_text(encoding="utf-8"), re.MULTILINE)
]


@pytest.fixture(scope="module")
def host(tmp_path_factory):
    qgis = Host(tmp_path_factory.mktemp("home"))
    yield qgis
    qgis.close()


@pytest.mark.slow
@pytest.mark.parametrize(("module", "name"), CHECKS, ids=[name.removeprefix("check_") for _, name in CHECKS])
def test_in_qgis(host, module, name, tmp_path):
    outcome, reason = host.check(module, name, tmp_path)
    if outcome == "skipped":
        pytest.skip(reason)
    if outcome != "passed":
        pytest.fail(reason, pytrace=False)
