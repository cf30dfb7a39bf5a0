"""Publishable synthetic point data from confidential geocoded records."""

__version__ = "0.1.0"
