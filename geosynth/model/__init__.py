"""The marked point process and its samplers. Arrays only: no CRS and no files."""
