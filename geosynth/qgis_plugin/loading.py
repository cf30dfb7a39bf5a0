"""Adding a job's layers to the project. Their styles come with their files."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

from qgis.core import QgsProcessingContext, QgsProcessingLayerPostProcessorInterface


class OutputLayer(NamedTuple):
    """`file` is relative to the job's folder, and `layer` is empty for a raster."""

    file: str
    layer: str
    title: str
    visible: bool = True
    filter: str = ""

    def source(self, out: Path) -> str:
        return (out / self.file).as_posix() + (f"|layername={self.layer}" if self.layer else "")


SYNTHETIC = OutputLayer(
    "public/synthetic.gpkg", "synthetic", "SYNTHETIC records (one replicate)", filter='"replicate" = 1'
)
STUDY_AREA = OutputLayer("public/synthetic.gpkg", "study_area", "Study area")
RISK = OutputLayer("confidential/risk.gpkg", "risk", "CONFIDENTIAL: real records by Type S risk")
INTENSITY = OutputLayer("confidential/intensity.tif", "", "CONFIDENTIAL: intensity")


class _Finisher(QgsProcessingLayerPostProcessorInterface):
    def __init__(self, visible: bool) -> None:
        super().__init__()
        self._visible = visible

    def postProcessLayer(self, layer: Any, context: Any, feedback: Any) -> None:
        layer.reload()  # If QGIS has an earlier release's file open, it would go on showing that.
        layer.loadDefaultStyle()  # Processing opens layers without it.
        entry = context.project().layerTreeRoot().findLayer(layer.id())
        if entry is not None:
            entry.setItemVisibilityChecked(self._visible)


# QGIS calls a finisher after its algorithm has gone, and Python must not have freed it by then.
_finishers: list[_Finisher] = []


def load_on_completion(layers: list[OutputLayer], out: Path, context: Any) -> None:
    """`layers` are listed from the bottom of the map up."""
    project = context.project()
    if project is None:
        return
    for height, layer in enumerate(layers):
        details = QgsProcessingContext.LayerDetails(layer.title, project)
        details.forceName = True  # Or else QGIS may call a confidential layer by its file's name.
        details.layerSortKey = height  # Before QGIS 3.32, they are stacked in the order of their sources.
        _finishers.append(_Finisher(layer.visible))
        details.setPostProcessor(_finishers[-1])
        # A filter that is set later makes QGIS open the file for writing, which changes its bytes.
        subset = f"|subset={layer.filter}" if layer.filter else ""
        context.addLayerToLoadOnCompletion(layer.source(out) + subset, details)
