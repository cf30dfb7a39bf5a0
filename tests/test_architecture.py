"""The package keeps to `docs/architecture.md`."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MODULES = {
    ".".join(path.relative_to(ROOT / "geosynth").with_suffix("").parts): path.read_text(encoding="utf-8")
    for path in sorted((ROOT / "geosynth").rglob("*.py"))
}
# These run in QGIS's own Python, which has neither geosynth nor its dependencies.
IN_QGIS = [module for module in MODULES if module.startswith("qgis_plugin.")]

# Anything may import these, and they import only each other.
COMMON = {"__version__", "errors", "guarantee", "limits", "option_kinds", "options", "parallel", "progress"}
COMMON |= {"randomness", "records", "times"}
# What else each part may import. It names only parts above itself, so imports flow one way.
MAY_IMPORT = {
    "settings_file": set(),
    "io": set(),
    "examples": {"io"},
    "marks": {"io"},
    "geo": {"io", "marks"},
    "audit": {"geo"},
    "protection": {"io", "marks", "geo", "audit"},
    "model": {"marks", "geo", "protection"},
    "privacy": {"io", "marks", "geo", "protection", "model"},
    "report": {"io", "marks", "audit"},
    "pipeline": {"settings_file", "io", "marks", "geo", "audit", "protection", "model", "privacy"}
    | {"report"},
    "api": {"settings_file", "io", "audit", "model", "report", "pipeline"},
    "qgis_plugin": set(),
    "cli": {"settings_file", "io", "pipeline", "api", "qgis_plugin"},
    "__init__": {"examples", "audit", "api"},
    "__main__": {"cli"},
}
HOLDS_RECORDS = r"records\.Records|marks\.cleaning|io\.|privacy\.(reader|cells|curator|method|steward_notes)"
# Modules, and the imports that they may not have although their part may.
BARRED = [
    (r"model\.mcmc", r"(?!model\.mcmc)(model|marks|geo|protection)"),
    (r"model\.fields", r"model\.(?!fields|mcmc)"),
    (r"(?!model|pipeline\.(storage|methods))", r"model\.(default|paper|linked|point_process)"),
    # Neither method reaches into the other, and what they share names neither. `linked` extends the default.
    (r"model(?!\.linked)", r"model\.(default|paper)\b"),
    # What decides on the queries, and what builds the private model, can name no holder of records.
    (r"privacy\.(queries|model|measurements|partitions)", HOLDS_RECORDS),
    (r"privacy\.(model|measurements|partitions)", r"privacy\.queries"),
    # The model knows metres, and no CRS.
    (r"model|geo\.support", r"geo\.(projection|georeferencing)"),
    (r"audit", r"geo\.(?!streets)"),
]


def imports(source):
    """What a module imports of the package, anywhere in it, as dotted names without `geosynth`."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "imports are absolute"
            start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = (start + alias.name for alias in node.names)
            yield from (name.removeprefix("geosynth.") for name in names if name.startswith("geosynth."))


def wrong_imports(module, source):
    part = module.split(".")[0]
    allowed = COMMON | {part} | (set() if part in COMMON else MAY_IMPORT[part])
    return [
        name
        for name in imports(source)
        if name.split(".")[0] not in allowed
        or any(re.match(inside, module) and re.match(barred, name) for inside, barred in BARRED)
    ]


def test_imports_flow_one_way():
    parts = list(MAY_IMPORT)
    assert all(MAY_IMPORT[part] <= set(parts[:place]) for place, part in enumerate(parts))
    found = {module: wrong_imports(module, MODULES[module]) for module in MODULES if module not in IN_QGIS}
    assert {module: names for module, names in found.items() if names} == {}


@pytest.mark.parametrize(
    ("module", "source"),
    [
        ("audit.assess", "from geosynth.model.process import Process"),
        ("model.mcmc.hmc", "def f():\n    import geosynth.geo.support.mesh"),
        ("errors", "from geosynth import io"),
        ("model.point_process", "from geosynth.io.read.points import read_points"),
        ("model.fields.sampler", "from geosynth.model.knots import basis"),
        ("pipeline.plan", "from geosynth.model.paper import PaperMethod"),
        ("privacy.model.fit", "from geosynth.records import Array, Records"),
        ("privacy.queries.places", "from geosynth.privacy.curator import Curator"),
        ("privacy.model.process", "from geosynth.privacy.queries import CuratorInterface"),
        ("model.default", "from geosynth.model.paper import PaperMethod"),
        ("model.streets", "from geosynth.geo.projection import Projection"),
    ],
)
def test_an_import_against_the_flow_is_caught(module, source):
    assert wrong_imports(module, source)


@pytest.mark.parametrize("module", IN_QGIS)
def test_the_plugin_needs_only_qgis_and_its_oldest_python(module):
    tree, packages = ast.parse(MODULES[module], feature_version=(3, 7)), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            packages |= {alias.name.split(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and node.level != 1:
            packages.add("." * node.level + (node.module or "").split(".")[0])
    assert packages - sys.stdlib_module_names <= {"qgis", "processing"}


@pytest.mark.parametrize("module", ["fields.sampler", "knots.intensity", "knots.marks"])
def test_a_worker_runs_chains_without_loading_the_gis_libraries(module):
    code = f"import sys, geosynth.parallel.executor, geosynth.model.{module}; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, cwd=ROOT
    )
    assert {"pandas", "geopandas", "pyproj", "shapely"} & set(loaded.stdout.split()) == set()


def test_only_the_options_the_registry_and_the_format_name_the_papers_method():
    naming = {module for module, source in MODULES.items() if re.search(r"[\"']paper[\"']", code_of(source))}
    assert naming == {"options", "api.keywords", "pipeline.methods", "pipeline.storage.model_file"}


def code_of(source):
    return re.sub(r'""".*?"""', "", source, flags=re.DOTALL)


def test_what_asks_the_curator_takes_nothing_from_it_but_answers():
    asking = "".join(source for module, source in MODULES.items() if module.startswith("privacy.queries"))
    assert set(re.findall(r"curator\.(\w+)", code_of(asking))) == {"counts", "labels", "unlisted"}


def test_the_guards_index_names_every_guard():
    guards = {module.split(".")[1] for module in MODULES if module.startswith("protection.")} - {"__init__"}
    assert guards - set(re.findall(r"\w+", MODULES["protection.__init__"])) == set()


def test_the_page_names_files_that_exist():
    named = re.findall(
        r"`([\w/]+(?:\.py|/))`", (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    )
    paths = [
        path.as_posix() + "/" * path.is_dir()
        for top in ("geosynth", "tests", "benchmarks")
        for path in (ROOT / top).rglob("*")
    ]
    assert len(named) > 30
    assert [name for name in named if not any(path.endswith(f"/{name}") for path in paths)] == []
