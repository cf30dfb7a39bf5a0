"""The evidence that follows the summary. A section yields blocks, or none if it has nothing to show.

A new section is a function in `counts`, `utility`, `risk` or `fits`, named with its title in `SECTIONS`.
"""

from geosynth.report.sections import counts, fits, risk, utility

MAPS_TITLE = "Maps"
SECTIONS = {
    "The guarantee": risk.privacy,
    MAPS_TITLE: utility.point_maps,
    "Where the release is wrong": counts.differences,
    "Who was left out": counts.left_out,
    "Earlier releases": counts.earlier,
    "Analyses to keep": utility.named_analyses,
    "Whole units": utility.units,
    "Findings": utility.findings,
    "Clustering": utility.clustering,
    "Streets": utility.streets,
    "Distance to a source": utility.sources,
    "Marks": utility.marks,
    "Times": utility.times,
    "Telling the rows apart": utility.classifier,
    "Estimates": utility.estimates,
    "Who was in the file": risk.membership,
    "Guessing one mark": risk.each_mark,
    "All marks at once, and the place (Type S and Type A)": risk.type_s_and_a,
    "Copies": risk.copies,
    "Extra smoothing": fits.smoothing,
    "Convergence": fits.convergence,
}
