"""The analyses that a recipient would run, and which of their findings survive.

`search` runs every analysis on one data set, and gives the `Signal`s that stand out from chance. A signal can
be measured on any other data set. `survival` measures the real signals on the replicates and a replicate's on
the real records, and says which are kept, weakened, overstated, lost or invented.
"""
