"""The algorithms as the dialog, scripts, models and `qgis_process` see them."""

import json
import shutil
import subprocess
import sys
from unittest import SkipTest

import processing
import qgis.utils
from bench import AREA, HOME, TOWN, column, in_memory, town
from processing.core.ProcessingConfig import ProcessingConfig
from qgis.core import (
    QgsApplication,
    QgsProcessingModelAlgorithm,
    QgsProcessingModelChildAlgorithm,
    QgsProcessingModelChildParameterSource,
)

USUAL = "AREA CATEGORICAL NUMERIC TIME PERSON LINKED SETTINGS OVERWRITE OUT"
SHARED = f"""{USUAL} ADDRESSES STREETS MAX_TYPE_S MAX_TYPE_A MAX_MEMBERSHIP TRUST_SETTINGS
ADDRESSES_COLUMN BY_PLACE CLASS_COVARIATES CLOSE COUNT COVARIATES DATE_ORDER DECIMAL DISTANCE_TO EARLIER
EDGE_CORRECTION EXCLUDE FORMULAS KEEP MIN_COUNT MISSING NO_MEMBERSHIP PERIOD POPULATION POPULATION_COLUMN
RECIPIENTS RELEASE_ANYWAY SEED SIMILAR STREETS_COLUMN SYNTHESIZE WORKERS ZONES ZONES_COLUMN"""
OF_A_RUN = """POINTS EPSILON APPEND_FROM BOUNDS CANDIDATES CHECKPOINT CONTACT DELTA DESCRIPTIONS DRAWS
DROP_RULE DRY_RUN FAMILY FINEST_SCALE FORMATS GRID IMPOSSIBLE INDEPENDENT_GROUPS KNOTS LABELS LICENCE METHOD
PERSON_CAP PUBLISHER REGIONS REGION_SIZE REPLACEMENT REPLICATES RULE SMOOTHNESS SPATIAL_RANGE TITLE UNITS"""
OF_COUNTS = "SYNTHETIC ZONES ZONES_COLUMN BY POPULATION POPULATION_COLUMN PER OVERWRITE OUT"
# Users' models and scripts hold these names, so they are only ever added to.
PROMISED = {
    "geosynth:synthesize": ({*OF_A_RUN.split(), *SHARED.split()}, {"OUT", "REPORT", "SYNTHETIC", "RISK"}),
    "geosynth:evaluate": (
        {"REAL", "SYNTHETIC", "HOLDOUT", "MODEL", *SHARED.split()},
        {"OUT", "REPORT", "RISK"},
    ),
    "geosynth:tabulate": (set(OF_COUNTS.split()), {"OUT", "COUNTS"}),
    "geosynth:install": ({"PYTHON", "PACKAGES"}, {"INSTALLED"}),
}


def provider():
    return QgsApplication.processingRegistry().providerById("geosynth")


def names(definitions):
    return {definition.name() for definition in definitions}


def output_of(*command):
    return subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True).stdout


def check_the_names_are_the_promised_ones(bench):
    found = {
        algorithm.id(): (names(algorithm.parameterDefinitions()), names(algorithm.outputDefinitions()))
        for algorithm in provider().algorithms()
    }
    assert found == PROMISED, found


def check_the_plugin_unloads_and_loads_again(bench):
    plugin = qgis.utils.plugins["geosynth_qgis"]
    plugin.unload()
    gone = provider() is None and "GEOSYNTH_PYTHON" not in ProcessingConfig.settings
    plugin.initProcessing()
    plugin.initGui()
    assert gone and len(provider().algorithms()) == len(PROMISED)


def check_an_untouched_dialog_leaves_the_settings_file_in_force(bench):
    bench.spy()
    saved = {"epsilon": 0.5, "max_type_s": 0.3, "max_type_a": 0.2, "max_membership": 0.6, "person": "name"}
    saved.update(categorical=["tenure"], numeric=["age"], area=AREA, streets=AREA)
    saved.update(
        replicates=3, seed=0, formats=["csv"], exclude=[AREA], edge_correction=True, date_order="dmy"
    )
    file = bench.settings("\n".join(f"{name} = {json.dumps(value)}" for name, value in saved.items()))
    chosen = {"POINTS": town(), "SETTINGS": file, "OUT": str(bench.out)}
    dialog = processing.createAlgorithmDialog("geosynth:synthesize", chosen)
    processing.run("geosynth:synthesize", dialog.createProcessingParameters(), feedback=bench.log)
    assert bench.seen["given"] == {**saved, "points": "points"}, bench.seen["given"]


