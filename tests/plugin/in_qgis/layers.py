"""geosynth is given what QGIS shows, and no more of it than it needs."""

import shutil

from bench import AREA, RECORDS, TOWN, added, column, in_memory, places, town
from qgis.core import (
    NULL,
    QgsCoordinateReferenceSystem,
    QgsCoordinateTransformContext,
    QgsDataSourceUri,
    QgsFeature,
    QgsFeatureRequest,
    QgsField,
    QgsGeometry,
    QgsProcessingContext,
    QgsProcessingFeatureSourceDefinition,
    QgsProject,
    QgsVectorFileWriter,
    QgsVectorLayer,
    QgsVectorLayerJoinInfo,
)
from qgis.PyQt.QtCore import QDate, QDateTime, Qt, QTime

CUSTOM_CRS = "+proj=tmerc +lat_0=0 +lon_0=3.123 +k=0.9996 +x_0=500000 +y_0=0 +ellps=GRS80 +units=m +no_defs"


def saved(path, driver, *options):
    chosen = QgsVectorFileWriter.SaveVectorOptions()
    chosen.driverName, chosen.datasourceOptions = driver, list(options)
    chosen.attributes = [1, 2, 3, 4]  # all but the id
    QgsVectorFileWriter.writeAsVectorFormatV3(town(), str(path), QgsCoordinateTransformContext(), chosen)
    return str(path)


def with_rows(fields, rows):
    layer = QgsVectorLayer(
        "Point?crs=EPSG:32631&" + "&".join(f"field={one}" for one in fields), "rows", "memory"
    )
    for row in rows:
        feature = QgsFeature(layer.fields())
        feature.setGeometry(QgsGeometry.fromWkt("Point (481000 5701000)"))
        feature.setAttributes(list(row))
        assert layer.dataProvider().addFeature(feature)
    return added(layer)


def original(bench):
    return bench.seen["request"]["sources"]["points"]["original"]


def check_a_whole_geopackage_is_read_where_it_is(bench):
    bench.spy()
    file = shutil.copy(TOWN, bench.folder / "a #1: é.gpkg")
    bench.synthesize(POINTS=str(file))
    assert bench.seen["copies"] == {} and original(bench) == f"{file}#people"


def check_a_shapefile_is_copied_but_named_in_the_settings(bench):
    bench.spy()
    file = saved(bench.folder / "town.shp", "ESRI Shapefile")
    bench.synthesize(POINTS=file)
    assert original(bench) == file
    assert column(bench.copy_of("points"), "fid") == list(range(RECORDS))


def check_a_selection_is_copied_privately_with_its_ids_and_only_the_needed_fields(bench):
    bench.spy()
    layer = town()
    layer.selectByIds([3, 40, 77])
    bench.synthesize(POINTS=QgsProcessingFeatureSourceDefinition(layer.id(), True))
    copy, seen = bench.copy_of("points"), bench.seen
    assert copy.fields().names() == ["fid", "sex", "age"] and column(copy, "fid") == [3, 40, 77]
    assert places(copy.getFeatures()) == places(layer.getFeature(one) for one in (3, 40, 77))
    assert seen["mode"] == 0o700 and seen["request"]["sources"]["points"]["copy"].startswith(seen["folder"])
    assert original(bench) is None


def check_a_selection_counts_only_when_it_is_asked_for(bench):
    bench.spy()
    layer = town()
    layer.selectByIds([3])
    bench.synthesize(POINTS=layer)
    assert original(bench) == f"{TOWN}#people"


def check_filters_and_limits(bench):
    bench.spy()
    layer = town()
    bench.synthesize(POINTS=QgsProcessingFeatureSourceDefinition(layer.id(), False, 7))
    assert bench.copy_of("points").featureCount() == 7
    limited = QgsProcessingFeatureSourceDefinition(layer.id())
    if hasattr(limited, "filterExpression"):
        limited.filterExpression = "tenure = 'owner'"
        bench.synthesize(POINTS=limited)
        assert bench.copy_of("points").featureCount() == column(layer, "tenure").count("owner")
    layer.setSubsetString("sex = 'male'")
    bench.synthesize(POINTS=layer)
    assert set(column(bench.copy_of("points"), "sex")) == {"male"} and original(bench) is None
    assert not bench.log.warnings


