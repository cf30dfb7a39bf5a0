"""A settings file may be last year's, or a stranger's."""

import pytest

from geosynth import InputError, settings_file
from geosynth.cli import main
from geosynth.pipeline.plain_formulas import is_plain
from tests.town import AREA, town


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("last_year")
    town(80).to_file(folder / "points.gpkg")
    AREA.to_file(folder / "area.gpkg")
    flags = "--numeric age --finest-scale 1000 --draws 4 --replicates 2 --no-membership --workers 1"
    files = folder / "points.gpkg", "--area", folder / "area.gpkg", "--out", folder / "out"
    assert main(["run", *map(str, files), *flags.split()]) == 0
    return folder


def dry_run(*words):
    return main(["run", *map(str, words), "--dry-run"])


def test_a_seed_that_is_reused_on_changed_records_draws_a_warning(folder, tmp_path, capsys):
    saved, points = folder / "out/confidential/settings.toml", town(80)
    points[::-1].to_file(tmp_path / "same.gpkg")
    points.assign(age=points.age + (points.index == 7)).to_file(tmp_path / "changed.gpkg")
    text = saved.read_text()
    (tmp_path / "older.toml").write_text(
        "\n".join(one for one in text.split("\n") if "fingerprint" not in one)
    )
    for words, warns in (
        ([tmp_path / "same.gpkg", "--settings", saved], False),
        ([tmp_path / "changed.gpkg", "--settings", saved], True),
        ([tmp_path / "changed.gpkg", "--settings", saved, "--seed", 5], False),
        ([tmp_path / "changed.gpkg", "--settings", tmp_path / "older.toml"], True),
    ):
        capsys.readouterr()
        assert dry_run(*words) == 0
        printed = capsys.readouterr()
        assert ("settings file's seed" in printed.err) == warns and "seed" not in printed.out


def test_a_formula_from_a_file_runs_python_only_once_it_is_trusted(folder, tmp_path, capsys):
    formula = f"age ~ I(age * 0 + len(open('{(tmp_path / 'ran').as_posix()}', 'w').name))"
    (file := tmp_path / "settings.toml").write_text(f'numeric = ["age"]\nformulas = ["{formula}"]')
    job = folder / "points.gpkg", "--area", folder / "area.gpkg", "--settings", file
    assert dry_run(*job) == 2
    assert "--trust-settings" in capsys.readouterr().err and not (tmp_path / "ran").exists()
    assert dry_run(*job, "--formulas", "age ~ center(x)") == 0 and not (tmp_path / "ran").exists()
    for agreed in ["--trust-settings"], ["--formulas", formula]:
        assert dry_run(*job, *agreed) == 0
        (tmp_path / "ran").unlink()


@pytest.mark.parametrize(
    "formula",
    [
        "poisson: age ~ sex * race - 1",
        "binomial: I(cause == 'heart') ~ C(race, Treatment('white')) + Q('land use')",
        "np.log(price) ~ bs(age, df=4) + I(age ** 2) + center(x):center(y) + C(ward, levels=[1, 2])",
        "age ~ I(cause.isin(['a', 'b']) & (np.abs(x) > -3)) + died.dt.year",
    ],
)
def test_the_usual_formulas_are_plain(formula):
    assert is_plain(formula)


@pytest.mark.parametrize(
    "term",
    [
        "__import__('os').system('x')",
        "eval('1')",
        "np.load('x', allow_pickle=True)",
        "np.log.__class__",
        "age.to_csv('x')",
        "age.where(print)",
        "I([one for one in age])",
        "I((lambda: 1)())",
        "I(f'{exit()}')",
        "Q('__builtins__')['eval']('1')",
        "Q('exec')('1')",
        "C(sex, breakpoint)",
        "C(sex, contrast=Q('breakpoint'))",
        "C(*[sex, exit])",
        "I((np := age))",
        "I(" * 5000 + "age" + ")" * 5000,
    ],
    ids=lambda term: term[:30],
)
def test_anything_else_is_not(term):
    assert not is_plain(f"age ~ {term}") and not is_plain(f"poisson: {term} ~ 1")


@pytest.mark.parametrize(
    "text",
    ["a = " + "[" * 10**5 + "]" * 10**5, "a = " + "{a = " * 10**5 + "1" + "}" * 10**5, f"[{'a.' * 10**5}a]"],
    ids=["lists", "tables", "key"],
)
def test_settings_nested_without_end_are_refused(text):
    with pytest.raises(InputError, match="nested far deeper"):
        settings_file.parse(text, "x")
