"""The real geosynth, from a layer to loaded results."""

import csv
import json
import shutil
import time
import zipfile
from pathlib import Path

import processing
from bench import AREA, HOME, QUICK, RECORDS, TOWN, added, column, in_memory, job_processes, places, town
from geosynth_qgis import child, loading
from processing.core.ProcessingResults import resultsList
from processing.gui.Postprocessing import handleAlgorithmResults
from qgis.core import (
    QgsApplication,
    QgsGeometry,
    QgsProcessingContext,
    QgsProcessingFeatureSourceDefinition,
    QgsProject,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QEventLoop

SYNTHETIC = "SYNTHETIC records (one replicate)"
RISK = "CONFIDENTIAL: real records by Type S risk"
ZONES = str(HOME / "zones.gpkg")


def press_run(parameters, algorithm="geosynth:synthesize"):
    """Run from the real dialog, and so on another thread. Return the results."""
    dialog, loop = processing.createAlgorithmDialog(algorithm, parameters), QEventLoop()
    dialog.algorithmFinished.connect(loop.quit)
    dialog.runButton().click()
    loop.exec()
    return dialog.results()


def legend():
    return QgsProject.instance().layerTreeRoot().findLayers()


def groups():
    return {
        group.name(): [entry.name() for entry in group.children()]
        for group in QgsProject.instance().layerTreeRoot().findGroups()
    }


def size(layer):
    """Reading the features leaves the file open, as drawing them does."""
    read = len(list(layer.getFeatures()))
    assert read == layer.featureCount(), (read, layer.featureCount())
    return read


def saved_settings(out):
    """Those beside the report, and those in the model."""
    with zipfile.ZipFile(out / "confidential" / "model.geosynth") as model:
        in_model = model.read("model.json").decode()
    return (out / "confidential" / "settings.toml").read_text(encoding="utf-8"), in_model


def with_a_care_home():
    """A quarter of the records are women at one place."""
    points, home = in_memory(), QgsGeometry.fromWkt("Point (485500 5705500)")
    sex = points.fields().indexOf("sex")
    for resident in range(1, RECORDS // 4):
        points.dataProvider().changeFeatures({resident: {sex: "female"}}, {resident: home})
    return points


def check_a_release_from_the_dialog_is_loaded_replaced_and_audited(bench):
    bench.out = bench.folder / "out #1: é"
    results = press_run(bench.parameters(POINTS=town(), SETTINGS=QUICK))
    shown = [(entry.name(), entry.isVisible(), entry.layer().renderer().type()) for entry in legend()[:4]]
    assert shown == [
        (SYNTHETIC, True, "RuleRenderer"),
        ("Study area", True, "singleSymbol"),
        (RISK, False, "RuleRenderer"),
        ("CONFIDENTIAL: intensity", True, "singlebandpseudocolor"),
    ], shown
    assert resultsList.getResults()[-1].filename == results["REPORT"] and Path(results["REPORT"]).exists()
    assert column(legend()[0].layer(), "replicate") == [1] * RECORDS
    every_replicate = added(QgsVectorLayer(results["SYNTHETIC"]))
    (risk,) = QgsProject.instance().mapLayersByName(RISK)
    assert (size(every_replicate), size(risk)) == (2 * RECORDS, RECORDS)
    released, last_written = bench.out / "public" / "synthetic.gpkg", bench.out / "public" / "README.md"
    assert released.stat().st_mtime <= last_written.stat().st_mtime, "Loading it has changed it."
    assert f'points = "{TOWN}#people"' in saved_settings(bench.out)[0]

    # Again, with the first release still on the map: a selection from memory, with one place missing.
    first = groups()
    assert first == {"geosynth: out #1: é": [name for name, _, _ in shown]}, first
    points = in_memory()
    points.dataProvider().changeGeometryValues({30: QgsGeometry()})
    points.selectByIds(list(range(21, RECORDS + 1)))
    selection = QgsProcessingFeatureSourceDefinition(points.id(), True)
    press_run(bench.parameters(POINTS=selection, AREA=in_memory(AREA), SETTINGS=QUICK, OVERWRITE=True))
    (loaded,), (risk,) = map(QgsProject.instance().mapLayersByName, (SYNTHETIC, RISK))
    assert groups() == first and len(legend()) == len(QgsProject.instance().mapLayers()), groups()
    assert every_replicate.id() in QgsProject.instance().mapLayers(), "The user's own layer is gone."
    counts = [size(layer) for layer in (loaded, risk)]
    assert counts == [RECORDS - 21, RECORDS - 21], counts
    with (bench.out / "confidential" / "rejected.csv").open(encoding="utf-8-sig") as file:
        assert list(csv.DictReader(file)) == [{"row": "30", "reason": "blank coordinates"}]
    for text in saved_settings(bench.out):
        assert "<given in memory>" in text and "geosynth-qgis-" not in text

    # That layer is one replicate, and a report on it must say so.
    audit = bench.evaluate(REAL=selection, SYNTHETIC=loaded, OUT=str(bench.folder / "audit"))
    assert "Only a filtered or selected part" in Path(audit["REPORT"]).read_text(encoding="utf-8")
    assert QgsVectorLayer(audit["RISK"]).featureCount() == RECORDS - 21
    percents = bench.log.percents
    assert percents == sorted(percents) and len(set(percents)) > 3 and "Auditing" in bench.log.lines


def check_a_dry_run_says_what_was_understood_and_writes_nothing(bench):
    given = bench.parameters(POINTS=in_memory(), DRY_RUN=True, REPLICATES=7)
    assert processing.runAndLoadResults("geosynth:synthesize", given, bench.log) == {}
    assert f"{RECORDS}" in bench.log.text and "Dry run: nothing was fitted" in bench.log.text
    assert not bench.out.exists() and not groups()


def check_a_release_with_zones_and_excluded_land_is_counted_by_polygon(bench):
    zones, lake = in_memory(ZONES), in_memory(AREA)
    water = next(lake.getFeatures()).geometry().centroid().buffer(700, 8)
    lake.dataProvider().changeGeometryValues({1: water})
    given = bench.parameters(SETTINGS=QUICK, REPLICATES=3, FORMATS=["csv"], SEED="0", EXCLUDE=[lake])
    processing.runAndLoadResults(
        "geosynth:synthesize", {**given, "ZONES": zones, "ZONES_COLUMN": "ward"}, bench.log
    )
    percents = bench.log.percents[: bench.log.percents.index(100)]
    assert percents == sorted(percents) and percents[-1] > 80, percents
    released = QgsVectorLayer(f"{bench.out / 'public' / 'synthetic.gpkg'}|layername=synthetic")
    assert (
        set(column(released, "replicate")) == {1, 2, 3} and (bench.out / "public" / "synthetic.csv").exists()
    )
    assert not any(water.contains(one.geometry()) for one in released.getFeatures())
    saved = saved_settings(bench.out)[0]
    assert "seed = 0" in saved and 'zones = "<given in memory>"' in saved and "geosynth-qgis-" not in saved

    # The layer on the map shows one replicate, but all three count.
    (loaded,) = QgsProject.instance().mapLayersByName(SYNTHETIC)
    given = {"SYNTHETIC": loaded, "ZONES": zones, "ZONES_COLUMN": "ward", "BY": "sex", "PER": 1000}
    given.update(POPULATION=zones, POPULATION_COLUMN="people", OUT=str(bench.folder / "counts.gpkg"))
    for again in False, True:
        results = press_run({**given, "OVERWRITE": again}, "geosynth:tabulate")
        assert groups()["geosynth: counts.gpkg"] == ["SYNTHETIC counts"] and len(groups()) == 2, groups()
    rows = {(one["ward"], one["sex"]): one for one in QgsVectorLayer(results["COUNTS"]).getFeatures()}
    west = next(zones.getFeatures()).geometry()
    women = sum(west.contains(one.geometry()) and one["sex"] == "female" for one in released.getFeatures())
    row = rows["west", "female"]
    assert len(rows) == 4 and abs(row["count"] - women / 3) < 1e-6 and abs(row["rate"] - row["count"]) < 1e-6
    assert row["low"] < row["count"] < row["high"]

    def tabulate(**changed):
        return processing.run("geosynth:tabulate", {**given, **changed}, feedback=bench.log)

    assert "--overwrite is 'Replace" in bench.refusal(tabulate)
    table = tabulate(ZONES=ZONES, POPULATION=ZONES, OUT=str(bench.folder / "counts.csv"))["OUT"]
    assert Path(table).read_text(encoding="utf-8-sig").startswith("ward,sex,count,low,high,population,rate")
    assert QgsVectorLayer(tabulate(OUT="TEMPORARY_OUTPUT")["COUNTS"]).isSpatial()
    loaded.setSubsetString("sex = 'female'")
    assert "no filter but on the replicate" in bench.refusal(tabulate, OVERWRITE=True)


def check_each_output_has_one_group_however_the_user_has_moved_it(bench):
    project, shown = QgsProject.instance(), (loading.OutputLayer("area.gpkg", "", "Area"),)

    def load(out):
        out.mkdir(parents=True, exist_ok=True)
        if not (out / "area.gpkg").exists():
            shutil.copy(AREA, out)
        context = QgsProcessingContext()
        context.setProject(project)
        loading.load_on_completion(shown, out, context)
        handleAlgorithmResults(
            QgsApplication.processingRegistry().algorithmById("geosynth:tabulate"), context
        )

    load(bench.folder / "a" / "OUT")
    load(bench.folder / "b" / "OUT")
    assert groups() == {"geosynth: OUT": ["Area"], "geosynth: OUT (2)": ["Area"]}, groups()
    project.layerTreeRoot().findGroup("geosynth: OUT").setName("Mine")
    assert project.write(str(bench.folder / "saved.qgs")) and project.read(str(bench.folder / "saved.qgs"))
    load(bench.folder / "a" / "OUT")
    assert groups() == {"Mine": ["Area"], "geosynth: OUT (2)": ["Area"]} and len(legend()) == 2, groups()


def check_linked_rows_are_released_from_the_dialog_and_audited(bench):
    members = in_memory(str(HOME / "members.gpkg"))
    given = {"CATEGORICAL": ["sex", "tenure"], "LINKED": "household", "SETTINGS": QUICK}
    results = press_run(bench.parameters(POINTS=members, **given))
    (loaded,) = QgsProject.instance().mapLayersByName(SYNTHETIC)
    ids = column(loaded, "household")
    assert len(set(ids)) == len(set(zip(ids, places(loaded.getFeatures())))) == RECORDS < len(ids)
    assert all(isinstance(one, int) for one in ids)
    assert loaded.renderer().rootRule().children()[0].children()[0].filterExpression().startswith('"tenure"')
    audit = bench.evaluate(
        REAL=members, SYNTHETIC=results["SYNTHETIC"], OUT=str(bench.folder / "audit"), **given
    )
    assert QgsVectorLayer(audit["RISK"]).featureCount() == members.featureCount()


def check_an_audit_over_its_ceiling_fails_and_gives_the_report(bench):
    points = with_a_care_home()
    risky = {"POINTS": points, "NUMERIC": None, "MAX_TYPE_S": 0.01}
    message = bench.refusal(bench.evaluate, SYNTHETIC=points, OUT=str(bench.folder / "audit"), **risky)
    report = Path(resultsList.getResults()[-1].filename)
    assert "Type S" in message and report == bench.folder / "audit" / "confidential" / "report.html"
    assert "filtered or selected" not in report.read_text(encoding="utf-8")


def check_an_unmet_ceiling_gives_the_report_and_no_release(bench):
    # No smoothing helps if the places are released as they are.
    partial = bench.settings('synthesize = ["age"]\nreplicates = 2\ndraws = 4\nworkers = 1')
    assert press_run(bench.parameters(SETTINGS=partial, MAX_MEMBERSHIP=0.55)) == {}
    report = Path(resultsList.getResults()[-1].filename)
    assert report == bench.out.resolve() / "confidential" / "report.html"
    assert json.loads(report.with_name("metrics.json").read_text())["released"] is False
    assert not legend() and not (bench.out / "public").exists()


def check_cancel_stops_a_fit_and_its_workers(bench):
    seen = {}

    def cancel_once_there_are_workers():
        if not seen and "Fitting" in bench.log.lines and len(job_processes()) > 2:
            seen["at"] = time.monotonic()
        return bool(seen)

    bench.log.isCanceled = cancel_once_there_are_workers
    assert bench.synthesize(POINTS=in_memory(), SETTINGS=bench.settings("workers = 2")) == {}
    assert time.monotonic() - seen["at"] < child.SECONDS_TO_STOP, "It had to be killed."
    assert not bench.out.exists()
