"""What a release promised keeps working. The files beside this one are only ever added to."""

import inspect
import json
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pytest

import geosynth
from geosynth import options, settings_file
from geosynth.cli.flags import parser
from geosynth.model.marks.sequence import Predictors
from geosynth.pipeline.storage import model_file
from tests.promises.meaning import drawn, figures_of, meaning

HERE = Path(__file__).parent
GEOGRAPHY = 6  # among `Predictors.blocks`


def public_members():
    members = {name: getattr(geosynth, name) for name in geosynth.__all__}
    for kind in "Model", "Audit", "Comparison":
        members |= {
            f"{kind}.{name}": one for name, one in vars(members[kind]).items() if not name.startswith("_")
        }
    return members


def parameters(member):
    return inspect.signature(member).parameters.values() if inspect.isfunction(member) else ()


def public_surface():
    """A line for each name, parameter (with its position, if it has one) and flag."""
    lines = set(geosynth.__all__)
    for name, member in public_members().items():
        lines.add(name)
        for place, one in enumerate(parameters(member)):
            lines.add(f"{name}({one.name}{'' if one.kind == one.KEYWORD_ONLY else f' at {place}'})")
    for command, own in parser()._subparsers._group_actions[0].choices.items():
        lines |= {f"geosynth {command} {flag}" for flag in own._option_string_actions}
    return lines


def public_defaults():
    """A line for each option, and for each other parameter that has a default."""
    settings = options.resolve({}, options.RUN)
    lines = {f"{one.flag} {getattr(settings, name)!r}" for name, one in options.OPTIONS.items()}
    for name, member in public_members().items():
        own = [one for one in parameters(member) if one.default is not one.empty]
        declared = [one for one in own if one.name in options.of_command(name)]
        shared = {one.name for one in declared if one.default == getattr(settings, one.name)}
        lines |= {f"{name}({one.name}={one.default!r})" for one in own if one.name not in shared}
    return lines


def stored_fields():
    return {name: list(stored.attributes) for name, stored in model_file.STORED.items()}


@pytest.mark.parametrize(
    ("file", "today"), [("surface.txt", public_surface), ("defaults.txt", public_defaults)]
)
def test_the_public_surface_is_the_promised_one(file, today):
    promised = set((HERE / file).read_text().splitlines())
    assert promised - today() == set(), "a promise is broken"
    assert today() - promised == set(), f"add to {file} only what can be kept for good"


def test_the_stored_fields_change_only_with_the_version():
    assert stored_fields() == fields_of(model_file.FORMAT_VERSION)
    assert set(model_file.MIGRATIONS) == set(range(1, model_file.FORMAT_VERSION))


def content(path):
    """A model file's tree, and its arrays by name."""
    with zipfile.ZipFile(path) as archive:
        arrays = {name: archive.read(name) for name in archive.namelist()}
    return json.loads(arrays.pop("model.json"))["content"], arrays


def records_in(node):
    """Every record of a model's tree, at any depth."""
    if isinstance(node, dict) and "type" in node:
        yield node
    for branch in node.values() if isinstance(node, dict) else node if isinstance(node, list) else ():
        yield from records_in(branch)


def fields_of(version):
    return json.loads((HERE / f"fields-v{version}.json").read_text())


@pytest.mark.parametrize("path", sorted(HERE.glob("*-v[2-9].geosynth")), ids=lambda path: path.stem)
def test_a_stored_model_is_written_again_as_it_was(path, tmp_path):
    """But for the fields added since. So the table loses none, and gives none to the wrong attribute."""
    geosynth.load(path).save(tmp_path / "again")
    (tree, arrays), known = content(tmp_path / "again"), fields_of(path.stem[-1])
    for record in records_in(tree):
        record["fields"] = {name: record["fields"][name] for name in known[record["type"]]}
    assert (tree, arrays) == content(path)


@pytest.mark.parametrize("version", [1, 2])
def test_the_stored_models_hold_every_class_of_each_released_version(version):
    trees = [content(path)[0] for path in HERE.glob(f"*-v{version}.geosynth")]
    assert {record["type"] for record in records_in(trees)} == fields_of(version).keys()


def test_the_stored_models_use_every_class_and_field_that_version_3_added():
    """A field that only ever holds what the migration gives it would show nothing of its meaning."""
    now, before = fields_of(3), fields_of(2)
    added = {(kind, name) for kind in now for name in now[kind] if name not in before.get(kind, ())}
    trees = [content(path)[0] for path in HERE.glob("*-v3.geosynth")]
    used = {(one["type"], name) for one in records_in(trees) for name, own in one["fields"].items() if own}
    assert added - used == set()


def assert_same_meaning(path, change=lambda model: None):
    """To the precision of single floats, in which processors differ."""
    change(model := geosynth.load(path))
    now, then = meaning(model), json.loads(figures_of(path).read_text())["figures"]
    assert now.keys() == then.keys()
    for name in then:
        np.testing.assert_allclose(
            now[name], then[name], rtol=2e-4, atol=2e-5 * ("log" in name), err_msg=name
        )


