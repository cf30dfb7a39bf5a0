"""Runs under QGIS's own Python: opens a project or layers, renders them, and writes what it saw as JSON.

Usage: qgis_probe.py REPORT.json MAP.png SOURCE...   (see `probe` in qgis.py)
"""

import json
import sys

from qgis.core import (
    QgsApplication,
    QgsCoordinateTransform,
    QgsInterval,
    QgsMapRendererSequentialJob,
    QgsMapSettings,
    QgsProject,
    QgsRasterBandStats,
    QgsRasterLayer,
    QgsTemporalNavigationObject,
    QgsVectorLayer,
    QgsVectorLayerTemporalContext,
)
from qgis.gui import QgsMapCanvas
from qgis.PyQt.QtCore import QSize


def corners(box):
    return [box.xMinimum(), box.yMinimum(), box.xMaximum(), box.yMaximum()]


def controller_steps(project):
    """The time ranges that the temporal controller would run through."""
    controller, stored = QgsTemporalNavigationObject(), project.timeSettings()
    if stored.temporalRange().isInfinite():
        return []
    controller.setTemporalExtents(stored.temporalRange())
    controller.setFrameDuration(QgsInterval(stored.timeStep(), stored.timeStepUnit()))
    return [controller.dateTimeRangeForFrameNumber(frame) for frame in range(controller.totalFrameCount())]


def shown_in(layer, step):
    """How many features are drawn in a time range; for a raster, whether it is."""
    if not isinstance(layer, QgsVectorLayer):
        return int(layer.temporalProperties().isVisibleInTemporalRange(step))
    context = QgsVectorLayerTemporalContext()
    context.setLayer(layer)
    return len(list(layer.getFeatures(layer.temporalProperties().createFilterString(context, step))))


def describe(layer, project):
    seen = {
        "title": layer.name(),
        "group": project.layerTreeRoot().findLayer(layer).parent().name(),
        "valid": layer.isValid(),
        "source": layer.source(),
        "visible": project.layerTreeRoot().findLayer(layer).isVisible(),
    }
    if not layer.isValid():
        return seen
    renderer, temporal = layer.renderer(), layer.temporalProperties()
    if temporal.isActive():
        seen["steps"] = [shown_in(layer, step) for step in controller_steps(project)]
    seen |= {"crs": layer.crs().authid(), "crs_valid": layer.crs().isValid(), "renderer": renderer.type()}
    if isinstance(layer, QgsVectorLayer):
        return seen | {
            "legend": [item.label() for item in renderer.legendSymbolItems()],
            "filter": layer.subsetString(),
            "features": layer.featureCount(),
            "fields": layer.fields().names(),
            "indexed": layer.hasSpatialIndex() == layer.SpatialIndexPresent,
            "own_title": layer.metadata().title(),
            "abstract": layer.metadata().abstract(),
        }
    band = renderer.usesBands()[0]
    # A small sample finds the true range only if QGIS takes it from the stored statistics.
    wanted = QgsRasterBandStats.Min | QgsRasterBandStats.Max
    statistics = layer.dataProvider().bandStatistics(band, wanted, layer.extent(), 100)
    return seen | {
        "legend": [label for label, _ in renderer.legendSymbologyItems()],
        "band": band,
        "bands": [layer.bandName(index + 1) for index in range(layer.bandCount())],
        "range": [statistics.minimumValue, statistics.maximumValue],
    }


def load(sources, project):
    """Return the CRS and extent that the map window would open with."""
    if sources[0].endswith(".qgs"):
        canvas = QgsMapCanvas()
        canvas.setObjectName("theMapCanvas")
        if not project.read(sources[0]):
            raise SystemExit(project.error())
        return project.crs(), canvas.mapSettings().extent()
    layers = [(QgsRasterLayer if name.endswith(".tif") else QgsVectorLayer)(name, name) for name in sources]
    for layer in layers:
        project.addMapLayer(layer, False)
        project.layerTreeRoot().addLayer(layer)
    crs, extent = layers[0].crs(), layers[0].extent()
    for layer in layers[1:]:
        to_map = QgsCoordinateTransform(layer.crs(), crs, project)
        extent.combineExtentWith(to_map.transformBoundingBox(layer.extent()))
    extent.scale(1.1)
    return crs, extent


def render(layers, crs, extent, picture):
    settings = QgsMapSettings()
    settings.setLayers(layers)
    settings.setDestinationCrs(crs)
    settings.setOutputSize(QSize(1000, 750))
    settings.setOutputDpi(120)
    settings.setExtent(extent)
    job = QgsMapRendererSequentialJob(settings)
    job.start()
    job.waitForFinished()
    job.renderedImage().save(picture)
    return {"extent": corners(settings.visibleExtent()), "errors": [error.message for error in job.errors()]}


def main(report, picture, *sources):
    project = QgsProject.instance()
    crs, extent = load(sources, project)
    tree = project.layerTreeRoot()
    seen = {
        "title": project.title(),
        "crs": project.crs().authid(),
        "layers": [describe(entry.layer(), project) for entry in tree.findLayers()],
        **render(tree.checkedLayers(), crs, extent, picture),
    }
    with open(report, "w", encoding="utf-8") as file:
        json.dump(seen, file)
    project.clear()


if __name__ == "__main__":
    application = QgsApplication([], True)
    application.initQgis()
    main(*sys.argv[1:])
    application.exitQgis()
