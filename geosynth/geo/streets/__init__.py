"""Streets as a graph in metres, and what can be measured on it without any record.

In the order of a run: `reading` takes the lines from a file, and `noding` joins them into a `network`.
`features` describes its blocks and junctions, `layout` cuts it into short pieces, and `support` makes those
the places where a record can be. What the records say of them is learned in `geosynth.model`.
"""
