"""The README that goes out with the points. It names no place, finding or count of the real records."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from geosynth import __version__, times
from geosynth.audit.findings.compare import PARTLY, SUPPORTED, UNSUPPORTED
from geosynth.audit.result import AuditResult
from geosynth.audit.utility.analyses import HELD, NOT_HELD, UNTOLD, Verdict
from geosynth.guarantee import FOR_THE_WHOLE, FROM_THE_TABLE, Guarantee
from geosynth.io.write.point_layers import Written
from geosynth.marks.schema import Categorical, Marks, Time
from geosynth.records import LOCATION
from geosynth.report.about import About
from geosynth.report.lineage import Lineage
from geosynth.report.recipes import how_to_combine
from geosynth.report.wording import AGREEMENT, in_a_sentence, listed

# By these words in its metadata, `regress` knows a private release of any version.
IS_PRIVATE = "They are differentially private"
# Likewise it knows linked rows, and the name of their id.
_IS_LINKED = "Rows with the same id in '{}' are one synthetic unit."
# And `--earlier` knows a partial synthesis.
_IS_PARTIAL = "Partly SYNTHETIC records. These are REAL: {}. The rest is drawn from a model."

PROJECT = "map.qgs"
_ALL_REPLICATES = (
    " If you add the layer to a project of your own, it draws one replicate, but **its table holds them "
    'all**. Give it the filter `"replicate" = 1` before you count, select or export.'
)
_UNITS = """\
## Rows that belong together

A unit is a set of rows that belong together, such as a household's members, a crash's casualties or a
patient's visits. The rows of a unit have the same id in {id}, and share {shared}.

The ids were made up for this release. None stands for a real unit, so never join them to other data. To count
units, count the distinct ids in a replicate. No id is in two replicates.

**Cluster standard errors by {id}.** The rows of a unit are alike, so an analysis that takes them as
independent gives intervals that are too narrow. Cluster within each replicate, and then combine as below. To
analyse the units themselves, keep one row of each.

| In | Use |
|---|---|
| Python | statsmodels with `cov_type="cluster"` |
| R | `sandwich::vcovCL` |
| Stata | `vce(cluster ...)` |
"""
_LIMITS_OF_UNITS = (
    "Sizes that few real units had are not reproduced, so the largest units are missing, with their rows.",
    "A unit's rows are at one point, even if those of real units were not. So you cannot study moves.",
)
_GUARANTEE = """\
## Privacy

Everything in this folder is differentially private, with {guarantee}.
That holds for all the replicates together, and for any more from the same fit. The number of records is a
noisy estimate too.

Releases add up. If the same people are in another release, the two together have the sum of their epsilons
and the sum of their deltas.
"""
_PRIVATE_ANALYSES = """\
No check against the real records is reported here, since that would be outside the guarantee. The model
measured the broad map, each column's distribution, and the columns by zone, by the main labels and in pairs.

