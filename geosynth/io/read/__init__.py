"""Readers, from a path to points or a map layer.

`source` finds the file, and `formats` hands it to `text`, `workbooks`, `vector` or a library, which each give
a `table`. `points` and `layers` find the places in that. `locations`, `numbers`, `dates` and `crs` read what
is written in a cell or an option.
"""
