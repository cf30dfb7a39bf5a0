"""Utility and risk, from real and synthetic records alone.

`assess` runs the measures in `utility` and `risk`, and gathers their results as `Findings`. `verdict` turns
those into breaches and notes, and `provenance` looks for copies in a file that comes with a model.
`combining` holds the rules for inference from replicates.
"""
