"""The report and the comparison, each one page that needs no network."""

import warnings
from collections.abc import Callable, Mapping
from functools import cache
from typing import TYPE_CHECKING

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from geosynth.errors import GeosynthWarning
from geosynth.report import Report
from geosynth.report.board import board_of
from geosynth.report.summary import summarise

if TYPE_CHECKING:
    from geosynth.report.sections.blocks import Block

Sections = Mapping[str, "list[Block]"]


def audit_sections(report: Report) -> Sections:
    """The sections by title, but for the maps. They can be drawn before `report.surface` is known."""
    from geosynth.report.sections import MAPS_TITLE, SECTIONS

    return {title: list(write(report)) for title, write in SECTIONS.items() if title != MAPS_TITLE}


def render(report: Report, started: Callable[[], Sections] | None = None) -> str:
    """The whole report as HTML. It shows real records, so it is marked confidential.

    `started` waits for the `audit_sections`, if they are being drawn elsewhere.
    """
    from geosynth.report.sections import MAPS_TITLE, SECTIONS
    from geosynth.report.sections.utility import point_maps

    drawn = {MAPS_TITLE: list(point_maps(report)), **(started() if started else audit_sections(report))}
    sections = {title: drawn[title] for title in SECTIONS if drawn[title]}
    rows = (block for blocks in sections.values() for block in blocks if isinstance(block, list))
    for failure in filter(None, (figure.failure for row in rows for figure in row)):
        warnings.warn(failure.text, GeosynthWarning, stacklevel=2)
    board = board_of(report)
    return _template("page.html").render(
        title=f"For the board: {board.title or 'a synthetic release'}",
        board=board,
        summary=summarise(report),
        sections=sections,
        facts=report.facts,
        notices=report.notices,
    )


def summary_html(report: Report) -> str:
    """The summary alone, for a notebook cell. Its styles touch nothing else in the notebook."""
    return _template("summary.html").render(summary=summarise(report))


def render_comparison(table: pd.DataFrame) -> str:
    """A page for candidates: a row each, indexed by name, with the columns of `AuditResult.headline`."""
    from geosynth.report.sections.fits import comparison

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
