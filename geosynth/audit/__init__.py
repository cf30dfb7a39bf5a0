"""Utility and risk, from real and synthetic records alone."""