def check_every_kind_of_field_reaches_geosynth_from_the_dialog(bench):
    bench.spy()
    chosen = bench.parameters(POINTS=town(), AREA=None, REPLICATES=3, SEED=str(2**62 + 1))
    zones, lake = in_memory(str(HOME / "zones.gpkg")), in_memory(AREA)
    chosen.update(
        ZONES=zones.id(), ZONES_COLUMN="ward", EXCLUDE=[lake.id(), AREA], FORMATS=["csv", "parquet"]
    )
    chosen.update(
        METHOD="paper", NO_MEMBERSHIP=True, EDGE_CORRECTION=True, FINEST_SCALE=250.5, TITLE="a=b, c"
    )
    chosen.update(MISSING="age=999,-9,sex=U", RULE="age >= 0\n\nage <= 120", DISTANCE_TO="pump=area.gpkg")
    chosen.update(EARLIER=f"{HOME / 'one'};two")
    dialog = processing.createAlgorithmDialog("geosynth:synthesize", chosen)
    processing.run("geosynth:synthesize", dialog.createProcessingParameters(), feedback=bench.log)
    assert bench.seen["given"] == {
        **{"points": "points", "categorical": ["sex"], "numeric": ["age"], "replicates": "3"},
        **{
            "seed": str(2**62 + 1),
            "zones": "zones",
            "exclude": ["exclude.1", "exclude.2"],
            "method": "paper",
        },
        **{"formats": ["csv", "parquet"], "membership": False, "edge_correction": True, "title": "a=b, c"},
        **{"finest_scale": "250.5", "missing": {"age": ",999,-9", "sex": ",U"}},
        **{"rule": ["age >= 0", "age <= 120"], "distance_to": {"pump": AREA}},
        "earlier": [str(HOME / "one"), str(HOME / "two")],
    }, bench.seen["given"]
    assert bench.copy_of("zones").fields().names() == ["fid", "ward"] and "exclude.1" in bench.seen["copies"]


def check_every_field_has_help_and_only_the_usual_ones_come_first(bench):
    for algorithm in provider().algorithms():
        assert all(one.help() and one.help() in one.toolTip() for one in algorithm.parameterDefinitions())
    synthesize = provider().algorithm("synthesize")
    plain = names(one for one in synthesize.parameterDefinitions() if not one.flags() & one.Flag.FlagAdvanced)
    assert plain == {"POINTS", *USUAL.split()}, plain
    assert "How many synthetic data sets to draw. Default: 10." in synthesize.shortHelpString()


def check_a_mistyped_option_is_never_passed_over(bench):
    bench.spy()
    assert "--method must be one of" in bench.refusal(METHOD="papers")
    assert "FORMATS" in bench.refusal(FORMATS=["shp"])
    assert "--replicates takes a whole number" in bench.refusal(REPLICATES=2.5)
    assert "--similar: write it as NAME=VALUE" in bench.refusal(SIMILAR="5")
    assert "needs its layer" in bench.refusal(ZONES_COLUMN="ward")
    assert "There is no column 'ward'" in bench.refusal(ZONES=AREA, ZONES_COLUMN="ward")
    gone = bench.refusal(EXCLUDE=[AREA, str(bench.folder / "gone.gpkg")])
    assert "exclude" in gone.lower(), gone
    assert "--trust-settings is 'Let formulas" in bench.refusal(FORMULAS="age ~ I(print(1))")


