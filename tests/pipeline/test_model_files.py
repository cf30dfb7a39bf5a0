"""A model file is data. It may come from anyone, and in any state."""

import io
import json
import socket
import zipfile
from pathlib import Path

import numpy as np
import pytest

import geosynth
from geosynth.cli import main
from tests.town import AREA, ORIGIN, fit, frame, places, town

STORED = Path(__file__).parents[1] / "promises"
DAMAGED = "not a geosynth model, or is damaged"

pytestmark = pytest.mark.filterwarnings("ignore::geosynth.GeosynthWarning")


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def pack(path, parts):
    """With sound checksums, as an edited file has."""
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return path


def edited(source, target, change):
    parts = members(source)
    tree = json.loads(parts["model.json"])
    change(tree["content"]["fields"])
    return pack(target, parts | {"model.json": json.dumps(tree)})


def as_bytes(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("model")
    real = town(120)
    real.to_file(folder / "real.gpkg")
    AREA.to_file(folder / "area.gpkg")
    model = fit(real, folder / "area.gpkg", numeric=["age"], draws=4, finest_scale=1500)
    model.save(folder / "model")
    model.sample(2, seed=1).to_file(folder / "made.gpkg")
    return folder


def evaluate(job, tmp_path, settings):
    def change(fields):
        fields["settings"] = settings(fields["settings"])

    model = edited(job / "model", tmp_path / "edited", change)
    words = ["evaluate", job / "real.gpkg", job / "made.gpkg", "--model", model, "--out", tmp_path / "audit"]
    return main([*map(str, words), "--workers", "1"])


def test_a_model_runs_no_code_names_no_scheduler_and_steers_no_audit(job, tmp_path, capsys):
    canary = tmp_path / "canary"
    with socket.create_server(("127.0.0.1", 0)) as listener:
        extra = {
            "formulas": [f"age ~ I(age + open({canary.as_posix()!r}, 'w').write('x'))"],
            "scheduler": f"tcp://127.0.0.1:{listener.getsockname()[1]}",
            "checkpoint": str(canary),
            "membership": False,
            "close": 0.001,
        }
        lines = "".join(f"{name} = {json.dumps(value)}\n" for name, value in extra.items())
        assert evaluate(job, tmp_path, lambda text: lines + text) == 0
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()
    assert not canary.exists()
    assert "ignored: 'formulas', 'scheduler', 'checkpoint', 'membership', 'close'" in capsys.readouterr().err
    metrics = json.loads((tmp_path / "audit" / "confidential" / "metrics.json").read_text())
    assert metrics["headline"]["membership"] is not None and not metrics["regressions"]


def test_a_model_names_no_file_on_another_server(job, tmp_path, capsys):
    assert evaluate(job, tmp_path, lambda text: "population = '\\\\127.0.0.1\\share\\a.gpkg'\n" + text) == 2
    assert "another server for 'population'" in capsys.readouterr().err


@pytest.mark.slow
def test_a_region_without_a_marks_model_is_no_damage(tmp_path):
    real = town(700)
    real["age"] = real.age.where(real.geometry.x > ORIGIN[0] + 4500)
    options = {"family": {"age": "gaussian"}, "knots": 4, "region_size": 500, "finest_scale": 60, "draws": 5}
    model = fit(real, numeric=["age"], **options)
    assert None in [region.parametric[0] for region in model._fitted.process.regions]
    model.save(tmp_path / "model")
    assert geosynth.load(tmp_path / "model").sample(1, seed=1).equals(model.sample(1, seed=1))


def test_a_flipped_bit_is_refused_or_changes_nothing(tmp_path):
    source, path, rng = STORED / "paper-v1.geosynth", tmp_path / "model", np.random.default_rng(0)
    whole = source.read_bytes()
    geosynth.load(source).save(tmp_path / "sound")
    with zipfile.ZipFile(source) as archive:
        headers = [entry.header_offset + np.arange(190) for entry in archive.infolist()]
        directory = np.arange(archive.start_dir, len(whole))
    # The structure is where a flip does something other than break a checksum.
    anywhere, refused = np.arange(len(whole)), 0
    for offset in np.concatenate(
        [rng.choice(part, 200) for part in (np.ravel(headers), directory, anywhere)]
    ):
        path.write_bytes(whole[:offset] + bytes([whole[offset] ^ 1 << rng.integers(8)]) + whole[offset + 1 :])
        try:
            geosynth.load(path).save(tmp_path / "again", overwrite=True)
        except geosynth.InputError as error:
            assert DAMAGED in str(error)
            refused += 1
        else:
            assert (tmp_path / "again").read_bytes() == (tmp_path / "sound").read_bytes()
    assert refused > 300


@pytest.fixture(scope="module")
def partial_model(tmp_path_factory):
    real, path = town(120), tmp_path_factory.mktemp("partial") / "model"
    real["income"] = np.where(real.index % 9 == 0, np.nan, 100.0 * real.age)
    marks = {"categorical": ["sex"], "numeric": ["age", "income"], "synthesize": ["age", "income"]}
    options = {"family": {"income": "gaussian"}, "knots": 4, "draws": 4, "finest_scale": 1500}
    fit(real, addresses=frame(places(np.random.default_rng(1), 900)), **marks, **options).save(path)
    return path


@pytest.mark.parametrize(
    "name",
    [
        "default-v1",
        "paper-v1",
        "partial",
        pytest.param("private-terms-v3", marks=pytest.mark.slow),
        *(pytest.param(name, marks=pytest.mark.study) for name in ("times-v2", "table-v3")),
    ],
)
def test_an_array_of_the_wrong_shape_is_refused(name, partial_model, tmp_path):
    parts = members(partial_model if name == "partial" else STORED / f"{name}.geosynth")
    arrays = {name: np.load(io.BytesIO(parts[name])) for name in parts if name.endswith(".npy")}
    # A private variable's scores predict those after it, so nothing reads the last one's.
    variables = json.loads(parts["model.json"])["content"]["fields"]["process"]["fields"].get("variables")
    if variables:
        (unread,) = variables[-1]["fields"]["scores"].values()
        del arrays[unread]
    for name, array in arrays.items():
        for wrong in [
            array[None],
            *(array.take([0], axis) for axis in range(array.ndim) if array.shape[axis] > 1),
        ]:
            with pytest.raises(geosynth.InputError, match=DAMAGED):
                geosynth.load(pack(tmp_path / "model", parts | {name: as_bytes(wrong)}))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda array: as_bytes(array) + b"more",
        lambda array: as_bytes(array * np.nan),
        lambda array: as_bytes(array.astype(str)),
        lambda array: as_bytes(array.astype(object)),
        lambda array: as_bytes(array).replace(b"'shape': (", b"'shape': (9999999999, ")[:300],
    ],
)
def test_an_array_of_the_wrong_kind_is_refused(spoil, tmp_path):
    parts = members(STORED / "default-v1.geosynth")
    name = max(parts.keys() - {"model.json"}, key=lambda name: len(parts[name]))
    with pytest.raises(geosynth.InputError, match=DAMAGED):
        geosynth.load(pack(tmp_path / "model", parts | {name: spoil(np.load(io.BytesIO(parts[name])))}))


@pytest.mark.parametrize(
    "change",
    [
        lambda fields: fields.pop("breaches"),
        lambda fields: fields.update(settings=5),
        lambda fields: fields.update(facts=[["one"]]),
        lambda fields: fields.update(marks=fields["projection"]),
        lambda fields: fields["projection"]["fields"].update(crs_wkt="nowhere"),
        lambda fields: fields["marks"]["fields"]["categorical"][0]["fields"]["levels"].pop(),
        lambda fields: fields["process"]["fields"].update(regions=[]),
        lambda fields: fields["process"]["fields"].update(
            sequence=fields["process"]["fields"].pop("outline")
        ),
        lambda fields: fields["process"]["fields"]["specification"]["fields"].update(paper="default"),
        lambda fields: fields["process"]["fields"]["specification"]["fields"].update(smoothness=1.0),
        lambda fields: fields["process"]["fields"]["specification"]["fields"].update(spatial_range=-1.0),
    ],
)
def test_a_field_that_is_absent_or_wrong_is_refused(change, tmp_path):
    with pytest.raises(geosynth.InputError, match=DAMAGED):
        geosynth.load(edited(STORED / "default-v1.geosynth", tmp_path / "model", change))
