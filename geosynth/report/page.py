"""The report and the comparison, each one page that needs no network."""

import warnings
from collections.abc import Callable, Mapping
from functools import cache
from typing import TYPE_CHECKING

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from geosynth.errors import GeosynthWarning
from geosynth.report.story import Story
from geosynth.report.summary import summarise

if TYPE_CHECKING:
    from geosynth.report.blocks import Block

Sections = Mapping[str, "list[Block]"]


def audit_sections(story: Story) -> Sections:
    """The sections by title, but for the maps. They need no `story.surface`, so can be drawn before it is."""
    from geosynth.report.sections import MAPS, SECTIONS

    return {title: list(write(story)) for title, write in SECTIONS.items() if title != MAPS}


def render(story: Story, started: Callable[[], Sections] | None = None) -> str:
    """The whole report as HTML. It shows real records, so it is marked confidential.

    `started` waits for the `audit_sections`, if they are being drawn elsewhere.
    """
    from geosynth.report.sections import MAPS, SECTIONS, maps

    drawn = {MAPS: list(maps(story)), **(started() if started else audit_sections(story))}
    sections = {title: drawn[title] for title in SECTIONS if drawn[title]}
    rows = (block for blocks in sections.values() for block in blocks if isinstance(block, list))
    for failure in filter(None, (figure.failure for row in rows for figure in row)):
        warnings.warn(failure.text, GeosynthWarning, stacklevel=2)
    return _template("page.html").render(
        title="Synthetic data: utility and disclosure risk",
        summary=summarise(story),
        sections=sections,
        facts=story.facts,
        notices=story.texts(warning=False),
    )


def summary_html(story: Story) -> str:
    """The summary alone, for a notebook cell. Its styles touch nothing else in the notebook."""
    return _template("summary.html").render(summary=summarise(story))


def render_comparison(table: pd.DataFrame) -> str:
    """A page for candidates: a row each, indexed by name, with the columns of `Findings.headline`."""
    from geosynth.report.sections import comparison

    return _template("page.html").render(
        title="Candidates compared",
        summary=None,
        sections={"Risk and utility": list(comparison(table))},
        facts={},
        notices=[],
    )


@cache
def _template(name: str) -> Template:
    loader = PackageLoader("geosynth.report")
    return Environment(
        loader=loader, undefined=StrictUndefined, autoescape=True, trim_blocks=True, lstrip_blocks=True
    ).get_template(name)