def check_it_loads_without_processings_internals(bench):
    code = (
        "import sys; sys.modules['processing'] = None; sys.path += sys.argv[1:]\n"
        "from unittest import mock\n"
        "from qgis.core import QgsApplication\n"
        "application = QgsApplication([], True); application.initQgis()\n"
        "import geosynth_qgis; plugin = geosynth_qgis.classFactory(mock.Mock()); plugin.initGui()\n"
        "print(*(one.id() for one in application.processingRegistry().algorithms()), flush=True)"
    )
    said = output_of(sys.executable, "-c", code, *qgis.utils.plugin_paths)
    assert set(PROMISED) <= set(said.split()), said


def check_a_parameter_overrides_the_settings_file_and_says_so(bench):
    bench.spy()
    bench.synthesize(EPSILON=2.5, SETTINGS=bench.settings("epsilon = 1\nreplicates = 3"))
    assert (bench.seen["given"]["epsilon"], bench.seen["given"]["replicates"]) == ("2.5", 3)
    assert bench.log.warnings == ["Warning: EPSILON takes the place of 'epsilon' in the settings file."]


def check_a_mistyped_safeguard_is_never_passed_over(bench):
    bench.spy()
    assert "There is no parameter epsilon" in bench.refusal(epsilon=1)
    assert "--epsilon takes a number" in bench.refusal(EPSILON="0,5")
    assert "--max-type-s must be a number above zero" in bench.refusal(MAX_TYPE_S=0)
    assert "Did you mean 'epsilon'?" in bench.refusal(SETTINGS=bench.settings("epsilom = 1"))
    assert "Cannot read the settings" in bench.refusal(SETTINGS=str(bench.folder / "gone.toml"))
    assert "AREA" in bench.refusal(AREA=str(bench.folder / "gone.gpkg"))


def check_commas_separate_fields(bench):
    bench.spy()
    bench.synthesize(CATEGORICAL="sex,tenure")
    assert bench.seen["given"]["categorical"] == ["sex", "tenure"]


def check_a_model_can_feed_it(bench):
    bench.spy()
    fixed = QgsProcessingModelChildParameterSource.fromStaticValue
    earlier = QgsProcessingModelChildParameterSource.fromChildOutput
    steps = {
        "native:extractbyexpression": {"INPUT": fixed(TOWN), "EXPRESSION": fixed("sex = 'female'")},
        "geosynth:synthesize": {
            "POINTS": earlier("native:extractbyexpression", "OUTPUT"),
            "CATEGORICAL": fixed(["sex"]),
        },
    }
    model = QgsProcessingModelAlgorithm("model")
    for name, sources in steps.items():
        step = QgsProcessingModelChildAlgorithm(name)
        step.setChildId(name)
        for parameter, source in sources.items():
            step.addParameterSources(parameter, [source])
        model.addChildAlgorithm(step)
    processing.run(model, {}, feedback=bench.log)
    assert set(column(bench.copy_of("points"), "sex")) == {"female"}


def check_qgis_process_runs_it(bench):
    assert qgis.utils.pluginMetadata("geosynth_qgis", "hasProcessingProvider") == "yes"
    # Debian 12 has it in the package `qgis`, behind a script that gives it an option that it refuses.
    if not shutil.which("qgis_process") or "native:" not in output_of("qgis_process", "list"):
        raise SkipTest("qgis_process is not installed, or does not work")
    bench.spy()
    python = bench.folder / "spy's folder" / "python"
    settings = f"[PythonPlugins]\ngeosynth_qgis=true\n[Processing]\nConfiguration\\GEOSYNTH_PYTHON={python}\n"
    profile = HOME / "profiles" / "default" / "QGIS"
    profile.mkdir(exist_ok=True)
    for version in 3, 4:
        (profile / f"QGIS{version}.ini").write_text(settings)
    given = bench.parameters(CATEGORICAL="sex,tenure", NUMERIC="age", FORMATS="csv", EXCLUDE=AREA, SEED="0")
    said = output_of(
        "qgis_process", "run", "geosynth:synthesize", *(f"--{name}={given[name]}" for name in given)
    )
    assert "report.html" in said, said
    assert [bench.seen["given"][name] for name in ("formats", "exclude", "seed")] == [
        ["csv"],
        ["exclude.1"],
        "0",
    ]
    assert bench.seen["given"]["categorical"] == ["sex", "tenure"]