Intervals are meant for the shares of labels, and for the means of numbers that are not skewed. They cannot be
trusted for small places or groups, for counts by period, for interactions, or for regressions on many
columns, whose coefficients are pulled towards zero."""

_TIMES = {
    times.DATE: "A date",
    times.DATE_TIME: "A date and time, on the source's own clock and without a zone",
    times.CLOCK: "A time of day",
}
_SIGN = (
    "Whether {number} is censored. A sign says on which side of that number the true value lies, so do not "
    "analyse it as exact"
)
_CODE = (
    "A code. One that few people have is cut back to its start, as K57.2 is to K57 or to K. So a short code "
    "holds only what no longer one here does: count a class by all the codes that start with it"
)
_ID = "Synthetic. The id of the row's unit. It is made up, and tells nothing of any real id."
_SUPPORT = {
    SUPPORTED: "What the check found in the real records is here too, mostly at about its real strength.",
    PARTLY: "Some findings are weaker or stronger than in the real records, missing, or not real.",
    UNSUPPORTED: (
        "The check could not confirm that findings survive. Finding nothing here does not show that there is "
        "nothing in the real records, and what you do find may not be real."
    ),
}
_VERDICTS = {
    HELD: f"**Held.** Combined over the replicates, {AGREEMENT}.",
    NOT_HELD: "**Did not hold.** It comes out differently in the real records. Do not rely on it.",
    UNTOLD: "**Not shown to hold.** There was too little to tell.",
}
# The share of the real rows that were left out is told only as one of these ranges.
_SHARES_LEFT_OUT = {
    0.01: "Under 1%",
    0.05: "From 1 to 5%",
    0.1: "From 5 to 10%",
    0.2: "From 10 to 20%",
    math.inf: "Over 20%",
}
_UNCHECKED = "**Not checked** against the real records, so it is not known to hold."


@dataclass(frozen=True)
class Assurance:
    """All that an audit adds to the README: a word on each kind of analysis and on streets, and a distance.

    Attributes
    ----------
    support : mapping
        For each kind of analysis that was checked, how well it is supported.
    distance : float or None
        The metres down to which the amount of clustering is kept.
    off_streets : bool
        Whether the points were found to sit on the streets unlike the real ones.
    verdicts : mapping
        The word on each analysis of `--keep`, and none of its figures.
    counts : mapping
        For each kind of count that was checked, whether none was off by more than chance.
    """

    support: Mapping[str, str]
    distance: float | None
    off_streets: bool = False
    verdicts: Mapping[str, str] = field(default_factory=dict)
    counts: Mapping[str, bool] = field(default_factory=dict)

    @classmethod
    def of(cls, audit: AuditResult, verdicts: Mapping[str, Verdict] | None = None) -> "Assurance":
        analyses = audit.findings.by_analysis
        support = dict(zip(analyses.analysis, analyses.support, strict=True))
        words = {text: verdict.word for text, verdict in (verdicts or {}).items()}
        compared = {
            "totals by label" + " and by period" * bool(audit.totals.is_period.any()): audit.totals,
            "counts in the polygons that the data's holder chose": audit.counts.zones,
            "counts in small squares": audit.counts.cells,
        }
        counts = {kind: not rows.off.any() for kind, rows in compared.items() if len(rows)}
        off_streets = audit.streets is not None and audit.streets.unlike
        return cls(support, audit.supported_distance, off_streets, words, counts)


@dataclass(frozen=True)
class Codebook:
    """All that recipients are told. It is given no record and no fitted model, so it can show none.

    Attributes
    ----------
    by_place : sequence of str
        The columns that are filled from polygons.
    kept : sequence of str
        What a partial synthesis leaves real: marks, and "location".
    records : int
        In each replicate. If they are `linked`, it counts the units, whose rows vary in number.
    repeated : bool
        Whether some people had several real records.
    limits_of_places, limits_of_marks : sequences of str
        What the method says of itself.
    share_left_out : float, optional
        That of the input's rows which were not used. None says nothing, here and for `converged`.
    converged : bool, optional
        Whether the fit's chains mixed.
    guarantee : Guarantee, optional
        That of a differentially private release.
    analyses : sequence of str
        Those of `--keep`.
    linked : str
        With `--linked`, the column of the units' fresh ids.
    shared : sequence of str
        The marks that a unit's rows share.
    crs_code : str
        Such as EPSG:4326, if the CRS has one.
    about : About
    lineage : Lineage
    """

    marks: Marks
    by_place: Sequence[str]
    kept: Sequence[str]
    records: int
    repeated: bool
    crs: str
    limits_of_places: Sequence[str]
    limits_of_marks: Sequence[str]
    share_left_out: float | None = None
    converged: bool | None = None
    guarantee: Guarantee | None = None
    analyses: Sequence[str] = ()
    linked: str = ""
    shared: Sequence[str] = ()
    crs_code: str = ""
    about: About = field(default_factory=About)
    lineage: Lineage = field(default_factory=Lineage)

    @property
    def main_label(self) -> str | None:
        """The one to show first. A unit's rows lie on top of each other, so for them it must be shared."""
        labels = [mark.name for mark in self.marks.categorical if not mark.codes_of]
        return next(iter([name for name in labels if name in self.shared] or labels), None)

    def metadata(self) -> dict[str, str]:
        """What the README's head and the GeoPackage's metadata both state."""
        return self.about.imprint | {"CRS": f"{self.crs} ({self.crs_code})" if self.crs_code else self.crs}

    def abstract(self) -> str:
        if self.kept:
            return _IS_PARTIAL.format(", ".join(self.kept))
        text = (
            "SYNTHETIC records, drawn from a statistical model. No row is a real person, event or property."
        )
        if self.linked:
            return f"{text} {_IS_LINKED.format(self.linked)}"
        if self.guarantee is None:
            return text
        return f"{text} {IS_PRIVATE}, with {self.guarantee}."

    def descriptions(self) -> dict[str, str]:
        """A sentence for each column."""
        described = {self.linked: _ID} if self.linked else {}
        for mark in self.marks.columns:
            source = mark.name
            if isinstance(mark, Categorical) and mark.codes_of:
                source, kind = mark.codes_of, _SIGN.format(number=mark.codes_of)
            elif isinstance(mark, Categorical) and mark.has_parents:
                kind = _CODE
            elif isinstance(mark, Categorical):
                kind = f"The {mark.period} of a date" if mark.period else "A label"
            elif isinstance(mark, Time):
                kind = _TIMES[mark.kind]
                if label := self.marks.coded.get(mark.name):
                    kind += f", or as in the source a code for none: {' or '.join(label.labels[:-1])}"
            else:
                kind = "A whole number" if mark.integer else "A number"
                if sign := self.marks.signs.get(mark.name):
                    kind += f", or only a limit where {sign.name} has a sign"
            if mark.name in self.shared:
                kind += ". The rows of a unit share it"
            described[mark.name] = f"{'REAL' if source in self.kept else 'Synthetic'}. {kind}."
        described |= dict.fromkeys(self.by_place, "The label of the polygon under the point.")
        return {name: text + self.about.of_column(name) for name, text in described.items()}

    def markdown(self, written: Written, count: int, assurance: Assurance | None) -> str:
        """Without `assurance`, nothing in it depends on an audit, and it says that it was not checked."""
        labelled = (mark for mark in self.marks.columns if isinstance(mark, Categorical))
        labels = {mark.name: ", ".join(map(_literal, mark.labels)) for mark in labelled}
        rows = [
            f"| {_literal(written.renamed.get(name, name))} | {_literal(text)} | {labels.get(name, '')} |"
            for name, text in self.descriptions().items()
        ]
        rows.append(f"| replicate | Which synthetic data set the row belongs to. | 1 to {count} |")
        origin = "REAL. The record's own place." if LOCATION in self.kept else "Synthetic. A point."
        rows.append(f"| geometry | {origin} | |")
        if written.coordinates:
            rows.append(f"| {', '.join(written.coordinates)} | The point, in the CSV file only. | |")
        size = f"{self.records:,} {'units' if self.linked else 'records'}"
        varies = " The number of rows varies between replicates." if self.linked else ""
        sections = [
            f"# {_literal(self.about.heading)}\n\n{_literal(self.abstract())}\n",
            "".join(f"- **{name}:** {_literal(text)}\n" for name, text in self.metadata().items()),
            f"`synthetic.gpkg` holds {count:,} replicates of {size} each in the layer `synthetic`, and the "
            f"area that they cover in `study_area`.{varies} Made with geosynth {__version__}.\n",
            f"In QGIS, open `{PROJECT}`, which shows one replicate." + _ALL_REPLICATES * (count > 1) + "\n",
            "\n".join(["## Columns\n", "| Column | Meaning | Values |", "|---|---|---|", *rows, ""]),
            *self._units(written),
            *self._privacy(),
            *self._earlier(),
            *self._combining(written, count),
            "\n".join(["## Which analyses are supported\n", *self._analyses(assurance), ""]),
            *self._named_analyses(assurance),
            "\n".join(["## Limits\n", *(f"- {limit}" for limit in self._limits()), ""]),
        ]
        return "\n".join(sections)

    def _units(self, written: Written) -> list[str]:
        if not self.linked:
            return []
        names = [name for name in self.descriptions() if name in (*self.shared, *self.by_place)]
        shared = [_literal(written.renamed.get(name, name)) for name in names]
        return [_UNITS.format(id=_literal(self.linked), shared=listed([*shared, "one point"]))]

    def _earlier(self) -> list[str]:
        texts = self.lineage.for_recipients(self.guarantee)
        return ["\n\n".join(["## Earlier releases", *texts]) + "\n"] if texts else []

    def _combining(self, written: Written, count: int) -> list[str]:
        label = self.main_label if not self.linked or self.main_label in self.shared else None
        label = label and written.renamed.get(label, label)
        return how_to_combine(count, "reiter" if self.guarantee is None else "private", label, self.linked)

    def _privacy(self) -> list[str]:
        if self.guarantee is None:
            return []
        reach = [] if self.guarantee.strict else [f"{FROM_THE_TABLE} {FOR_THE_WHOLE}\n"]
        return [_GUARANTEE.format(guarantee=self.guarantee), *reach]

    def _analyses(self, assurance: Assurance | None) -> list[str]:
        if self.guarantee is not None:
            return [_PRIVATE_ANALYSES]
        if assurance is None:
            return [
                "These data were not checked against the real records, so no kind of analysis is known to be "
                "supported. Local findings, such as a cluster of cases, are the first to be lost."
            ]
        lines = [
            "These data were checked against the real records. What is not named here was not checked, "
            "and a finding that rests on few records can be lost in any analysis.\n"
        ]
        for right, words in (True, "Within chance of the real ones"), (False, "Some are off"):
            if kinds := [kind for kind, own in assurance.counts.items() if own == right]:
                lines.append(f"- **{words}:** {'; '.join(kinds)}.")
        for support, meaning in _SUPPORT.items():
            if names := [in_a_sentence(name) for name, own in assurance.support.items() if own == support]:
                lines.append(f"- **{support.capitalize()}:** {listed(names)}. {meaning}")
        if LOCATION not in self.kept:
            metres = assurance.distance
            lines.append(
                "- The amount of clustering does not match the real data's."
                if metres is None
                else f"- The amount of clustering matches the real data's down to about {metres:,.0f} m."
            )
        if assurance.off_streets:
            lines.append("- The points do not sit on the streets and junctions as the real ones do.")
        return lines

    def _named_analyses(self, assurance: Assurance | None) -> list[str]:
        if not self.analyses:
            return []
        words = assurance.verdicts if assurance and self.guarantee is None else {}
        lines = [
            f"- {_literal(text)}: {_VERDICTS.get(words.get(text, ''), _UNCHECKED)}"
            for text in dict.fromkeys(self.analyses)
        ]
        return ["\n".join(["## Analyses that the data's holder asked to keep\n", *lines, ""])]

    def _limits(self) -> list[str]:
        limits = [
            "The data keep only the patterns that the model learned. Confirm findings with the data's holder."
        ]
        if share := self.share_left_out:
            size = next(words for most, words in _SHARES_LEFT_OUT.items() if share < most)
            limits.append(
                f"{size} of the real rows were left out, such as any without a usable place, so totals are "
                "too low. Some groups or periods may have lost more than others."
            )
        elif share == 0:
            limits.append("No row of the real file was left out.")
        if self.converged is not None:
            limits.append(
                "The model's fit converged."
                if self.converged
                else "Part of the fit did not converge, so estimates may be off and intervals too narrow."
            )
        if self.linked:
            limits += _LIMITS_OF_UNITS
        elif self.repeated:
            limits.append(
                "Some people had several real records, and no synthetic row is linked to another. So do not "
                "count people or repeats, and take intervals as too narrow: they treat each row as a person."
            )
        if LOCATION not in self.kept:
            limits += [
                "A point at a home or a business says nothing about anyone there.",
                "The map is blurred. A polygon that differs sharply from its neighbours gets a count that is "
                "pulled towards theirs, which no interval allows for, unless the holder chose to keep its "
                "count.",
                *self.limits_of_places,
            ]
        return [*limits, *map(_literal, self.limits_of_marks)]


def linked_in(abstract: str) -> str | None:
    """The name of the units' id, if a release with this abstract has one."""
    return _filled_in(_IS_LINKED, abstract)


def kept_in(abstract: str) -> tuple[str, ...]:
    """What it left real."""
    return tuple(names.split(", ")) if (names := _filled_in(_IS_PARTIAL, abstract)) else ()


def _filled_in(sentence: str, abstract: str) -> str | None:
    before, after = map(re.escape, sentence.split("{}"))
    found = re.search(f"{before}(.+){after}", abstract)
    return found[1] if found else None


def _literal(text: str) -> str:
    """Text that Markdown shows as it is."""
    text = re.sub(r"[\\`*\[\]|$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", " ".join(str(text).split()))
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
