"""The algorithms as the dialog, scripts, models and `qgis_process` see them."""

import json
import shutil
import subprocess
from unittest import SkipTest

import processing
import qgis.utils
from bench import AREA, HOME, TOWN, column, town
from processing.core.ProcessingConfig import ProcessingConfig
from qgis.core import (
    QgsApplication,
    QgsProcessingModelAlgorithm,
    QgsProcessingModelChildAlgorithm,
    QgsProcessingModelChildParameterSource,
)

SHARED = ["AREA", "CATEGORICAL", "NUMERIC", "TIME", "PERSON", "LINKED", "ADDRESSES", "STREETS"]
SHARED += ["MAX_TYPE_S", "MAX_TYPE_A", "MAX_MEMBERSHIP", "SETTINGS", "TRUST_SETTINGS", "OVERWRITE", "OUT"]
# Users' models and scripts hold these names, so they are only ever added to.
PROMISED = {
    "geosynth:synthesize": ({"POINTS", "EPSILON", *SHARED}, {"OUT", "REPORT", "SYNTHETIC", "RISK"}),
    "geosynth:evaluate": ({"REAL", "SYNTHETIC", "HOLDOUT", *SHARED}, {"OUT", "REPORT", "RISK"}),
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
    assert gone and len(provider().algorithms()) == 2


def check_an_untouched_dialog_leaves_the_settings_file_in_force(bench):
    bench.spy()
    saved = {"epsilon": 0.5, "max_type_s": 0.3, "max_type_a": 0.2, "max_membership": 0.6, "person": "name"}
    saved.update(categorical=["tenure"], numeric=["age"], area=AREA, streets=AREA)
    file = bench.settings("\n".join(f"{name} = {json.dumps(value)}" for name, value in saved.items()))
    chosen = {"POINTS": town(), "SETTINGS": file, "OUT": str(bench.out)}
    dialog = processing.createAlgorithmDialog("geosynth:synthesize", chosen)
    processing.run("geosynth:synthesize", dialog.createProcessingParameters(), feedback=bench.log)
    assert bench.seen["given"] == {**saved, "points": "points"}, bench.seen["given"]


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
    given = bench.parameters(CATEGORICAL="sex,tenure", NUMERIC="age")
    said = output_of(
        "qgis_process", "run", "geosynth:synthesize", *(f"--{name}={given[name]}" for name in given)
    )
    assert "report.html" in said, said
    assert bench.seen["given"]["categorical"] == ["sex", "tenure"]
