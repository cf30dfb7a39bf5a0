"""The confidential files of a release."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
from rasterio import Affine

from geosynth.errors import Note, not_drawn
from geosynth.geo.projection import Projection
from geosynth.io.names import free_name
from geosynth.io.write import disk
from geosynth.io.write.disk import disk_is_full
from geosynth.io.write.geotiff import Band, write_raster
from geosynth.io.write.point_layers import write_risk
from geosynth.io.write.qgis import BY_PERIOD, release_layers, write_project
from geosynth.io.write.tables import write_table, write_text
from geosynth.pipeline.fitted import Fitted
from geosynth.pipeline.outputs.rasters import PosteriorMaps, summarise
from geosynth.pipeline.reading.study import Study
from geosynth.report.page import Sections, render
from geosynth.report.story import Story

_TRY_AGAIN = "The model is kept, and `geosynth sample` draws them from it without another fit."
_DENSITY = "records per km2"
_RISKS = {
    "type_s": "Of the synthetic records close to this one, the share similar to it",
    "type_a": "Of the synthetic records similar to this one, the share close to it",
}
_RISK_COLUMNS = {
    "": "median over replicates",
    "_low": "2.5% quantile over replicates",
    "_high": "97.5% quantile over replicates",
    "_replicates": "how many replicates have such records",
    "_pooled": "on all replicates together",
    "_count": "how many such records all replicates hold",
    "_baseline": "if place and marks were unrelated",
}


def fitted_maps(fitted: Fitted) -> tuple[PosteriorMaps | None, list[Note]]:
    """A release does not need them, so it goes on without them if they fail."""
    try:
        return summarise(fitted), []
    except Exception as error:
        return None, [not_drawn("The rasters", error, _TRY_AGAIN)]


def write_surfaces(folder: Path, fitted: Fitted, surfaces: PosteriorMaps | None) -> list[Note]:
    """All the rasters, or none and a warning."""
    try:
        if surfaces is not None:
            _write_rasters(folder, fitted, surfaces)
    except Exception as error:
        if disk_is_full(error):
            raise
        disk.remove(*folder.glob("*.tif"))
        return [not_drawn("The rasters", error, _TRY_AGAIN)]
    return []


def _write_rasters(folder: Path, fitted: Fitted, surfaces: PosteriorMaps) -> None:
    def write(
        file: str, style: str, about: str, unit: str, bands: Mapping[str, np.ndarray], empty: float
    ) -> None:
        if bands:
            write_raster(
                folder / file,
                (Band(name, unit, surfaces.image(values, empty)) for name, values in bands.items()),
                shape=surfaces.pixels.shape,
                transform=Affine(*np.divide(surfaces.pixels.transform[:6], fitted.projection.map_unit)),
                crs=fitted.projection.map_crs,
                style=style,
                description=f"CONFIDENTIAL. {about}",
                one_scale=file == BY_PERIOD,
            )

    groups = group_names(fitted)
    every = {"all": 0} | {name: 1 + group for name, group in groups.items()}
    mean, sd = (
        {name: values[:, band] for name, band in every.items()} for values in (surfaces.mean, surfaces.sd)
    )
    write("intensity.tif", "intensity", "Posterior mean intensity.", _DENSITY, mean, 0)
    write(
        "intensity_sd.tif", "uncertainty", "Posterior standard deviation of the intensity.", _DENSITY, sd, 0
    )
    if len(groups) > 1:
        risks = {name: surfaces.relative_risk(group).astype(np.float32) for name, group in groups.items()}
        about = "A group's share of the records here, over its share overall."
        write("relative_risk.tif", "relative_risk", about, "ratio", risks, np.nan)
        chances = {
            name: np.where(np.isnan(risks[name]), np.nan, surfaces.exceedance[:, k])
            for name, k in groups.items()
        }
        about = "Posterior probability that a group's relative risk is above 1."
        write("exceedance.tif", "probability", about, "probability", chances, np.nan)
    write(
        "marks.tif",
        "mark",
        "Posterior mean of each numeric mark.",
        "the mark's own unit",
        surfaces.marks,
        np.nan,
    )
    write(BY_PERIOD, "intensity", "Posterior mean intensity in each period.", _DENSITY, surfaces.periods, 0)


def group_names(fitted: Fitted) -> dict[str, int]:
    """The groups that have records, named as the audit names them."""
    groups = fitted.process.groups
    marks, names = [fitted.marks.categorical[column] for column in groups.columns], {}
    for group in np.flatnonzero(groups.counts) if marks else ():
        name = " | ".join(mark.labels[code] for mark, code in zip(marks, groups.codes[group], strict=True))
        names[f"{marks[0].name}=all" if name == "all" else name] = int(group)
    return names


def risk_frame(study: Study, story: Story) -> gpd.GeoDataFrame:
    """The real records that were used, with their index and their risks."""
    risk = story.findings.risk.set_axis(study.frame.index)
    taken = [*risk.columns, *study.frame.columns]
    frame = study.frame.rename(columns={name: free_name(name, taken) for name in risk if name in study.frame})
    return frame.assign(**{name: column.array for name, column in risk.items()})


def write_audit(
    folder: Path, study: Study, story: Story, started: Callable[[], Sections] | None = None
) -> None:
    """The risk layer, the tables and the report. For `started`, see `render`."""
    found = story.findings
    described = {
        f"{kind}{end}": f"{text}: {how}."
        for kind, text in _RISKS.items()
        for end, how in _RISK_COLUMNS.items()
    }
    described["sampled"] = "Whether a count was so large that it was estimated from a sample."
    described["over_ceiling"] = "Whether the record's risk breaks a ceiling."
    described["membership_exposure"] = (
        "How often an intruder tells whether people who stand out as this one does were in the file; "
        "0.5 is a guess."
    )
    described["membership_score"] = (
        "The share of the other side that the membership test told this record from. Much of it is luck, "
        "but a copied record scores near 1. Empty if the record was not tested."
    )
    write_risk(folder / "risk.gpkg", study.marks.with_dates(risk_frame(study, story)), described)
    write_table(folder / "l_function.csv", found.l_function)
    if found.streets is not None:
        write_table(folder / "network_k.csv", found.streets.k.table)
    write_table(folder / "rejected.csv", study.rejected)
    write_text(folder / "metrics.json", json.dumps(metrics(story), indent=1, allow_nan=False) + "\n")
    write_text(folder / "report.html", render(story, started))


def metrics(story: Story) -> dict[str, object]:
    def rows(table: pd.DataFrame | None) -> object:
        return (
            None
            if table is None
            else json.loads(table.reset_index(drop=table.index.name is None).to_json(orient="records"))
        )

    notes = [
        {"text": text, "warning": warning}
        for warning in (True, False)
        for text in story.texts(warning=warning)
    ]
    return story.findings.metrics() | {
        "released": story.released,
        "guarantee": story.guarantee and json.loads(json.dumps(asdict(story.guarantee))),
        "facts": dict(story.facts),
        "convergence": rows(story.convergence),
        "smoothing": rows(story.smoothing),
        "regressions": {text: rows(table.rename_axis("term")) for text, table in story.regressions.items()},
        "notes": notes,
    }


def write_qgis(folder: Path, projection: Projection, bounds: Sequence[float]) -> None:
    """The map is drawn in true metres, so that it is neither stretched nor split by the antimeridian."""
    extent = [edge / projection.map_unit for edge in bounds]
    write_project(folder / "release.qgs", release_layers(folder), projection.map_crs, extent)
