"""Adding a job's layers to the project, in one group for each output. Their styles come with their files."""

from __future__ import annotations

from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from qgis.core import QgsProcessingContext, QgsProcessingLayerPostProcessorInterface

# Saved with the project: the output that a group or a layer shows, and a layer's height on the map.
_OUTPUT, _HEIGHT = "geosynth/output", "geosynth/height"


class OutputLayer(NamedTuple):
    """`file` is relative to the job's output. `layer` is empty if the file has none."""

    file: str
    layer: str
    title: str
    visible: bool = True
    filter: str = ""

    def source(self, out: Path) -> str:
        return (out / self.file).as_posix() + (f"|layername={self.layer}" if self.layer else "")


def load_on_completion(layers: tuple[OutputLayer, ...], out: Path, context: Any) -> None:
    """`layers` are listed from the bottom of the map up. They replace those of an earlier run into `out`."""
    project = context.project()
    if project is None:
        return
    for height, layer in enumerate(layers):
        details = QgsProcessingContext.LayerDetails(layer.title, project)
        details.forceName = True  # Or else QGIS may call a confidential layer by its file's name.
        _finishers.append(_Finisher(out, layer, height))
        details.setPostProcessor(_finishers[-1])
        # A filter that is set later makes QGIS open the file for writing, which changes its bytes.
        subset = f"|subset={layer.filter}" if layer.filter else ""
        context.addLayerToLoadOnCompletion(layer.source(out) + subset, details)


class _Finisher(QgsProcessingLayerPostProcessorInterface):
    def __init__(self, out: Path, shown: OutputLayer, height: int) -> None:
        super().__init__()
        self._out, self._shown, self._height = out.resolve(), shown, height

    def postProcessLayer(self, layer: Any, context: Any, feedback: Any) -> None:
        layer.reload()  # If QGIS has an earlier release's file open, it would go on showing that.
        layer.loadDefaultStyle()  # Processing opens layers without it.
        project, mark = context.project(), self._shown.source(self._out)
        root = project.layerTreeRoot()
        layer.setCustomProperty(_OUTPUT, mark)
        layer.setCustomProperty(_HEIGHT, self._height)
        misplaced = [entry for entry in root.findLayers() if entry.layerId() == layer.id()]
        group = _group(root, self._out)
        higher = [
            place + 1
            for place, entry in enumerate(group.children())
            if entry in group.findLayers() and int(entry.layer().customProperty(_HEIGHT, -1)) > self._height
        ]
        # In this order, since a layer leaves the project with its last entry.
        group.insertLayer(max(higher, default=0), layer).setItemVisibilityChecked(self._shown.visible)
        for entry in misplaced:
            entry.parent().removeChildNode(entry)
        marked = [key for key, one in project.mapLayers().items() if one.customProperty(_OUTPUT) == mark]
        project.removeMapLayers([key for key in marked if key != layer.id()])


# QGIS calls a finisher after its algorithm has gone, and Python must not have freed it by then.
_finishers: list[_Finisher] = []


def _group(root: Any, out: Path) -> Any:
    """That of an earlier run into `out`, however it was renamed or moved, or else a new one at the top."""
    for group in root.findGroups(True):
        if group.customProperty(_OUTPUT) == str(out):
            return group
    names = (f"geosynth: {out.name}" + (f" ({number})" if number > 1 else "") for number in count(1))
    group = root.insertGroup(0, next(name for name in names if root.findGroup(name) is None))
    group.setCustomProperty(_OUTPUT, str(out))
    return group
