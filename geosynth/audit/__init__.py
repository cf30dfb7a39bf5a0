"""Utility and risk, measured on real and synthetic records alone. `report` puts the figures into words.

`assess` calls each measure in `utility`, `findings` and `risk`, and gathers their figures in a
`result`. `context` is what it is told besides the records, and `groups`, `time_axes` and `statistics` serve
several measures. `combining` and `regression` draw inferences from replicates, here and for recipients.
"""
