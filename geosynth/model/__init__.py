"""The marked point process that the methods share: groups, then places, then the other marks in turn."""