@pytest.mark.parametrize("path", sorted(HERE.glob("*.geosynth")), ids=lambda path: path.stem)
def test_stored_models_open_and_mean_the_same(path):
    """All of them are fitted to simulated records."""
    assert_same_meaning(path)


@pytest.mark.parametrize("first", range(6))
def test_swapped_predictors_change_the_meaning(first, monkeypatch):
    right = Predictors.blocks

    def swapped(self):
        blocks = right(self)
        # This model has no streets or sources, and an empty block can go anywhere.
        one, other = [place for place in range(len(blocks)) if place != GEOGRAPHY][first : first + 2]
        blocks[one], blocks[other] = blocks[other], blocks[one]
        return blocks

    monkeypatch.setattr(Predictors, "blocks", swapped)
    with pytest.raises(AssertionError, match="classes of"):
        assert_same_meaning(HERE / "pool-v1.geosynth")


def test_marks_without_their_fields_change_the_meaning():
    def zero(model):
        model._fitted.process.regions[0].classes[0].fields[:] = 0

    with pytest.raises(AssertionError, match="classes of"):
        assert_same_meaning(HERE / "new-marks-v1.geosynth", zero)


@pytest.mark.study
@pytest.mark.parametrize("path", sorted(HERE.glob("*.geosynth")), ids=lambda path: path.stem)
def test_stored_models_draw_the_same_records(path):
    """For a change of code. Another processor's rounding can tip a draw, so this is not run by default."""
    assert drawn(geosynth.load(path)) == json.loads(figures_of(path).read_text())["drawn"]


@pytest.mark.parametrize("path", sorted(HERE.glob("*.geosynth")), ids=lambda path: path.stem)
def test_stored_models_still_draw_their_columns(path):
    """Unlike the records themselves, this holds on any processor."""
    now, then = drawn(geosynth.load(path)), json.loads(figures_of(path).read_text())["drawn"]
    assert now[0] == then[0] and len(now) == len(then)


@pytest.mark.parametrize("name", ["default-v1", "paper-v1", "regions-v1"])
def test_stored_models_keep_their_columns_and_totals(name):
    """Beside each is a summary of what it drew when it was stored."""
    path = HERE / f"{name}.geosynth"
    model, then = geosynth.load(path), json.loads(path.with_suffix(".json").read_text())
    made = model.sample(4, seed=1)
    assert list(made.columns) == then["columns"] and len(made) == then["rows"] and made.crs == then["crs"]
    expected = sum(region.blended(0).by_group() for region in model._fitted.process.regions)
    np.testing.assert_allclose(expected, then["expected"], rtol=1e-3)
    assert made.age.mean() == pytest.approx(then["age"], abs=3.5)  # nearly five standard deviations
    assert "Convergence" in repr(model) and "<table>" in model._repr_html_()


@pytest.mark.parametrize("version", range(1, settings_file.FORMAT_VERSION + 1))
def test_stored_settings_open(version):
    text = (HERE / f"settings-v{version}.toml").read_text()
    settings = options.resolve(settings_file.parse(text, "the stored file"), options.RUN)
    if version >= 2:
        assert (settings.missing, settings.count, settings.geometry) == ({"age": ("999", "-9")}, "n", "at")
    assert settings.bounds == {"age": (16, np.inf)} and settings.impossible == (
        {"sex": "male", "tenure": "owner"},
    )


@pytest.mark.parametrize("path", sorted(HERE.glob("settings-*.toml")), ids=lambda path: path.stem)
def test_every_stored_setting_keeps_its_value(path):
    settings = options.resolve(settings_file.read(path), options.RUN)
    saved = settings_file.dump(None, settings, options.RUN, settings.seed.fingerprint)
    now, then = map(tomllib.loads, (saved, path.read_text()))
    del then["format_version"]
    assert {name: now.get(name) for name in then} == then


def test_a_private_model_from_before_the_strict_reader_does_not_claim_it():
    older, newer = (geosynth.load(HERE / f"private-v{one}.geosynth")._fitted.codebook for one in (2, 3))
    assert "as it was read" in older.abstract() and "as it was read" not in newer.abstract()


def test_foreign_damaged_and_newer_files_are_refused(tmp_path):
    whole, path = (HERE / "default-v1.geosynth").read_bytes(), tmp_path / "model"
    for content in b"", b"\x80\x04K\x01.", whole[:5000], whole[:3000] + bytes(2000) + whole[5000:]:
        path.write_bytes(content)
        with pytest.raises(geosynth.InputError, match="not a geosynth model"):
            geosynth.load(path)
    for version, content, message in (
        (99, None, "newer"),
        (1, {"type": "Popen", "fields": {}}, "not a geosynth"),
    ):
        with zipfile.ZipFile(path, "w") as archive:
            head = {"format": model_file.FORMAT, "format_version": version, "written_by": "9.0"}
            archive.writestr("model.json", json.dumps({**head, "content": content}))
        with pytest.raises(geosynth.InputError, match=message):
            geosynth.load(path)