def check_fields_that_only_the_settings_file_names_are_copied(bench):
    bench.spy()
    text = 'categorical = ["Tenure", "ward"]\nperson = "name"\nby_place = { ward = "wards.gpkg:id" }'
    bench.synthesize(POINTS=in_memory(), CATEGORICAL=None, NUMERIC=[], SETTINGS=bench.settings(text))
    assert bench.copy_of("points").fields().names() == ["fid", "tenure", "name"]


def check_a_misspelt_field_is_refused_before_any_copy(bench):
    message = bench.refusal(POINTS=in_memory(), CATEGORICAL=["tenur"])
    assert "Did you mean 'tenure'?" in message and "Features read" not in bench.log.text


def check_virtual_and_joined_fields(bench):
    bench.spy()
    layer = town()
    layer.addExpressionField("age * 2", QgsField("doubled", layer.fields().field("age").type()))
    join = QgsVectorLayerJoinInfo()
    join.setJoinLayer(with_rows(["sex:string", "code:string"], [("male", "M"), ("female", "F")]))
    join.setJoinFieldName("sex")
    join.setTargetFieldName("sex")
    assert layer.addJoin(join)
    bench.synthesize(POINTS=layer, CATEGORICAL=["rows_code"], NUMERIC=["doubled"])
    copy = bench.copy_of("points")
    assert column(copy, "doubled") == [2 * age for age in column(layer, "age")]
    assert column(copy, "rows_code") == [sex[0].upper() for sex in column(layer, "sex")]
    assert original(bench) is None


def check_unsaved_edits(bench):
    bench.spy()
    layer = town()
    layer.startEditing()
    layer.changeAttributeValue(1, layer.fields().indexOf("age"), 111)
    layer.deleteFeature(2)
    new = layer.getFeature(3)
    new["fid"], new["age"] = NULL, 112
    layer.addFeature(new)
    bench.synthesize(POINTS=layer)
    ages = {feature.id(): feature["age"] for feature in bench.copy_of("points").getFeatures()}
    layer.rollBack()
    assert len(ages) == RECORDS and ages[1] == 111 and 2 not in ages and 112 in ages.values()


def check_odd_names_and_every_type_of_field(bench):
    bench.spy()
    names = ["fid", "geom", "a, b", "-año", "flag", "day", "moment", "clock"]
    kinds = ["string", "long", "double", "string(2)", "boolean", "date", "datetime", "time"]
    day, clock = QDate(2024, 3, 31), QTime(23, 30, 5)
    moment = QDateTime(day, clock, Qt.TimeSpec.OffsetFromUTC, -5 * 3600)
    row = ["same", 2**53 + 1, 0.1, "ñu", True, day, moment, clock]
    layer = with_rows([f"{name}:{kind}" for name, kind in zip(names, kinds)], [row, row, [NULL] * len(row)])
    bench.synthesize(POINTS=layer, CATEGORICAL=names[:5], NUMERIC=None, TIME=names[:4:-1])
    first, _, empty = bench.copy_of("points").getFeatures()
    assert [first[name] for name in names] == [*row[:5], "2024-03-31", "2024-03-31 23:30:05", "23:30:05"]
    assert [empty[name] for name in names] == [NULL] * len(row)
    assert bench.seen["given"]["categorical"] == names[:5] and bench.seen["given"]["time"] == names[:4:-1]


def check_the_id_of_a_geopackage_can_be_the_person(bench):
    bench.spy()
    bench.synthesize(PERSON="fid")
    copy = bench.copy_of("points")
    assert copy.fields().names() == ["fid_", "fid", "sex", "age"] and original(bench) is None


def check_fields_that_differ_only_in_case_are_refused(bench):
    layer = with_rows(["age:integer", "Age:integer"], [(1, 2)])
    assert "differ only in case" in bench.refusal(POINTS=layer, CATEGORICAL=None, NUMERIC=["age", "Age"])


