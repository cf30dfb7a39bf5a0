"""The marked point process: groups, then places, then the other marks in turn, then times."""
