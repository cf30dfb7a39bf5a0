"""Why a job has no result."""

from __future__ import annotations


class JobError(Exception):
    """The message names cause and remedy. `report` is the path of the evidence, if a ceiling is not met."""

    def __init__(self, message: str, report: str | None = None) -> None:
        super().__init__(message)
        self.report = report


class JobCancelled(Exception):
    """The user pressed Cancel."""