def check_no_feature_is_skipped_for_its_geometry(bench):
    bench.spy()
    points, area = in_memory(), in_memory(AREA)
    points.dataProvider().changeGeometryValues({5: QgsGeometry()})
    area.dataProvider().changeGeometryValues(
        {1: QgsGeometry.fromWkt("MultiPolygon (((0 0, 9 9, 9 0, 0 9, 0 0)))")}
    )
    context = QgsProcessingContext()
    context.setProject(QgsProject.instance())
    context.setInvalidGeometryCheck(QgsFeatureRequest.InvalidGeometryCheck.GeometrySkipInvalid)
    bench.synthesize(context, POINTS=points, AREA=area)
    assert bench.copy_of("points").featureCount() == RECORDS and bench.copy_of("area").featureCount() == 1


def check_a_crs_that_was_assigned_in_qgis(bench):
    bench.spy()
    layer = town()
    layer.setCrs(QgsCoordinateReferenceSystem.fromProj(CUSTOM_CRS))
    bench.synthesize(POINTS=layer)
    assert "+lon_0=3.123" in bench.copy_of("points").crs().toProj() and original(bench) is None


def check_a_database_layer_keeps_its_password(bench):
    bench.spy()
    uri = QgsDataSourceUri()
    uri.setDatabase(saved(bench.folder / "town.sqlite", "SQLite", "SPATIALITE=YES"))
    uri.setDataSource("", "town", "geometry")
    uri.setUsername("analyst")
    uri.setPassword("open-sesame")
    layer = added(QgsVectorLayer(uri.uri(), uri.uri(), "spatialite"))
    assert "open-sesame" in layer.source()
    bench.synthesize(POINTS=layer)
    assert column(bench.copy_of("points"), "age") == column(town(), "age")
    assert "open-sesame" not in str(bench.seen) + bench.log.text


def check_a_table_that_qgis_made_into_points(bench):
    bench.spy()
    (bench.folder / "table.csv").write_text(
        "e,n,sex,age\n481000,5701000,male,40\n,,female,50\nnone,1,male,9\n"
    )
    source = f"{(bench.folder / 'table.csv').as_uri()}?type=csv&xField=e&yField=n&crs=EPSG:32631"
    layer = added(QgsVectorLayer(source, "table", "delimitedtext"))
    bench.synthesize(POINTS=layer, SETTINGS=bench.settings('points = "table.csv"\nx = "e"\ny = "n"'))
    placed, blank = (feature.geometry() for feature in bench.copy_of("points").getFeatures())
    assert placed.asWkt() == "Point (481000 5701000)" and blank.isEmpty()
    assert "has 3 rows, but QGIS gave only 2" in bench.log.warnings[0]
    assert "x" not in bench.seen["given"] and "'x' in the settings file is not used" in bench.log.text


def check_an_audit_copies_the_replicates_and_the_marks_under_their_released_names(bench):
    bench.spy()
    real = with_rows(["cause_of_death:string", "id:long"], [("flu", 1)])
    released = with_rows(["cause_of_d:string", "replicate:long", "id:long"], [("flu", 1, 1)])
    bench.evaluate(
        REAL=real, SYNTHETIC=released, HOLDOUT=real, CATEGORICAL=["cause_of_death"], NUMERIC=None, PERSON="id"
    )
    assert bench.copy_of("synthetic").fields().names() == ["fid", "cause_of_d", "replicate"]
    assert bench.copy_of("holdout").fields().names() == ["fid", "cause_of_death", "id"]


def check_an_audit_of_linked_rows_copies_the_ids_of_every_layer(bench):
    bench.spy()
    real = with_rows(["sex:string", "household_id:long", "name:string"], [("male", 1, "Never Copied")])
    released = with_rows(["household_:long", "sex:string", "replicate:long"], [(1, "male", 1)])
    bench.evaluate(REAL=real, SYNTHETIC=released, HOLDOUT=real, NUMERIC=None, LINKED="household_id")
    assert bench.seen["given"]["linked"] == "household_id"
    assert bench.copy_of("synthetic").fields().names() == ["fid", "household_", "sex", "replicate"]
    for name in "real", "holdout":
        assert bench.copy_of(name).fields().names() == ["fid", "sex", "household_id"]


def check_linked_rows_are_refused_with_an_epsilon_before_any_copy(bench):
    message = bench.refusal(POINTS=in_memory(), LINKED="name", EPSILON=1)
    assert "--linked cannot go with --epsilon" in message and "--linked is 'Id of" in message
    assert "Features read" not in bench.log.text
