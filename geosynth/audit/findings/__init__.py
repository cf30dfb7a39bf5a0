"""The analyses that a recipient would run, and which of their findings the release keeps.

An analysis is a function in `spatial`, `temporal` or `associations`, built from the parts in `base` and named
in `compare.ANALYSES`. It yields a list of `Finding`s for each test that it runs, even if the test finds
nothing. A finding can be measured on any other data set, so `compare` measures the real ones on the
replicates and a replicate's on the real records.
"""
